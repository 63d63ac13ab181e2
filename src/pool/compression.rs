//! Whether a file's bytes are compressed.

use super::{Pool, State};
use crate::config::Compression;
use crate::ids::Ino;
use crate::layout::{COLD, Classes};
use crate::meta::Inode;
use crate::store::Handling;

pub const COMPRESSION_XATTR: &str = "user.udlrcfs.compression";

fn own_setting(inode: &Inode) -> Option<Compression> {
    Compression::named(str::from_utf8(inode.xattr(COMPRESSION_XATTR.as_bytes())?).ok()?)
}

impl State {
    /// What xattrs say. Of those above a file with several names, `zstd` wins.
    fn compression_by_xattr(&self, ino: Ino) -> Option<Compression> {
        let inode = self.tree.get(ino).ok()?;
        let within = |directory: Ino| {
            self.tree.ancestry(directory.within(ino.snapshot())).find_map(|(_, it)| own_setting(it))
        };
        // Without a name, it may have come from a directory that is `off`.
        let nameless = (!inode.is_reachable()).then_some(Compression::Off);
        own_setting(inode).or_else(|| inode.parents().filter_map(within).max()).or(nameless)
    }
}

impl Pool {
    pub fn compression_of(&self, state: &State, ino: Ino) -> Compression {
        state.compression_by_xattr(ino).unwrap_or(self.config.compression)
    }

    pub fn handling_of(&self, state: &State, classes: &Classes, ino: Ino) -> Handling {
        let compresses = self.compression_of(state, ino) == Compression::Zstd;
        // Preallocation counts on cold data. Regrouping adds the parity once there is room.
        let capacity = self.store.capacity();
        let needed_bytes = 2 * state.tree.buffer.footprint_bytes() + capacity.stripe_bytes;
        let is_tight =
            capacity.preallocated_bytes > 0 && capacity.available_bytes < needed_bytes as u64;
        let class = if is_tight { classes.get(COLD).name } else { state.class_of(classes, ino).0 };
        Handling { class, compresses }
    }
}
