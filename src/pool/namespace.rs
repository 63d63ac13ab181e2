//! Names: look up, create, link, unlink and rename. The kernel has checked permissions.

use super::admit::{Need, check_live};
use super::attributes::SET_GROUP_ID;
use super::{Pool, Stat, State, acl};
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::meta::{Attributes, Kind, Record, Timestamp};

pub const MAX_NAME_BYTES: usize = 255;
const MAX_LINKS: u32 = 65_000;
const RESERVED_INOS: u64 = 1 << 36;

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

/// How a name goes. A rename over it acts as one of these.
#[derive(Clone, Copy)]
enum Removal {
    Unlink,
    Rmdir,
}

impl State {
    pub fn find(&self, directory: Ino, name: &[u8]) -> Result<Option<Ino>> {
        if name.len() > MAX_NAME_BYTES {
            return Err(Error::NameTooLong);
        }
        let has_snapshots = directory == Ino::ROOT
            && *name == *self.snapshot_directory
            && !self.tree.snapshots.is_empty();
        Ok(self.tree.find(directory, name)?.or(has_snapshots.then_some(Ino::SNAPSHOTS)))
    }

    /// A directory, and the inode that one of its names has.
    fn holders(&self, (directory, name): (Ino, &[u8])) -> impl Iterator<Item = Ino> + use<> {
        std::iter::once(directory).chain(self.find(directory, name).ok().flatten())
    }

    /// What a name that is about to be taken away holds now.
    fn find_source(&self, directory: Ino, name: &[u8]) -> Result<Ino> {
        check_live(directory)?;
        let ino = self.find(directory, name)?.ok_or(Error::NotFound)?;
        check_live(ino).map(|()| ino)
    }

    /// What a name that is about to be given holds now.
    fn find_target(&self, directory: Ino, name: &[u8]) -> Result<Option<Ino>> {
        if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') {
            return Err(Error::Invalid);
        }
        if self.tree.orphans().contains(directory) {
            return Err(Error::NotFound);
        }
        self.find(directory, name)
    }

    fn check_removable(&self, ino: Ino, removal: Removal) -> Result<()> {
        match (self.tree.get(ino)?.is_directory(), removal) {
            (false, Removal::Rmdir) => Err(Error::NotDirectory),
            (true, Removal::Unlink) => Err(Error::IsDirectory),
            (true, Removal::Rmdir) if self.tree.has_entries(ino) => Err(Error::NotEmpty),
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
        // The last numbers are for later mounts to skip.
        if !Ino(ino.0 + RESERVED_INOS).is_live() {
            return Err(Error::NoSpace);
        }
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
        check_live(directory)?;
        let mut state = self.admit(Need::Metadata)?;
        if name.map_or(Ok(None), |name| state.find_target(directory, name))?.is_some() {
            return Err(Error::Exists);
        }
        let ino = state.create(directory, name, node)?;
        state.hold(ino)
    }

    /// Gives an inode one more name, and holds it.
    pub fn link(&self, ino: Ino, directory: Ino, name: &[u8]) -> Result<Stat> {
        check_live(ino).and(check_live(directory))?;
        let mut state = self.admit(Need::Metadata)?;
        let inode = state.tree.get(ino)?;
        if state.find_target(directory, name)?.is_some() {
            return Err(Error::Exists);
        } else if inode.is_directory() {
            return Err(Error::NotPermitted);
        } else if inode.name_count() >= MAX_LINKS {
            return Err(Error::TooManyLinks);
        }
        let now = Timestamp::now();
        state.add_name(directory, name, ino, now)?;
        state.touch_status(ino, now)?;
        self.note_moved_name(&mut state, ino, None, Some(directory));
        state.hold(ino)
    }

    pub fn unlink(&self, directory: Ino, name: &[u8]) -> Result<()> {
        self.remove(directory, name, Removal::Unlink)
    }

    pub fn rmdir(&self, directory: Ino, name: &[u8]) -> Result<()> {
        self.remove(directory, name, Removal::Rmdir)
    }

    fn remove(&self, directory: Ino, name: &[u8], removal: Removal) -> Result<()> {
        let mut state = self.admit_edit(|state| state.holders((directory, name)).collect())?;
        let ino = state.find_source(directory, name)?;
        state.check_removable(ino, removal)?;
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
        // A rename is never durable before the writes that preceded it.
        self.store_waiting_pages()?;
        let is_longer = to.1.len() > from.1.len() && self.state.lock().find(to.0, to.1)?.is_none();
        let grows = is_longer || left.is_some();
        let mut state = match grows {
            true => self.admit(Need::Metadata)?,
            false => self.admit_edit(|it| it.holders(from).chain(it.holders(to)).collect())?,
        };
        let source = state.find_source(from.0, from.1)?;
        let target = state.find_target(to.0, to.1)?;
        check_live(target.unwrap_or(to.0))?;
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
                let is_directory = state.tree.get(source)?.is_directory();
                state.check_removable(
                    target,
                    if is_directory { Removal::Rmdir } else { Removal::Unlink },
                )?;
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
