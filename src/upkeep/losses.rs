//! Which files have bytes that cannot be read, and in which stripes.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::ops::Range;

use itertools::Itertools;

use crate::code::Group;
use crate::ids::{Ino, SnapshotId, StripeId};
use crate::layout::Stripe;
use crate::pool::Pool;

/// Of the snapshots that have the same damaged extent, only the newest counts.
#[derive(Default)]
pub struct Losses {
    by_stripe: BTreeSet<(StripeId, Ino)>,
    by_file: BTreeSet<(File, StripeId)>,
    file_count: u64,
}

/// In an order that keeps the versions of one together, newest first.
type File = (Ino, Reverse<SnapshotId>);

fn file(ino: Ino) -> File {
    (ino.live(), Reverse(ino.snapshot()))
}

impl Losses {
    pub fn file_count(&self) -> u64 {
        self.file_count
    }

    /// The first files that cannot be read in full, each with those parts as `(offset, length)`.
    pub fn first_files(&self, pool: &Pool, most: usize) -> Vec<(Ino, Vec<(u64, u64)>)> {
        let with_parts = |(live, Reverse(snapshot)): File| {
            // It may share damage with newer versions, under which that is noted.
            let versions =
                (file(live), StripeId::FIRST)..=((live, Reverse(snapshot)), StripeId(u64::MAX));
            let ids = BTreeSet::from_iter(self.by_file.range(versions).map(|(_, id)| *id));
            let parts =
                ids.into_iter().filter_map(|id| pool.live_stripe(id)).flat_map(|(it, _pin)| {
                    let lost = lost_ranges(pool, &it);
                    pool.state().tree.parts_of(live.within(snapshot), it.id, &lost)
                });
            (live.within(snapshot), Vec::from_iter(parts))
        };
        let files = self.by_file.iter().map(|(file, _)| *file).dedup();
        files.take(most).map(with_parts).filter(|(_, parts)| !parts.is_empty()).collect()
    }

    pub(super) fn examine(&mut self, pool: &Pool, stripe: &Stripe) {
        for ino in damaged_files(pool, stripe) {
            self.file_count += u64::from(!self.has_file(ino));
            self.by_file.insert((file(ino), stripe.id));
            self.by_stripe.insert((stripe.id, ino));
        }
    }

    fn has_file(&self, ino: Ino) -> bool {
        let next = self.by_file.range((file(ino), StripeId::FIRST)..).next();
        next.is_some_and(|(own, _)| *own == file(ino))
    }

    pub(super) fn forget(&mut self, id: StripeId) {
        let own = (id, Ino(0))..=(id, Ino(u64::MAX));
        for (_, ino) in Vec::from_iter(self.by_stripe.extract_if(own, |_| true)) {
            self.by_file.remove(&(file(ino), id));
            self.file_count -= u64::from(!self.has_file(ino));
        }
    }
}

/// The files that cannot read all their bytes of a stripe.
pub(super) fn damaged_files(pool: &Pool, stripe: &Stripe) -> BTreeSet<Ino> {
    match lost_ranges(pool, stripe) {
        lost if lost.is_empty() => BTreeSet::new(),
        lost => pool.state().tree.files_in(stripe.id, &lost),
    }
}

/// Of its contents.
fn lost_ranges(pool: &Pool, stripe: &Stripe) -> Vec<Range<usize>> {
    let mut lost = undecodable_ranges(pool, stripe);
    lost.extend(pool.store.unreadable(stripe.id));
    lost.into_iter().map(|stored| stripe.transform.content_range(stored)).collect()
}

/// The data shards that neither their group nor the whole stripe can give, as ranges of its stored bytes.
fn undecodable_ranges(pool: &Pool, stripe: &Stripe) -> Vec<Range<usize>> {
    let (present, absent): (Vec<_>, Vec<_>) =
        stripe.shards().enumerate().partition(|(_, shard)| pool.store.is_present(*shard));
    if BTreeSet::from_iter(absent.iter().map(|(_, it)| it.backend)).len()
        <= stripe.shape.tolerance()
    {
        return Vec::new();
    }
    let present: Vec<usize> = present.into_iter().map(|(number, _)| number).collect();
    let Some(code) = stripe.code().ok().filter(|code| !code.is_decodable(&present)) else {
        return Vec::new();
    };
    let is_short =
        |group: &&Group| group.shards().filter(|n| present.contains(n)).count() < group.r();
    let lost = code.groups().iter().filter(is_short).flat_map(|group| group.shards());
    let shard_bytes = stripe.geometry.shard_bytes;
    let lost_data = lost.filter(|number| *number < code.k() && !present.contains(number));
    lost_data.map(|number| number * shard_bytes..(number + 1) * shard_bytes).collect()
}
