//! The ways of reading a file in a backend directory.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::num::NonZeroUsize;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use rustix::buffer::spare_capacity;
use rustix::fs::{AtFlags, Mode, OFlags, StatxFlags};
use rustix::io::{Errno, ReadWriteFlags};
use rustix::process::{Resource, getrlimit};

use super::elevator::Elevator;
use crate::backend::{Attempt, Names, progress};
use crate::layout::MAX_BACKENDS;

const MOST_FILES: u64 = 256;
const DIRECT_ALIGNMENT: usize = 4096;
/// A short read, which takes no turn, then waits no longer than for one more seek.
const PIECE_BYTES: usize = 1 << 20;

/// Files that are kept open, so that reads skip the path walk and keep their read-ahead.
pub struct Readers(Mutex<LruCache<String, Arc<File>>>);

impl Readers {
    /// With one share for each backend, even the largest pool takes only a quarter of the process's
    /// descriptors.
    pub fn new(shares: u64) -> Self {
        let share =
            getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 4 / MAX_BACKENDS as u64;
        let count = NonZeroUsize::new((shares * share.min(MOST_FILES)) as usize)
            .unwrap_or(NonZeroUsize::MIN);
        Self(Mutex::new(LruCache::new(count)))
    }

    pub fn get(&self, name: &str) -> Option<Arc<File>> {
        self.0.lock().get(name).cloned()
    }

    // Closing can block, so here and below it happens after the lock is let go.
    pub fn insert(&self, name: &str, file: Arc<File>) {
        let _displaced = self.0.lock().push(name.to_owned(), file);
    }

    pub fn forget(&self, name: &str) {
        let _forgotten = self.0.lock().pop(name);
    }
}

/// Leaves its access time alone if this user may. Updating that would wake the disk.
pub fn open(path: &Path, flags: OFlags) -> io::Result<OwnedFd> {
    let open =
        |flags| rustix::fs::open(path, flags | OFlags::CLOEXEC | OFlags::NONBLOCK, Mode::empty());
    Ok(match open(flags | OFlags::NOATIME) {
        Err(Errno::PERM) => open(flags),
        outcome => outcome,
    }?)
}

pub fn names(folder: &Path) -> io::Result<Names> {
    let entries = rustix::fs::Dir::new(open(folder, OFlags::DIRECTORY)?)?;
    let names = entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
    Ok(Box::new(names.filter(|name| !name.as_ref().is_ok_and(|it| it == "." || it == ".."))))
}

pub fn read(file: &File, offset: u64, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(length);
    while bytes.len() < length {
        let at = offset + bytes.len() as u64;
        match rustix::io::pread(file, spare_capacity(&mut bytes), at) {
            Ok(0) => break,
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
    }
    bytes.truncate(length);
    Ok(bytes)
}

/// The kernel ends a read at the length that it has cached, which on a network may be old.
pub fn read_current(file: &File, offset: u64, length: usize) -> io::Result<Vec<u8>> {
    rustix::fs::statx(file, "", AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC, StatxFlags::SIZE)?;
    read(file, offset, length)
}

/// Reads past the page cache, which saves a copy. The bytes start at the returned index.
pub fn read_directly(
    path: &Path,
    offset: u64,
    length: usize,
    elevator: Option<&Elevator>,
) -> io::Result<(Vec<u8>, usize)> {
    let file = open(path, OFlags::DIRECT)?;
    let skipped = offset as usize % DIRECT_ALIGNMENT;
    let span = (skipped + length).next_multiple_of(DIRECT_ALIGNMENT);
    let mut bytes = Vec::<u8>::with_capacity(span + DIRECT_ALIGNMENT);
    let start = bytes.as_ptr().addr().wrapping_neg() % DIRECT_ALIGNMENT;
    bytes.resize(start, 0);
    // Not zeroed first, which would cost as much as the checksums.
    let room = &mut bytes.spare_capacity_mut()[..span];
    let position = (rustix::fs::fstat(&file)?.st_ino, offset);
    let _turn = elevator.map(|elevator| elevator.await_turn(position));
    // Of equal length, since a short last one could cost a seek of its own.
    let pieces = if elevator.is_some() { (span + PIECE_BYTES / 2) / PIECE_BYTES } else { 1 };
    let piece_bytes = span.div_ceil(pieces.max(1)).max(1).next_multiple_of(DIRECT_ALIGNMENT);
    let mut filled = 0;
    for piece in room.chunks_mut(piece_bytes) {
        let (at, wanted) =
            (offset - skipped as u64 + filled as u64, piece.len().min(skipped + length - filled));
        if rustix::io::pread(&file, piece, at)?.0.len() < wanted {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        filled += wanted;
        progress::note();
    }
    #[allow(unsafe_code)]
    // SAFETY: the reads have filled at least `skipped + length` bytes after the first `start`.
    unsafe {
        bytes.set_len(start + skipped + length)
    };
    Ok((bytes, start + skipped))
}

/// Takes what the page cache has. On a miss the kernel starts the read, and does not wait for it.
pub fn read_now(file: &File, offset: u64, buffer: &mut [u8]) -> Attempt {
    let length = buffer.len();
    match rustix::io::preadv2(file, &mut [IoSliceMut::new(buffer)], offset, ReadWriteFlags::NOWAIT)
    {
        Ok(count) if count == length => Attempt::Done,
        Ok(1..) | Err(Errno::AGAIN) => Attempt::Started,
        _ => Attempt::Declined,
    }
}
