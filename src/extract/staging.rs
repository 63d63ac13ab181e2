//! Writes each file under a temporary name, and gives it its own once it is durable.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::{Extraction, PARTIAL_SUFFIX, text};
use crate::control::UnreadableFile;
use crate::error::Result;
use crate::ids::Ino;
use crate::pool::Stat;
use crate::wire;

/// A file that is written, and waits for a sync before it gets its name.
pub(super) struct Staged<'a> {
    path: &'a Path,
    stat: &'a Stat,
    staged: PathBuf,
    is_complete: bool,
}

impl<'a> Extraction<'a> {
    pub(super) fn place(&mut self, path: &'a Path, stat: &'a Stat) -> Result<()> {
        let target = self.destination.join(path);
        if is_extracted(&target, stat)? {
            self.extracted.skipped += 1;
            self.linked.extend((stat.links > 1).then_some((stat.ino, target)));
            return Ok(());
        }
        if self.linked.contains_key(&stat.ino) {
            self.links.push((path, stat.ino));
            return Ok(());
        }
        // The same in every run, so that what a crash has left is cleared.
        let key = wire::checksum(path.as_os_str().as_bytes());
        let staged = target.with_file_name(format!(".udlrcfs-{key:016x}"));
        let _ = fs::remove_file(&staged);
        let is_complete =
            self.stage(path, &staged, stat).inspect_err(|_| drop(fs::remove_file(&staged)))?;
        let restored = self.restore_attributes(&staged, stat);
        self.linked.extend((is_complete && stat.links > 1).then_some((stat.ino, target)));
        self.batch.push(Staged { path, stat, staged, is_complete });
        self.batch_bytes += stat.mapped_bytes;
        restored
    }

    /// Writes all that can be had of a file, and returns whether that is all of it.
    fn stage(&mut self, path: &Path, staged: &Path, stat: &Stat) -> Result<bool> {
        let lost = self.create(staged, stat)?;
        if lost.is_empty() {
            return Ok(true);
        }
        self.extracted.unreadable.push(UnreadableFile { path: text(path), ranges: lost.clone() });
        let partial = partial_of(&self.destination.join(path), stat.ino);
        if is_extracted(&partial, stat)? {
            carry_over(&partial, staged, &lost)?;
        }
        Ok(false)
    }

    pub(super) fn sync(&self) -> Result<()> {
        Ok(rustix::fs::syncfs(File::open(self.destination)?).map_err(io::Error::from)?)
    }

    /// Makes the batch durable, and gives its files their names.
    pub(super) fn publish(&mut self) -> Result<()> {
        self.batch_bytes = 0;
        let batch = std::mem::take(&mut self.batch);
        self.sync()?;
        for Staged { path, stat, staged, is_complete } in batch {
            let target = self.destination.join(path);
            let partial = partial_of(&target, stat.ino);
            // A file of this batch may have taken the name, as where the destination ignores case.
            let is_free = match is_complete {
                true => target.symlink_metadata().map_or(Ok(()), |_| Err(taken(&target))),
                false => is_extracted(&partial, stat).map(drop),
            };
            let renamed = is_free
                .and_then(|()| fs::rename(&staged, if is_complete { &target } else { &partial }));
            if renamed.is_err() {
                self.linked.remove(&stat.ino);
                let _ = fs::remove_file(staged);
            } else if is_complete {
                self.extracted.files += 1;
                if is_extracted(&partial, stat).unwrap_or(false) {
                    let _ = fs::remove_file(partial);
                }
            }
            self.note(path, renamed.map_err(Into::into))?;
        }
        Ok(())
    }

    /// Gives files with several names their further ones.
    pub(super) fn link_all(&mut self) -> Result<()> {
        for (path, ino) in std::mem::take(&mut self.links) {
            let first = self.linked.get(&ino);
            let first =
                first.ok_or_else(|| io::Error::other("its first name could not be written"));
            let linked = first.and_then(|first| fs::hard_link(first, self.destination.join(path)));
            self.note(path, linked.map_err(Into::into))?;
        }
        Ok(())
    }
}

/// Where what can be read of a file is kept. A name that is too long for the suffix is cut, and
/// kept unique by its inode.
fn partial_of(target: &Path, ino: Ino) -> PathBuf {
    let name = target.file_name().unwrap_or_default().as_bytes();
    let cut = name.get(..200).map(|start| [start, format!("~{}", ino.0).as_bytes()].concat());
    let partial = [cut.as_deref().unwrap_or(name), PARTIAL_SUFFIX.as_bytes()].concat();
    target.with_file_name(OsStr::from_bytes(&partial))
}

/// Whether an earlier run has put this file at `path`. Any other file there is an error.
fn is_extracted(path: &Path, stat: &Stat) -> io::Result<bool> {
    let Ok(found) = path.symlink_metadata() else { return Ok(false) };
    let modified = stat.attributes.modified;
    // Filesystems keep times to some power of ten.
    let nanoseconds = i64::from(modified.nanoseconds);
    let is_kept_as = |unit: i64| found.mtime_nsec() == nanoseconds / unit * unit;
    let is_same = (found.len(), found.mtime()) == (stat.size, modified.seconds)
        && (0..=9).any(|digits| is_kept_as(10i64.pow(digits)));
    if is_same { Ok(true) } else { Err(taken(path)) }
}

fn taken(path: &Path) -> io::Error {
    io::Error::other(format!("another file is at {path:?}, and was left alone"))
}

/// Fills the `lost` ranges of `staged` from what an earlier run has rescued.
fn carry_over(earlier: &Path, staged: &Path, lost: &[(u64, u64)]) -> io::Result<()> {
    let (mut from, mut to) = (File::open(earlier)?, File::options().write(true).open(staged)?);
    for &(offset, length) in lost {
        from.seek(SeekFrom::Start(offset))?;
        to.seek(SeekFrom::Start(offset))?;
        io::copy(&mut (&from).take(length), &mut to)?;
    }
    Ok(())
}
