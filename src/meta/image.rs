//! The tree at one instant, as the records that build it from nothing.

use std::sync::Arc;

use super::tree::StoredHeat;
use super::{Entries, Inode, Record, ScrubMark, Tree};
use crate::ids::{BackendId, Ino};
use crate::layout::Stripe;

/// Shares its inodes with the tree, so taking one copies pointers only.
pub struct Image {
    next_ino: Ino,
    stripes: Vec<Arc<Stripe>>,
    inodes: Vec<(Ino, Arc<Inode>)>,
    heat: Vec<(Ino, StoredHeat)>,
    scrub: ScrubMark,
    /// The records that give a home to the bytes that were buffered at that instant.
    pub tail: Vec<Record>,
}

impl Image {
    pub fn of(tree: &Tree) -> Self {
        Self {
            next_ino: tree.next_ino(),
            stripes: tree.stripes.descriptions(),
            inodes: tree.inodes.iter().map(|(&ino, inode)| (ino, Arc::clone(inode))).collect(),
            heat: tree.heat.iter().map(|(&ino, &heat)| (ino, heat)).collect(),
            scrub: tree.scrub.clone(),
            tail: Vec::new(),
        }
    }

    pub fn has_shards_on(&self, backend: BackendId) -> bool {
        let sealed = self.tail.iter().filter_map(|record| match record {
            Record::Stripe(stripe) => Some(stripe),
            _ => None,
        });
        self.stripes.iter().chain(sealed).any(|stripe| stripe.backends.contains(&backend))
    }

    pub fn records(&self) -> impl Iterator<Item = Record> {
        let heat = self.heat.iter().flat_map(|&(ino, StoredHeat { uses, time, level })| {
            [Record::Heat { ino, uses, time }, Record::Promote { ino, level }]
        });
        std::iter::once(Record::NextIno(self.next_ino))
            .chain(self.stripes.iter().cloned().map(Record::Stripe))
            .chain(self.inodes.iter().flat_map(|(ino, inode)| contents(*ino, inode)))
            .chain(self.inodes.iter().flat_map(|(ino, inode)| links(*ino, inode)))
            .chain(heat)
            .chain([Record::Scrub(self.scrub.clone())])
            .chain(self.tail.iter().cloned())
    }
}

fn contents(ino: Ino, inode: &Inode) -> impl Iterator<Item = Record> {
    let create = Record::Create { ino, kind: inode.kind(), attributes: inode.attributes };
    let xattrs = inode.xattrs.iter().map(move |(name, value)| Record::SetXattr {
        ino,
        name: name.clone(),
        value: Some(value.clone()),
    });
    let has_holes =
        inode.kind() == super::Kind::File && inode.extents().mapped_bytes() < inode.size();
    std::iter::once(create)
        .chain(xattrs)
        .chain(has_holes.then(|| Record::Resize { ino, size: inode.size() }))
        .chain(inode.extents().within(0..u64::MAX).map(move |extent| Record::Map { ino, extent }))
}

fn links(directory: Ino, inode: &Inode) -> impl Iterator<Item = Record> {
    let mut entries = Vec::from_iter(inode.entries().into_iter().flat_map(Entries::iter));
    // Loading then meets the inodes in the order in which they lie in memory.
    entries.sort_by_key(|(_, ino)| *ino);
    entries.into_iter().map(move |(name, ino)| Record::Link { directory, name: name.clone(), ino })
}
