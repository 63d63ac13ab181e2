//! Names: look up, create, link, unlink and rename. The kernel has checked permissions.

use super::admit::Need;
use super::attributes::SET_GROUP_ID;
use super::{Pool, Stat, State, acl};
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::meta::{Attributes, Kind, Record, Timestamp};

pub const MAX_NAME_BYTES: usize = 255;
const MAX_LINKS: u32 = 65_000;

#[derive(Clone, Debug)]
pub struct NewNode {
    pub kind: Kind,
    pub permissions: u16,
    /// Applies unless the directory has a default ACL.
    pub umask: u16,
    pub uid: u32,
    pub gid: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    Replace,
    NoReplace,
    Exchange,
}

impl State {
    pub fn find(&self, directory: Ino, name: &[u8]) -> Result<Option<Ino>> {
        if name.len() > MAX_NAME_BYTES {
            return Err(Error::NameTooLong);
        }
        Ok(self.tree.entries(directory)?.get(name))
    }

    /// What a name that is about to be given holds now.
    fn find_target(&self, directory: Ino, name: &[u8]) -> Result<Option<Ino>> {
        if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') {
            return Err(Error::Invalid);
        }
        if self.tree.orphans().contains(&directory) {
            return Err(Error::NotFound);
        }
        self.find(directory, name)
    }

    /// Checks that `ino` may lose its name to `unlink` or `rmdir`, or to a rename of that kind.
    fn check_removable(&self, ino: Ino, as_directory: bool) -> Result<()> {
        match (self.tree.get(ino)?.entries(), as_directory) {
            (None, true) => Err(Error::NotDirectory),
            (Some(_), false) => Err(Error::IsDirectory),
            (Some(entries), true) if !entries.is_empty() => Err(Error::NotEmpty),
            _ => Ok(()),
        }
    }

    fn create(&mut self, directory: Ino, name: Option<&[u8]>, node: NewNode) -> Result<Ino> {
        let parent = self.tree.get(directory)?;
        let (is_directory, is_link) =
            (node.kind == Kind::Directory, matches!(node.kind, Kind::Symlink(_)));
        let inherited = parent.xattr(acl::DEFAULT).filter(|_| !is_link);
        let allowed = inherited.map_or(!node.umask, |acl| acl::permissions(acl) | 0o7000);
        let group_bit = parent.attributes.permissions & SET_GROUP_ID;
        let permissions =
            node.permissions & allowed & 0o7777 | if is_directory { group_bit } else { 0 };
        let gid = if group_bit == 0 { node.gid } else { parent.attributes.gid };
        let access_acl = inherited.filter(|acl| acl::is_extended(acl));
        let xattrs = [
            (acl::ACCESS, access_acl.map(|acl| acl::with_permissions(acl, permissions))),
            (acl::DEFAULT, inherited.filter(|_| is_directory).map(Into::into)),
        ];

        let (ino, now) = (self.tree.next_ino(), Timestamp::now());
        let attributes = Attributes {
            permissions,
            uid: node.uid,
            gid,
            accessed: now,
            modified: now,
            changed: now,
        };
        self.emit(Record::Create { ino, kind: node.kind, attributes })?;
        self.unsaved_creations.push_back(self.emitted);
        for (name, value) in xattrs.into_iter().filter(|(_, value)| value.is_some()) {
            self.emit(Record::SetXattr { ino, name: name.into(), value })?;
        }
        if let Some(name) = name {
            self.add_name(directory, name, ino, now)?;
        }
        Ok(ino)
    }

    fn add_name(&mut self, directory: Ino, name: &[u8], ino: Ino, now: Timestamp) -> Result<()> {
        self.emit(Record::Link { directory, name: name.into(), ino })?;
        self.touch(directory, now)
    }

    fn remove_name(&mut self, directory: Ino, name: &[u8], ino: Ino, now: Timestamp) -> Result<()> {
        self.emit(Record::Unlink { directory, name: name.into() })?;
        self.touch_status(ino, now)?;
        self.touch(directory, now)
    }
}

