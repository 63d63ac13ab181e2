//! Reading directories. A pass works on a copy of the names, so that its offsets stay valid.

use std::path::{Component, Path};

use super::{Pool, Stat};
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::meta::Name;

/// `.` and `..`, then the entries.
#[derive(Default)]
pub struct Listing(Vec<(Name, Ino)>);

impl Listing {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Pool {
    /// Finds a name, and holds its inode.
    pub fn look_up(&self, directory: Ino, name: &[u8]) -> Result<Option<Stat>> {
        let mut state = self.state();
        state.find(directory, name)?.map(|ino| state.hold(ino)).transpose()
    }

    /// The inode at a path from the root. It follows neither `..` nor symbolic links.
    pub fn resolve(&self, path: &Path) -> Result<Ino> {
        let state = self.state();
        path.components().try_fold(Ino::ROOT, |directory, component| match component {
            Component::RootDir | Component::CurDir => Ok(directory),
            Component::Normal(name) => {
                state.find(directory, name.as_encoded_bytes())?.ok_or(Error::NotFound)
            }
            _ => Err(Error::Invalid),
        })
    }

    pub fn listing(&self, directory: Ino) -> Result<Listing> {
        let state = self.state();
        let parent = state.tree.get(directory)?.parents.first().copied().unwrap_or(directory);
        let dots = [(b"."[..].into(), directory), (b".."[..].into(), parent)];
        let entries = state.tree.entries(directory)?.iter().map(|(name, &ino)| (name.clone(), ino));
        Ok(Listing(dots.into_iter().chain(entries).collect()))
    }

    /// Offers the entries from `offset` on, each with the offset of the next, until `take` refuses
    /// one. With `holds`, the inodes of those taken are held, as by a look-up.
    pub fn walk(
        &self,
        listing: &Listing,
        offset: u64,
        holds: bool,
        mut take: impl FnMut(u64, &[u8], &Stat) -> bool,
    ) {
        let mut state = self.state();
        let Some(&(_, directory)) = listing.0.first() else { return };
        for (index, (name, listed)) in listing.0.iter().enumerate().skip(offset as usize) {
            // The name may have gone since, or been given to another inode.
            let is_dot = index < 2;
            let ino =
                if is_dot { Some(*listed) } else { state.find(directory, name).ok().flatten() };
            let Some(stat) = ino.and_then(|ino| state.stat(ino).ok()) else { continue };
            if !take(index as u64 + 1, name, &stat) {
                break;
            }
            if holds && !is_dot {
                let _ = state.hold(stat.ino);
            }
        }
    }
}
