//! Lists the shards on a backend, a page at a time, while more are being written.

use std::collections::{BTreeSet, VecDeque};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::Store;
use super::shard::{self, Folder};
use crate::ids::BackendId;
use crate::layout::{Shard, ShardId};
use crate::members::{Call, Member, Page, Scan};

/// The shards written to a backend since a listing of it began, which that may miss.
pub(super) type Arrivals = Mutex<BTreeSet<ShardId>>;

pub struct Listing {
    pub member: Arc<Member>,
    arrivals: Arc<Arrivals>,
    /// The folders that have not been seen to exist.
    absent: BTreeSet<Folder>,
    unlisted: BTreeSet<Folder>,
    /// They are listed from this one on, so that short mounts do not all sweep the same.
    first: Folder,
    /// Of the folders themselves at first, and then of the shards in one.
    scan: Option<(Option<Folder>, Scan)>,
    found: BTreeSet<ShardId>,
    listed: VecDeque<(Folder, BTreeSet<ShardId>)>,
}

impl Store {
    pub fn start_listing(&self, member: Arc<Member>) -> Listing {
        let arrivals = Arc::default();
        self.arrivals.lock().insert(member.id, Arc::downgrade(&arrivals));
        let (unlisted, found, listed) = Default::default();
        let (absent, scan) =
            (Folder::all().collect(), Some((None, Scan::of_folders(shard::FOLDER.into()))));
        let first = Folder::drawn(self.unused_id());
        Listing { member, arrivals, absent, unlisted, first, scan, found, listed }
    }

    /// `None` while a folder waits to be taken, and at the end.
    pub fn request_page(&self, listing: &Listing) -> Option<Call<'_, Page>> {
        let (_, scan) = listing.scan.as_ref().filter(|_| listing.listed.is_empty())?;
        Some(self.members.next_page(&listing.member, scan))
    }

    pub(super) fn note_arrival(&self, shard: Shard) {
        if let Some(arrivals) = self.arrivals_on(shard.backend) {
            arrivals.lock().insert(shard.id);
        }
    }

    fn arrivals_on(&self, backend: BackendId) -> Option<Arc<Arrivals>> {
        self.arrivals.lock().get(&backend).and_then(Weak::upgrade)
    }
}

impl Listing {
    pub fn add(&mut self, page: Page) {
        let Some((folder, _)) = self.scan else { return };
        match folder {
            Some(folder) => self.found.extend(folder.shards(&page.names)),
            None => self
                .unlisted
                .extend(self.absent.extract_if(.., |it| page.names.contains(&it.name()))),
        }
        if page.is_last {
            // Absent folders need no listing, so a deleted one is known at once.
            let absent = std::mem::take(&mut self.absent).into_iter();
            self.listed.extend(absent.map(|folder| (folder, BTreeSet::new())));
            self.listed.extend(folder.map(|folder| (folder, std::mem::take(&mut self.found))));
            let next = self.unlisted.range(self.first..).chain(&self.unlisted).next().copied();
            self.scan = next
                .and_then(|next| self.unlisted.take(&next))
                .map(|next| (Some(next), Scan::of_objects(next.path())));
        }
    }

    /// A folder that has been listed to its end, and the shards in it.
    pub fn take_folder(&mut self) -> Option<(Folder, BTreeSet<ShardId>)> {
        self.listed.pop_front()
    }

    /// Whether a shard has been written since the listing began.
    pub fn has_arrived(&self, shard: ShardId) -> bool {
        self.arrivals.lock().contains(&shard)
    }

    pub fn is_done(&self) -> bool {
        self.scan.is_none() && self.listed.is_empty()
    }
}