impl Pool {
    /// Creates and holds an inode. Without a name it is a temporary file.
    pub fn create_node(&self, directory: Ino, name: Option<&[u8]>, node: NewNode) -> Result<Stat> {
        let mut state = self.admit(Need::Metadata)?;
        if name.map_or(Ok(None), |name| state.find_target(directory, name))?.is_some() {
            return Err(Error::Exists);
        }
        let ino = state.create(directory, name, node)?;
        state.hold(ino)
    }

    /// Gives an inode one more name, and holds it.
    pub fn link(&self, ino: Ino, directory: Ino, name: &[u8]) -> Result<Stat> {
        let mut state = self.admit(Need::Metadata)?;
        let inode = state.tree.get(ino)?;
        if state.find_target(directory, name)?.is_some() {
            return Err(Error::Exists);
        } else if inode.is_directory() {
            return Err(Error::NotPermitted);
        } else if inode.parents.name_count() >= MAX_LINKS {
            return Err(Error::TooManyLinks);
        }
        let now = Timestamp::now();
        state.add_name(directory, name, ino, now)?;
        state.touch_status(ino, now)?;
        self.note_moved_name(&mut state, ino, None, Some(directory));
        state.hold(ino)
    }

    pub fn remove(&self, directory: Ino, name: &[u8], as_directory: bool) -> Result<()> {
        let mut state = self.admit(Need::Nothing)?;
        let ino = state.find(directory, name)?.ok_or(Error::NotFound)?;
        state.check_removable(ino, as_directory)?;
        state.remove_name(directory, name, ino, Timestamp::now())?;
        self.note_moved_name(&mut state, ino, Some(directory), None);
        Ok(())
    }

    #[cfg(test)]
    pub fn rename(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), how: Rename) -> Result<()> {
        self.rename_leaving(from, to, how, None)
    }

    /// Also creates a node under the old name, in the same step. For overlayfs that is a whiteout.
    pub fn rename_leaving(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        how: Rename,
        left: Option<NewNode>,
    ) -> Result<()> {
        let is_longer = to.1.len() > from.1.len() && self.state.lock().find(to.0, to.1)?.is_none();
        let grows = is_longer || left.is_some();
        let mut state = self.admit(if grows { Need::Metadata } else { Need::Nothing })?;
        let source = state.find(from.0, from.1)?.ok_or(Error::NotFound)?;
        let target = state.find_target(to.0, to.1)?;
        let is_within = |directory, ino| state.tree.ancestry(directory).any(|(own, _)| own == ino);
        match (target, how) {
            (_, Rename::Exchange) if left.is_some() => return Err(Error::Invalid),
            (Some(_), Rename::NoReplace) => return Err(Error::Exists),
            (None, Rename::Exchange) => return Err(Error::NotFound),
            (Some(target), _) if target == source => return Ok(()),
            _ if is_within(to.0, source) => return Err(Error::Invalid),
            (Some(target), Rename::Exchange) if is_within(from.0, target) => {
                return Err(Error::Invalid);
            }
            (Some(target), Rename::Replace) => {
                state.check_removable(target, state.tree.get(source)?.is_directory())?;
            }
            _ => {}
        }
        let now = Timestamp::now();
        state.remove_name(from.0, from.1, source, now)?;
        if let Some(target) = target {
            state.remove_name(to.0, to.1, target, now)?;
            let refuge = (how == Rename::Exchange).then_some(from.0);
            if let Some(directory) = refuge {
                state.add_name(directory, from.1, target, now)?;
            }
            self.note_moved_name(&mut state, target, Some(to.0), refuge);
        }
        state.add_name(to.0, to.1, source, now)?;
        self.note_moved_name(&mut state, source, Some(from.0), Some(to.0));
        left.map_or(Ok(()), |node| state.create(from.0, Some(from.1), node).map(drop))
    }
}
