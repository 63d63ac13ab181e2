//! Writes one file's contents and attributes.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};

use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags, Timespec, Timestamps, XattrFlags};

use super::Extraction;
use super::destination::{Spot, path_of};
use crate::control::join_ranges;
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::layout::BLOCK_BYTES;
use crate::meta::{Kind, Timestamp};
use crate::pool::Stat;

const CHUNK_BYTES: u64 = 4 << 20;

/// Makes an empty file, or a node of any other kind but a directory, and opens it.
pub(super) fn create(spot: &Spot, kind: &Kind) -> io::Result<File> {
    let (file_type, device) = match kind {
        Kind::File | Kind::Directory => {
            return spot.open(OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL);
        }
        Kind::Symlink(_) => (FileType::Symlink, 0),
        Kind::Fifo => (FileType::Fifo, 0),
        Kind::Socket => (FileType::Socket, 0),
        Kind::CharacterDevice(device) => (FileType::CharacterDevice, u64::from(*device)),
        Kind::BlockDevice(device) => (FileType::BlockDevice, u64::from(*device)),
    };
    match kind {
        Kind::Symlink(target) => {
            rustix::fs::symlinkat(OsStr::from_bytes(target), &spot.folder, &spot.name)?
        }
        _ => rustix::fs::mknodat(&spot.folder, &spot.name, file_type, Mode::RUSR, device)?,
    }
    let node = spot.open(OFlags::PATH)?;
    let found = node.metadata()?;
    let is_ours = (FileType::from_raw_mode(found.mode()), found.rdev(), found.nlink())
        == (file_type, device, 1);
    is_ours.then_some(node).ok_or_else(|| io::Error::other("it was replaced as it was made"))
}

pub(super) fn give_away(node: &File, stat: &Stat) -> io::Result<()> {
    std::os::unix::fs::chown(path_of(node), Some(stat.attributes.uid), Some(stat.attributes.gid))
}

impl Extraction<'_> {
    /// Returns the ranges that could not be read.
    pub(super) fn copy(&mut self, file: &File, stat: &Stat) -> Result<Vec<(u64, u64)>> {
        file.set_len(stat.size)?;
        let state = self.pool.state();
        let extents = state.tree.extents(stat.ino, 0..u64::MAX);
        let mut data: Vec<_> = extents.map(|it| (it.offset, it.length)).collect();
        drop(state);
        join_ranges(&mut data);
        let mut lost = Vec::new();
        for (start, length) in data {
            for offset in (start..start + length).step_by(CHUNK_BYTES as usize) {
                let length = CHUNK_BYTES.min(start + length - offset);
                self.copy_range(file, stat.ino, (offset, length), &mut lost)?;
                self.advance_to(self.progress.done + length)?;
            }
        }
        join_ranges(&mut lost);
        Ok(lost)
    }

    /// Halves a range that cannot be read, down to single blocks.
    fn copy_range(
        &mut self,
        file: &File,
        ino: Ino,
        (offset, length): (u64, u64),
        lost: &mut Vec<(u64, u64)>,
    ) -> Result<()> {
        match self.pool.read(ino, offset, length as usize) {
            Ok(bytes) => {
                self.extracted.bytes += length;
                file.write_all_at(&bytes, offset)?;
            }
            Err(Error::Unreadable(_)) if length <= BLOCK_BYTES as u64 => {
                lost.push((offset, length))
            }
            Err(Error::Unreadable(_)) => {
                let half = (length / 2).next_multiple_of(BLOCK_BYTES as u64);
                self.copy_range(file, ino, (offset, half), lost)?;
                self.copy_range(file, ino, (offset + half, length - half), lost)?;
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Sets all that it can, and returns the first failure.
    pub(super) fn restore_attributes(&self, node: &File, stat: &Stat) -> Result<()> {
        let (it, path) = (stat.attributes, &path_of(node));
        // Only root can give files away, and a set-id bit must not pass to another owner.
        let owned = give_away(node, stat);
        let mode = u32::from(it.permissions) & if owned.is_ok() { 0o7777 } else { 0o1777 };
        let mut outcome = if rustix::process::geteuid().is_root() { owned } else { Ok(()) };
        let xattrs = self.pool.state().tree.get(stat.ino)?.xattrs().to_vec();
        for (name, value) in xattrs {
            let set =
                rustix::fs::setxattr(path, OsStr::from_bytes(&name), &value, XattrFlags::empty());
            let named =
                |error| io::Error::other(format!("{}: {error}", String::from_utf8_lossy(&name)));
            outcome = outcome.and(set.map_err(named));
        }
        if !matches!(stat.kind, Kind::Symlink(_)) {
            outcome = outcome.and(fs::set_permissions(path, fs::Permissions::from_mode(mode)));
        }
        let timespec =
            |time: Timestamp| Timespec { tv_sec: time.seconds, tv_nsec: time.nanoseconds.into() };
        let times = Timestamps {
            last_access: timespec(it.accessed),
            last_modification: timespec(it.modified),
        };
        let timed = rustix::fs::utimensat(CWD, path, &times, AtFlags::empty());
        Ok(outcome.and(timed.map_err(Into::into))?)
    }
}
