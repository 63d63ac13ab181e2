//! Reading directories. An offset depends on a name alone, so a handle remembers nothing.

use std::path::{Component, Path};

use super::{Pool, Stat, State};
use crate::error::{Error, Result};
use crate::ids::Ino;

/// `.` and `..` come first.
const DOTS: u64 = 2;

impl Pool {
    /// Finds a name, and holds its inode. An NFS server turns a handle into an inode by looking up
    /// `.` in it, whatever its kind, and finds the way to a directory by `..`.
    pub fn look_up(&self, directory: Ino, name: &[u8]) -> Result<Option<Stat>> {
        let mut state = self.state.lock();
        let found = match name {
            b"." | b".." if state.tree.orphans().contains(directory) => None,
            b"." => Some(directory),
            b".." => Some(state.parent_of(directory)?),
            _ => state.find(directory, name)?,
        };
        found.map(|ino| state.hold(ino)).transpose()
    }

    /// Gives up some of the holds on an inode, and returns how many are left.
    pub fn forget(&self, ino: Ino, holds: u64) -> u64 {
        let held = &mut self.state.lock().held;
        let left = held.remove(&ino).unwrap_or(0).saturating_sub(holds);
        held.extend((left > 0).then_some((ino, left)));
        left
    }

    /// The inode at a path from the root. It follows neither `..` nor symbolic links.
    pub fn resolve(&self, path: &Path) -> Result<Ino> {
        let state = self.state.lock();
        path.components().try_fold(Ino::ROOT, |directory, component| match component {
            Component::RootDir | Component::CurDir => Ok(directory),
            Component::Normal(name) => {
                state.find(directory, name.as_encoded_bytes())?.ok_or(Error::NotFound)
            }
            _ => Err(Error::Invalid),
        })
    }

    /// For each inode, one of its paths from the root.
    pub fn paths_of(&self, inos: &[Ino]) -> Vec<Option<Vec<u8>>> {
        let state = self.state.lock();
        state.tree.paths_of(inos, &state.snapshot_directory)
    }

    /// Offers the entries from `offset` on, each with the offset to go on from, until `take` refuses
    /// one.
    pub fn walk(
        &self,
        directory: Ino,
        offset: u64,
        take: impl FnMut(u64, &[u8], &Stat) -> bool,
    ) -> Result<()> {
        self.state.lock().walk(directory, offset, take)
    }

    /// Like `walk`, and holds the inodes of the entries that are taken, as a look-up does.
    pub fn walk_and_hold(
        &self,
        directory: Ino,
        offset: u64,
        mut take: impl FnMut(u64, &[u8], &Stat) -> bool,
    ) -> Result<()> {
        let (mut state, mut taken) = (self.state.lock(), Vec::new());
        state.walk(directory, offset, |next, name, stat| {
            let is_taken = take(next, name, stat);
            taken.extend((is_taken && !matches!(name, b"." | b"..")).then_some(stat.ino));
            is_taken
        })?;
        taken.into_iter().try_for_each(|ino| state.hold(ino).map(drop))
    }
}

impl State {
    /// The root is its own.
    fn parent_of(&self, directory: Ino) -> Result<Ino> {
        self.tree.get(directory).map(|_| self.tree.parent_of(directory).unwrap_or(directory))
    }

    fn walk(
        &self,
        directory: Ino,
        offset: u64,
        mut take: impl FnMut(u64, &[u8], &Stat) -> bool,
    ) -> Result<()> {
        let dots = [(0, &b"."[..], directory), (1, b"..", self.parent_of(directory)?)];
        let named = self.tree.entries(directory, offset.saturating_sub(DOTS))?;
        let mut entries = (dots.into_iter().filter(|(at, ..)| *at >= offset))
            .chain(named.map(|(position, name, ino)| (DOTS + position, name, ino)))
            .peekable();
        while let Some((at, name, ino)) = entries.next() {
            // Of two names with one hash, repeating the first is better than leaving out the second.
            let next = entries.peek().map_or(at + 1, |&(following, ..)| following.min(at + 1));
            if !take(next, name, &self.stat(ino)?) {
                break;
            }
        }
        Ok(())
    }
}
