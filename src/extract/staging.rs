//! Writes each file under a temporary name, and gives it its own once it is durable.

use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::OFlags;

use super::copy::{create, give_away};
use super::destination::Spot;
use super::{Extraction, PARTIAL_SUFFIX, text};
use crate::control::UnreadableFile;
use crate::error::Result;
use crate::ids::Ino;
use crate::meta::Kind;
use crate::pool::Stat;
use crate::wire;

/// A file that is written, and waits for a sync before it gets its name.
pub(super) struct Staged<'a> {
    path: &'a Path,
    stat: &'a Stat,
    is_complete: bool,
}

impl<'a> Extraction<'a> {
    pub(super) fn place(&mut self, path: &'a Path, stat: &'a Stat) -> Result<()> {
        let target = self.destination.spot(path)?;
        if is_extracted(&target, stat)? {
            self.check_owner(&target, stat)?;
            self.extracted.skipped += 1;
            self.linked.extend((stat.links > 1).then_some((stat.ino, path)));
            return Ok(());
        }
        if self.linked.contains_key(&stat.ino) {
            self.links.push((path, stat));
            return Ok(());
        }
        let staged = staged_for(&target, path);
        staged.remove();
        let node = create(&staged, &stat.kind)?;
        let is_complete = stat.kind != Kind::File
            || self.fill(&node, (path, &target), stat).inspect_err(|_| staged.remove())?;
        let restored = self.restore_attributes(&node, stat);
        self.linked.extend((is_complete && stat.links > 1).then_some((stat.ino, path)));
        self.batch.push(Staged { path, stat, is_complete });
        self.batch_bytes += stat.mapped_bytes;
        restored
    }

    /// Writes all that can be had of a file, and returns whether that is all of it.
    fn fill(&mut self, file: &File, (path, target): (&Path, &Spot), stat: &Stat) -> Result<bool> {
        let lost = self.copy(file, stat)?;
        if lost.is_empty() {
            return Ok(true);
        }
        self.extracted.unreadable.push(UnreadableFile {
            path: text(path),
            ranges: lost.clone(),
            since_snapshot: None,
        });
        let partial = partial_of(target, stat.ino);
        if is_extracted(&partial, stat)? {
            carry_over(&partial, file, stat, &lost)?;
        }
        Ok(false)
    }

    /// Makes the batch durable, and gives its files their names.
    pub(super) fn publish(&mut self) -> Result<()> {
        self.batch_bytes = 0;
        let batch = std::mem::take(&mut self.batch);
        self.destination.sync()?;
        for file in batch {
            let named = self.destination.spot(file.path).and_then(|target| file.name(&target));
            if named.is_err() {
                self.linked.remove(&file.stat.ino);
            } else if file.is_complete {
                self.extracted.files += 1;
            }
            self.note(file.path, named.map_err(Into::into))?;
        }
        Ok(())
    }

    /// Gives files with several names their further ones.
    pub(super) fn link_all(&mut self) -> Result<()> {
        for (path, stat) in std::mem::take(&mut self.links) {
            let linked = self.link(path, stat);
            self.note(path, linked.map_err(Into::into))?;
        }
        Ok(())
    }

    fn link(&mut self, path: &Path, stat: &Stat) -> io::Result<()> {
        let first = self
            .linked
            .get(&stat.ino)
            .ok_or_else(|| io::Error::other("its first name could not be written"))?;
        let (first, further) = (self.destination.spot(first)?, self.destination.spot(path)?);
        first.link(&further)?;
        self.check_owner(&further, stat).inspect_err(|_| further.remove())
    }

    /// Any user can give a file of their own the right size and time.
    fn check_owner(&self, spot: &Spot, stat: &Stat) -> io::Result<()> {
        let is_ours = self.destination.could_be_ours(&spot.metadata()?, stat.attributes.uid);
        is_ours.then_some(()).ok_or_else(|| taken(spot))
    }
}

impl Staged<'_> {
    fn name(&self, target: &Spot) -> io::Result<()> {
        let (staged, partial) = (staged_for(target, self.path), partial_of(target, self.stat.ino));
        // A file of this batch may have taken the name, as where the destination ignores case.
        let is_free = match self.is_complete {
            true => target.metadata().map_or(Ok(()), |_| Err(taken(target))),
            false => is_extracted(&partial, self.stat).map(drop),
        };
        let name = if self.is_complete { target } else { &partial };
        is_free.and_then(|()| staged.rename(name)).inspect_err(|_| staged.remove())?;
        if self.is_complete && is_extracted(&partial, self.stat).unwrap_or(false) {
            partial.remove();
        }
        Ok(())
    }
}

/// The same in every run, so that what a crash has left is cleared.
fn staged_for(target: &Spot, path: &Path) -> Spot {
    target.beside(format!(".udlrcfs-{:016x}", wire::checksum(path.as_os_str().as_bytes())))
}

/// Where what can be read of a file is kept. A name that is too long for the suffix is cut, and
/// kept unique by its inode.
fn partial_of(target: &Spot, ino: Ino) -> Spot {
    let name = target.name.as_bytes();
    let cut = name.get(..200).map(|start| [start, format!("~{}", ino.0).as_bytes()].concat());
    let partial = [cut.as_deref().unwrap_or(name), PARTIAL_SUFFIX.as_bytes()].concat();
    target.beside(OsStr::from_bytes(&partial))
}

/// Whether an earlier run has put this file there. Any other file there is an error.
fn is_extracted(spot: &Spot, stat: &Stat) -> io::Result<bool> {
    let Ok(found) = spot.metadata() else { return Ok(false) };
    if looks_like(&found, stat) { Ok(true) } else { Err(taken(spot)) }
}

fn looks_like(found: &Metadata, stat: &Stat) -> bool {
    let modified = stat.attributes.modified;
    // Filesystems keep times to some power of ten.
    let nanoseconds = i64::from(modified.nanoseconds);
    let is_kept_as = |unit: i64| found.mtime_nsec() == nanoseconds / unit * unit;
    (found.len(), found.mtime()) == (stat.size, modified.seconds)
        && (0..=9).any(|digits| is_kept_as(10i64.pow(digits)))
}

fn taken(spot: &Spot) -> io::Error {
    io::Error::other(format!("another file is at {:?}, and was left alone", spot.shown))
}

/// Fills the `lost` ranges of a file from what an earlier run has rescued.
fn carry_over(earlier: &Spot, mut to: &File, stat: &Stat, lost: &[(u64, u64)]) -> io::Result<()> {
    let mut from = earlier.open(OFlags::NONBLOCK)?;
    // Another user's file must neither pass its bytes on, nor plant any.
    let _ = give_away(to, stat);
    let found = from.metadata()?;
    if !found.is_file() || !looks_like(&found, stat) || found.uid() != to.metadata()?.uid() {
        return Err(taken(earlier));
    }
    for &(offset, length) in lost {
        from.seek(SeekFrom::Start(offset))?;
        to.seek(SeekFrom::Start(offset))?;
        io::copy(&mut (&from).take(length), &mut to)?;
    }
    Ok(())
}
