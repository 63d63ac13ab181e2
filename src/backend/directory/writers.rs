//! Fills a new file, and sets its disk to work before anyone waits for it.

use std::fs::File;
use std::io::{self, ErrorKind, IoSlice, Write};
use std::os::fd::AsRawFd;

use rustix::fs::FallocateFlags;

use crate::backend::progress;

const CHUNK_BYTES: usize = 1 << 20;

/// On ext4 and XFS, files then lie side by side. On btrfs it would switch compression off.
pub fn gains_by_allocating(folder: &File) -> bool {
    let kinds = [libc::EXT4_SUPER_MAGIC as u64, libc::XFS_SUPER_MAGIC as u64];
    rustix::fs::fstatfs(folder).is_ok_and(|found| kinds.contains(&(found.f_type as u64)))
}

pub fn length(parts: &[IoSlice<'_>]) -> usize {
    parts.iter().map(|part| part.len()).sum()
}

/// Only a sync makes it durable, or tells that it has failed to reach the disk.
pub fn fill(mut file: &File, parts: &[IoSlice<'_>], allocates: bool) -> io::Result<()> {
    let length = length(parts);
    // A lack of room shows in the write. Without its place, a file that goes out in chunks is scattered.
    let is_placed = allocates
        && length >= CHUNK_BYTES
        && rustix::fs::fallocate(file, FallocateFlags::empty(), 0, length as u64).is_ok();
    let (mut parts, mut written, mut started) = (&mut parts.to_vec()[..], 0, 0);
    while written < length {
        let mut bytes = 0;
        let is_in_chunk = |part: &&IoSlice<'_>| {
            let is_wanted = bytes < CHUNK_BYTES;
            bytes += part.len();
            is_wanted
        };
        match file.write_vectored(&parts[..parts.iter().take_while(is_in_chunk).count()]) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(count) => {
                IoSlice::advance_slices(&mut parts, count);
                written += count;
                progress::note();
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
        while is_placed && written - started >= CHUNK_BYTES {
            start_write_back(file, started, CHUNK_BYTES);
            started += CHUNK_BYTES;
        }
    }
    start_write_back(file, started, length - started);
    Ok(())
}

/// Waits until the disk has been given the bytes. That makes nothing durable, but an error that it
/// returns is not reported again by the sync.
pub fn await_write_back(file: &File, length: usize) -> io::Result<()> {
    let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE;
    let mut chunks = (0..length).step_by(CHUNK_BYTES);
    chunks.try_for_each(|offset| match sync_range(file, offset, CHUNK_BYTES, flags) {
        // Some sandboxes lack the call.
        Err(error) if error.kind() == ErrorKind::Unsupported => Ok(()),
        outcome => outcome,
    })
}

/// With this flag alone it takes no error away from what follows.
fn start_write_back(file: &File, offset: usize, length: usize) {
    let _ = sync_range(file, offset, length, libc::SYNC_FILE_RANGE_WRITE);
}

fn sync_range(file: &File, offset: usize, length: usize, flags: libc::c_uint) -> io::Result<()> {
    #[allow(unsafe_code)]
    // SAFETY: the call takes no pointer, and the descriptor is open while `file` is borrowed.
    let answer =
        unsafe { libc::sync_file_range(file.as_raw_fd(), offset as _, length as _, flags) };
    let outcome = if answer == 0 { Ok(()) } else { Err(io::Error::last_os_error()) };
    progress::note();
    outcome
}
