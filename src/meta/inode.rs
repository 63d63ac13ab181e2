//! One file, directory, symbolic link or special file, without its extents or entries.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::table::Row;
use super::versions::{Version, Versioned};
use super::{Timestamp, estimate};
use crate::ids::{Ino, SnapshotId};

pub const MAX_FILE_BYTES: u64 = i64::MAX as u64;
const NO_PARENT: Ino = Ino(0);

/// Names, link targets and attribute values are bytes, not text.
pub type Name = Box<[u8]>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    /// The low twelve bits of the mode.
    pub permissions: u16,
    pub uid: u32,
    pub gid: u32,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
}

/// What an inode is, with all of it that never changes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    File,
    Directory,
    Symlink(#[serde(with = "serde_bytes")] Name),
    Fifo,
    Socket,
    CharacterDevice(u32),
    BlockDevice(u32),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[repr(C, packed(4))]
pub struct Sizes {
    pub size: u64,
    /// The size without holes.
    pub mapped_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Body {
    File(Sizes),
    Directory { subdirectories: u32 },
    Other,
}

#[derive(Clone, Debug)]
pub struct Inode {
    pub(super) version: Version,
    pub attributes: Attributes,
    pub body: Body,
    /// One of the directories that hold its names.
    parent: Ino,
    rare: Option<Arc<Rare>>,
}

/// What most inodes do without.
#[derive(Clone, Debug, Default)]
struct Rare {
    /// Unless it is a file or a directory.
    kind: Option<Kind>,
    /// A list, because there are few.
    xattrs: Vec<(Name, Name)>,
    further_name_count: u32,
    /// How many of those each directory holds. Only a live inode knows, since only it inherits tags.
    further_parents: BTreeMap<Ino, u32>,
}

impl Row for Inode {
    type Key = (Ino, SnapshotId);

    fn key(&self) -> Self::Key {
        (self.version.ino(), self.version.last)
    }
}

impl Versioned for Inode {
    fn version(&self) -> Version {
        self.version
    }

    fn is_live((_, last): Self::Key) -> bool {
        last == SnapshotId::LIVE
    }

    fn record_bytes(&self) -> u64 {
        estimate::inode(self)
    }
}

impl Inode {
    pub(super) fn new(version: Version, kind: &Kind, attributes: Attributes) -> Self {
        let body = match kind {
            Kind::File => Body::File(Sizes::default()),
            Kind::Directory => Body::Directory { subdirectories: 0 },
            _ => Body::Other,
        };
        let rare = (body == Body::Other)
            .then(|| Arc::new(Rare { kind: Some(kind.clone()), ..Rare::default() }));
        Self { version, attributes, body, parent: NO_PARENT, rare }
    }

    pub fn kind(&self) -> Kind {
        let plain = if self.is_directory() { Kind::Directory } else { Kind::File };
        self.rare.as_ref().and_then(|rare| rare.kind.clone()).unwrap_or(plain)
    }

    pub fn is_directory(&self) -> bool {
        matches!(self.body, Body::Directory { .. })
    }

    pub fn size(&self) -> u64 {
        match (self.body, self.rare.as_ref().and_then(|rare| rare.kind.as_ref())) {
            (Body::File(sizes), _) => sizes.size,
            (Body::Directory { .. }, _) => 4096,
            (Body::Other, Some(Kind::Symlink(target))) => target.len() as u64,
            (Body::Other, _) => 0,
        }
    }

    pub fn mapped_bytes(&self) -> u64 {
        if let Body::File(sizes) = self.body { sizes.mapped_bytes } else { 0 }
    }

    pub fn xattrs(&self) -> &[(Name, Name)] {
        self.rare.as_ref().map_or(&[], |rare| &rare.xattrs)
    }

    pub fn xattr(&self, name: &[u8]) -> Option<&[u8]> {
        self.xattrs().iter().find(|(own, _)| **own == *name).map(|(_, value)| &**value)
    }

    pub fn name_count(&self) -> u32 {
        let further = self.rare.as_ref().map_or(0, |rare| rare.further_name_count);
        further.saturating_add(self.parent().is_some().into())
    }

    pub fn is_reachable(&self) -> bool {
        self.parent().is_some() || self.version.ino() == Ino::ROOT
    }

    /// By its number in the live tree.
    pub fn parent(&self) -> Option<Ino> {
        (self.parent != NO_PARENT).then_some(self.parent)
    }

    /// The first may come twice.
    pub fn parents(&self) -> impl Iterator<Item = Ino> {
        let further = self.rare.iter().flat_map(|rare| rare.further_parents.keys());
        self.parent().into_iter().chain(further.copied())
    }

    pub(super) fn set_xattr(&mut self, name: &Name, value: Option<&Name>) {
        self.edit_rare(|rare| {
            rare.xattrs.retain(|(own, _)| own != name);
            rare.xattrs.extend(value.map(|value| (name.clone(), value.clone())));
            rare.xattrs.shrink_to_fit();
        });
    }

    pub(super) fn add_parent(&mut self, directory: Ino) {
        if self.parent == NO_PARENT {
            return self.parent = directory;
        }
        self.edit_rare(|rare| {
            *rare.further_parents.entry(directory).or_default() += 1;
            rare.further_name_count += 1;
        });
    }

    /// `directory` must hold one of the names.
    pub(super) fn remove_parent(&mut self, directory: Ino) {
        if self.parent == directory {
            let next = self.parents().nth(1).unwrap_or(NO_PARENT);
            self.parent = next;
            return self.forget_further(next);
        }
        self.forget_further(directory);
    }

    fn forget_further(&mut self, directory: Ino) {
        if directory == NO_PARENT {
            return;
        }
        self.edit_rare(|rare| {
            if let Some(names @ 2..) = rare.further_parents.remove(&directory) {
                rare.further_parents.insert(directory, names - 1);
            }
            rare.further_name_count = rare.further_name_count.saturating_sub(1);
        });
    }

    /// For an inode that only snapshots have.
    pub(super) fn set_names(&mut self, parent: Option<Ino>, count: u32) {
        self.parent = parent.unwrap_or(NO_PARENT);
        self.edit_rare(|rare| rare.further_name_count = count.saturating_sub(1));
    }

    /// The inode as snapshots up to `last` keep it.
    pub(super) fn ended_at(&self, last: SnapshotId) -> Self {
        let rare = self.rare.as_ref().map(|rare| match rare.further_parents.is_empty() {
            true => Arc::clone(rare),
            false => Arc::new(Rare {
                kind: rare.kind.clone(),
                xattrs: rare.xattrs.clone(),
                further_name_count: rare.further_name_count,
                further_parents: BTreeMap::new(),
            }),
        });
        Self { version: self.version.ended_at(last), rare, ..*self }
    }

    fn edit_rare(&mut self, change: impl FnOnce(&mut Rare)) {
        change(Arc::make_mut(self.rare.get_or_insert_default()));
        self.rare
            .take_if(|it| it.kind.is_none() && it.xattrs.is_empty() && it.further_name_count == 0);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn parents_agree_with_a_list_of_them() {
        let mut random = fastrand::Rng::with_seed(3);
        let version = Version::live(Ino(9), SnapshotId::FIRST);
        let (mut inode, mut model) = (Inode::new(version, &Kind::File, Default::default()), vec![]);
        for _ in 0..2000 {
            if random.usize(0..6) >= model.len() {
                model.push(Ino(random.u64(1..4)));
                inode.add_parent(model[model.len() - 1]);
            } else {
                inode.remove_parent(model.swap_remove(random.usize(0..model.len())));
            }
            assert_eq!(inode.name_count() as usize, model.len());
            assert_eq!(BTreeSet::from_iter(inode.parents()), model.iter().copied().collect());
            assert_eq!(inode.rare.is_some(), model.len() > 1);
        }
    }
}
