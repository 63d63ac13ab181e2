//! `stat` and its changes, and the kernel's references to inodes.

use std::time::Duration;

use super::{Pool, State, acl};
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::meta::{Attributes, Body, Kind, MAX_FILE_BYTES, Record, Timestamp};

const SET_USER_ID: u16 = 0o4000;
pub(super) const SET_GROUP_ID: u16 = 0o2000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stat {
    pub ino: Ino,
    pub kind: Kind,
    pub attributes: Attributes,
    pub size: u64,
    /// The size without holes.
    pub mapped_bytes: u64,
    /// The same with the holes that are preallocated, which may lie beyond the end.
    pub allocated_bytes: u64,
    /// It may change by itself: holes count as allocated while a mapping may have filled them, and
    /// pages that wait move the times once they are stored.
    pub is_provisional: bool,
    pub links: u32,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct AttributeChanges {
    pub permissions: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Timestamp>,
    pub modified: Option<Timestamp>,
}

impl AttributeChanges {
    /// Whether it costs a file its set-group-id bit if the caller is outside the file's group.
    ///
    /// The kernel clears that bit only along with group-execute. Before a write to any other file
    /// that should lose it, it sends a change of nothing, or of nothing but set-user-id. But anybody
    /// can have it send those, by a `chown` that names no user.
    fn endangers_group_bit(&self, old_permissions: u16, may_write: bool) -> bool {
        let drops_user_bit = |new: u16| {
            new & 0o7777 == old_permissions & !SET_USER_ID && old_permissions & SET_USER_ID != 0
        };
        let is_of_times = self.accessed.or(self.modified).is_some();
        self.size.is_some() || (may_write && self.permissions.map_or(!is_of_times, drops_user_bit))
    }
}

impl State {
    pub fn stat(&self, ino: Ino) -> Result<Stat> {
        let inode = self.tree.get(ino)?;
        let links = match inode.body {
            Body::Directory { .. } if inode.name_count() == 0 && ino.live() != Ino::ROOT => 0,
            Body::Directory { subdirectories, .. } => subdirectories.saturating_add(2),
            _ => inode.name_count(),
        };
        let (kind, size, mapped_bytes) = (inode.kind(), inode.size(), inode.mapped_bytes());
        let known_bytes = mapped_bytes + self.tree.preallocations.bytes_of(ino);
        let hides_holes = known_bytes < size && self.may_have_unseen_data(ino);
        let allocated_bytes = if hides_holes { size } else { known_bytes };
        let is_provisional = hides_holes || self.waiting_pages.has(ino);
        let attributes = inode.attributes;
        Ok(Stat {
            ino,
            kind,
            attributes,
            size,
            mapped_bytes,
            allocated_bytes,
            is_provisional,
            links,
        })
    }

    /// Like `stat`, and keeps the inode alive without a name until it is forgotten.
    pub fn hold(&mut self, ino: Ino) -> Result<Stat> {
        let stat = self.stat(ino)?;
        if ino.is_live() {
            *self.held.entry(ino).or_default() += 1;
        }
        Ok(stat)
    }

    pub fn is_unchanged_for(&self, ino: Ino, time: Duration) -> bool {
        let changed = self.tree.get(ino).map(|file| file.attributes.changed).unwrap_or_default();
        Timestamp::now().seconds_since(changed).abs() >= time.as_secs_f64()
    }

    /// The size of a regular file.
    pub(super) fn file_size(&self, ino: Ino) -> Result<u64> {
        match self.tree.get(ino)?.body {
            Body::File(sizes) => Ok(sizes.size),
            Body::Directory { .. } => Err(Error::IsDirectory),
            Body::Other => Err(Error::Invalid),
        }
    }
}

impl Pool {
    #[cfg(test)]
    pub fn set_attributes(&self, ino: Ino, changes: AttributeChanges) -> Result<Stat> {
        self.set_attributes_as(ino, changes, 0, |_| true)
    }

    pub fn set_attributes_as(
        &self,
        ino: Ino,
        changes: AttributeChanges,
        caller: u32,
        caller_is_in_group: impl FnOnce(u32) -> bool,
    ) -> Result<Stat> {
        let mut state = self.admit_edit(|_| vec![ino])?;
        let (old, now) = (state.tree.get(ino)?.attributes, Timestamp::now());
        if let Some(size) = changes.size {
            state.file_size(ino)?;
            if size > MAX_FILE_BYTES {
                return Err(Error::FileTooLarge);
            }
            state.emit(Record::Resize { ino, size })?;
        }
        if let Some(permissions) = changes.permissions
            && let Some(acl) = state.tree.get(ino)?.xattr(acl::ACCESS)
        {
            let value = Some(acl::with_permissions(acl, permissions));
            state.emit(Record::SetXattr { ino, name: acl::ACCESS.into(), value })?;
        }
        let mut permissions = changes.permissions.map_or(old.permissions, |mode| mode & 0o7777);
        let inode = state.tree.get(ino)?;
        // With an ACL, the group's bits are the most that it gives anyone.
        let write_bits = if inode.xattr(acl::ACCESS).is_some() { 0o022 } else { 0o002 };
        let may_write = caller == old.uid || old.permissions & write_bits != 0;
        if permissions & SET_GROUP_ID != 0
            && !inode.is_directory()
            && changes.endangers_group_bit(old.permissions, may_write)
            && !caller_is_in_group(old.gid)
        {
            permissions &= !SET_GROUP_ID;
        }
        let attributes = Attributes {
            permissions,
            uid: changes.uid.unwrap_or(old.uid),
            gid: changes.gid.unwrap_or(old.gid),
            accessed: changes.accessed.unwrap_or(old.accessed),
            modified: changes.modified.or(changes.size.and(Some(now))).unwrap_or(old.modified),
            changed: now,
        };
        state.emit(Record::SetAttributes { ino, attributes })?;
        changes.modified.inspect(|_| state.waiting_pages.keep_time(ino));
        state.stat(ino)
    }
}
