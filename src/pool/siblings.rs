//! Notices programs that read the small files of a directory one after another. Those files mostly
//! lie side by side, but a listing gives them in no such order, and each would cost a seek.

use std::num::NonZeroUsize;

use lru::LruCache;

use super::State;
use crate::ids::Ino;
use crate::members::Caching;

pub(super) const SMALL_FILE_BYTES: u64 = 512 << 10;
/// For several programs at once, and for those that come back from a subdirectory.
const MOST_DIRECTORIES: NonZeroUsize = NonZeroUsize::new(16).unwrap();

/// Directories, and the small file last read in each.
pub struct Siblings(LruCache<Ino, Ino>);

impl Default for Siblings {
    fn default() -> Self {
        Self(LruCache::new(MOST_DIRECTORIES))
    }
}

impl Siblings {
    /// True if another file was read there before.
    fn note(&mut self, directory: Ino, file: Ino) -> bool {
        self.0.put(directory, file).is_some_and(|earlier| earlier != file)
    }
}

impl State {
    /// Notes a read of a file, and says whether the bytes around it will be wanted too.
    pub(super) fn caching_for(&mut self, file: Ino) -> Caching {
        let small = self.tree.get(file).ok().filter(|inode| inode.size() < SMALL_FILE_BYTES);
        match small.and_then(|_| self.tree.parent_of(file)) {
            Some(directory) if self.siblings.note(directory, file) => Caching::Around,
            _ => Caching::Own,
        }
    }
}
