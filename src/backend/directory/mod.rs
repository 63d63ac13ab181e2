//! A backend in a directory: one file for each object.
//!
//! Files are opened for reading by path, so reads see what the user sees there. Writes go through
//! the descriptor of the claimed directory, so they cannot land under the mount point of a disk
//! that has gone.

mod batches;
mod claimed;
mod elevator;
mod folders;
mod label;
mod lease_file;
mod lock;
mod logs;
mod names;
mod readers;
mod root;
mod watch;
mod writers;

use std::fs::File;
use std::io::{self, ErrorKind, IoSlice};
use std::num::NonZeroU64;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use rustix::fs::{Access, AtFlags, OFlags};

use super::lease::{self, Lease, Slot, Term};
use super::{Attempt, Backend, Claim, LABEL, Medium, Names, Owner, Space, Survey, progress};
use crate::config::Config;
use crate::mounts;
use batches::{Batches, Place};
pub use claimed::STAGING;
use claimed::{Claimed, STAGED_SUFFIX};
use elevator::Elevator;
use lease_file::LeaseFile;
use readers::Readers;
use root::{Root, folder_of};

pub const LOST_AND_FOUND: &str = "lost+found";
/// A cache serves the reads of many backends, and so keeps more files open.
const CACHE_READER_SHARES: u64 = 16;
const RENUMBERS: &str = "its filesystem gives a file another inode number when it is renamed, as an \
    rclone mount does, so no write can be confirmed. Use another filesystem, or name the bucket by its `url`";

pub struct Directory {
    path: PathBuf,
    /// Whether other machines can reach it. `None` goes by its filesystem.
    is_shared: Option<bool>,
    lease_time: Duration,
    taker: u64,
    reader_shares: u64,
    batches: Batches,
    elevator: Elevator,
    claimed: RwLock<Option<Arc<Claimed>>>,
    owner: Arc<Mutex<Option<Owner>>>,
}

impl Directory {
    pub fn new(path: &Path, is_shared: Option<bool>, config: &Config) -> io::Result<Self> {
        let (claimed, owner) = Default::default();
        let is_cache = config.cache.as_ref().is_some_and(|it| it.directory.path() == Some(path));
        Ok(Self {
            path: path.to_owned(),
            is_shared,
            lease_time: config.lease_time,
            batches: Batches::new(config.backlog_time()),
            elevator: Elevator::default(),
            taker: crate::ids::nonce()?,
            reader_shares: if is_cache { CACHE_READER_SHARES } else { 1 },
            claimed,
            owner,
        })
    }

    /// A directory that is not shared keeps no lease, but respects one: this may be its file server.
    fn claim_lease(
        &self,
        root: &Arc<Root>,
        claim: Claim,
        is_shared: bool,
    ) -> io::Result<Option<Arc<Lease>>> {
        let (file, location) = (Arc::new(LeaseFile::new(Arc::clone(root))), self.path.display());
        let lease =
            Arc::new(Lease::new(file.clone(), location.to_string(), self.taker, self.lease_time));
        // Nothing is written into what may not be a backend.
        let is_backend = claim == Claim::Create || self.path.join(LABEL).exists();
        if !is_backend || (!is_shared && file.read()?.is_none()) {
            return Ok(is_shared.then_some(lease));
        }
        match claim {
            Claim::Read => lease.check_free()?,
            Claim::Existing | Claim::Create => lease.take()?,
        }
        if !is_shared {
            lease.give_up();
        }
        Ok(is_shared.then_some(lease))
    }

    /// The claimed directory, unless a deletion in it has been reported. It does no I/O.
    fn claimed(&self) -> Option<Arc<Claimed>> {
        self.claimed.read().clone().filter(|claimed| !claimed.watch.is_disturbed())
    }

    /// The claimed directory, if it is still the one at the path and nobody has deleted from it.
    fn undisturbed(&self) -> io::Result<Arc<Claimed>> {
        let claimed = self.claimed().ok_or_else(disturbed)?;
        is_at(&claimed.root.file, &self.path)?;
        Ok(claimed)
    }

    /// Whether staging holds no more than a crash leaves, as it may before the first label.
    fn has_only_staged(&self) -> bool {
        self.list(STAGING).is_ok_and(|names| names.iter().all(|name| name.ends_with(STAGED_SUFFIX)))
    }

    fn open_to_read(&self, name: &str) -> io::Result<File> {
        Ok(readers::open(&self.path.join(name), OFlags::empty())?.into())
    }

    /// For an object whose length another machine may have changed.
    fn read_current(&self, name: &str, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let file = self.open_to_read(name);
        progress::note();
        readers::read_current(&file?, offset, length)
    }

    /// It is opened each time, since the label is what shows whether the path still leads here.
    fn read_label(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let Some(claimed) = self.claimed().filter(|it| it.lease.is_none()) else {
            return self.read_current(LABEL, offset, length);
        };
        let file = self.open_to_read(LABEL);
        progress::note();
        Ok(claimed.label.read(&file?)?.into_iter().skip(offset as usize).take(length).collect())
    }

    /// On a network, calls overlap their round trips instead. A label waits for no shard.
    fn join_batch(&self, claimed: &Claimed, name: &str, length: usize) -> Option<Place<'_>> {
        (claimed.lease.is_none() && name != LABEL).then(|| self.batches.join(length))
    }

    /// Writes a file under its final name, which saves one of two commits of the filesystem's journal.
    fn add(&self, claimed: &Claimed, name: &str, parts: &[IoSlice<'_>]) -> io::Result<()> {
        let term = claimed.allow_write()?;
        claimed.ensure_folder(folder_of(Path::new(name)))?;
        let mut place = self.join_batch(claimed, name, writers::length(parts));
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
        let file = match claimed.root.open(Path::new(name), flags) {
            // A backup may have a hard link to what is there.
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                drop(place);
                return self.replace(claimed, name, parts);
            }
            opened => opened?,
        };
        let mut write = || {
            write_durably(claimed, &mut place, &file, parts)?;
            together(&mut place, || claimed.root.sync_entry(Path::new(name)))
        };
        let written = write();
        drop(place);
        written.inspect_err(|_| _ = claimed.unlink(name))?;
        drop_cached(&file);
        self.confirm(&file, name, term.as_deref())
    }

    fn replace(&self, claimed: &Claimed, name: &str, parts: &[IoSlice<'_>]) -> io::Result<()> {
        let (root, term) = (&claimed.root, claimed.allow_write()?);
        claimed.ensure_folder(folder_of(Path::new(name)))?;
        let mut place = self.join_batch(claimed, name, writers::length(parts));
        let (staged, file) = claimed.stage()?;
        let mut publish = || {
            write_durably(claimed, &mut place, &file, parts)?;
            self.undisturbed()?;
            // The next holder of the lease clears staging before it writes its own label.
            term.iter().filter(|_| name == LABEL).try_for_each(|term| term.confirm())?;
            Ok(root.rename(&staged, Path::new(name))?)
        };
        publish().inspect_err(|_: &io::Error| {
            let _ = root.unlink(&staged, AtFlags::empty());
        })?;
        claimed.readers.forget(name);
        if name == LABEL {
            claimed.shut_others_out(&file);
        }
        together(&mut place, || claimed.root.sync_entry(Path::new(name)))?;
        drop(place);
        drop_cached(&file);
        self.confirm(&file, name, term.as_deref()).map_err(|error| match error.kind() {
            ErrorKind::NotFound if claimed.renumbers_renamed_files() => io::Error::other(RENUMBERS),
            _ => error,
        })
    }

    fn extend(&self, claimed: &Claimed, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let term = claimed.allow_write()?;
        claimed.ensure_folder(folder_of(Path::new(name)))?;
        let create = if offset == 0 { OFlags::CREATE | OFlags::TRUNC } else { OFlags::empty() };
        let file = claimed.root.open(Path::new(name), OFlags::RDWR | create)?;
        claimed.logs.append(&file, name, offset, bytes)?;
        file.sync_data()?;
        if offset == 0 {
            claimed.root.sync_entry(Path::new(name))?;
        }
        self.confirm(&file, name, term.as_deref())
    }

    /// An open file takes writes and syncs after its directory is deleted, so look it up again.
    fn confirm(&self, file: &File, name: &str, term: Option<&Term>) -> io::Result<()> {
        term.map_or(Ok(()), Term::confirm)?;
        is_at(file, &self.path.join(name))?;
        self.path.join(LABEL).metadata()?;
        self.undisturbed().map(drop)
    }
}

impl Backend for Directory {
    fn survey(&self) -> io::Result<Survey> {
        let resolved = mounts::resolve(&self.path)?;
        let nearest = resolved.ancestors().find(|path| path.exists()).unwrap_or(&resolved);
        progress::note();
        let is_foreign = |name: &io::Result<String>| {
            !name.as_ref().is_ok_and(|it| {
                it == LOST_AND_FOUND
                    || lease::is_part(it)
                    || (it == STAGING && self.has_only_staged())
            })
        };
        Ok(Survey {
            anchor: mounts::holder_of(&resolved)?.point.to_string_lossy().into_owned(),
            is_vacant: self.scan("")?.find(is_foreign).transpose()?.is_none(),
            write_error: (rustix::fs::access(nearest, Access::WRITE_OK | Access::EXEC_OK).err())
                .map(|error| error.to_string()),
            owner: (self.path.join(LABEL).metadata().ok())
                .map(|it| Owner { uid: it.uid(), gid: it.gid() }),
        })
    }

    fn fingerprint(&self) -> io::Result<u64> {
        Ok(folders::fingerprint(&self.path))
    }

    fn claim(&self, claim: Claim) -> io::Result<()> {
        self.release();
        let resolved = mounts::resolve(&self.path)?;
        let medium = Medium::of(&resolved)?;
        if medium.renumbers_files && claim != Claim::Read {
            return Err(io::Error::other(RENUMBERS));
        }
        if claim == Claim::Create {
            let owner = *self.owner.lock();
            root::create_durably(&resolved, 0o700, owner)?;
        }
        let root = Arc::new(Root::at(&resolved, &self.owner)?);
        lock::take(&root.file, &resolved)?;
        if claim == Claim::Create {
            root.give(&root.file);
        }
        let lease =
            self.claim_lease(&root, claim, self.is_shared.unwrap_or(medium.is_networked))?;
        let claimed = Claimed::new(root, lease, resolved, medium, Readers::new(self.reader_shares));
        *self.claimed.write() = Some(Arc::new(claimed));
        Ok(())
    }

    fn lease(&self) -> Option<Arc<Lease>> {
        self.claimed.read().as_ref()?.lease.clone()
    }

    fn medium(&self) -> Option<Medium> {
        self.claimed.read().as_ref().map(|claimed| claimed.medium())
    }

    fn set_owner(&self, owner: Option<Owner>) {
        let owner = owner.filter(|it| it.uid != 0 && rustix::process::geteuid().is_root());
        *self.owner.lock() = owner;
    }

    fn release(&self) {
        let claimed = self.claimed.write().take();
        // Closing would not unlock while a slow call still holds the descriptor.
        if let Some(claimed) = claimed {
            claimed.lease.iter().for_each(|lease| lease.give_up());
            let _ = claimed.root.file.unlock();
            claimed.covering.stop();
        }
    }

    fn check(&self) -> io::Result<Space> {
        let claimed = self.undisturbed()?;
        claimed.lease.iter().try_for_each(|lease| lease.check())?;
        let found = rustix::fs::fstatvfs(&claimed.root.file)?;
        Ok(Space {
            total_bytes: found.f_blocks.saturating_mul(found.f_frsize),
            free_bytes: found.f_bavail.saturating_mul(found.f_frsize),
            // Filesystems without a limit report no inodes at all.
            free_objects: if found.f_files == 0 { u64::MAX } else { found.f_favail },
            device: crate::wire::checksum(claimed.medium().filesystem.as_bytes()),
            is_read_only: found.f_flag.contains(rustix::fs::StatVfsMountFlags::RDONLY),
        })
    }

    fn read(&self, name: &str, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        if name == LABEL {
            return self.read_label(offset, length);
        }
        let claimed = self.claimed();
        if let Some(file) = claimed.as_ref().and_then(|claimed| claimed.readers.get(name)) {
            return readers::read(&file, offset, length);
        }
        let file = Arc::new(self.open_to_read(name)?);
        claimed.inspect(|claimed| claimed.readers.insert(name, Arc::clone(&file)));
        readers::read(&file, offset, length)
    }

    fn read_once(&self, name: &str, offset: u64, length: usize) -> io::Result<(Vec<u8>, usize)> {
        // Not every filesystem can, and a real error shows again in the ordinary read.
        // On a network, reads overlap their round trips instead.
        let is_local = self.claimed().is_some_and(|claimed| claimed.lease.is_none());
        readers::read_directly(
            &self.path.join(name),
            offset,
            length,
            is_local.then_some(&self.elevator),
        )
        .or_else(|_| Ok((self.read(name, offset, length)?, 0)))
    }

    fn read_now(&self, name: &str, offset: u64, buffer: &mut [u8]) -> Attempt {
        let file = self.claimed().and_then(|claimed| claimed.readers.get(name));
        file.map_or(Attempt::Declined, |file| readers::read_now(&file, offset, buffer))
    }

    fn read_log(&self, name: &str, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.read_current(name, offset, length)
    }

    fn prefetch(&self, name: &str, offset: u64, length: u64) {
        if let Some(file) = self.claimed().and_then(|claimed| claimed.readers.get(name)) {
            let length = NonZeroU64::new(length);
            let _ = rustix::fs::fadvise(&file, offset, length, rustix::fs::Advice::WillNeed);
        }
    }

    fn evict(&self, name: &str) {
        self.claimed().inspect(|claimed| claimed.readers.forget(name));
        self.claimed().filter(|_| name == LABEL).inspect(|claimed| claimed.label.forget());
        if let Ok(file) = self.open_to_read(name) {
            let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
        }
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.scan(folder)?.collect()
    }

    fn scan(&self, folder: &str) -> io::Result<Names> {
        // So a deletion shows either in the listing or as an event.
        self.claimed().inspect(|claimed| _ = claimed.watch.cover(Path::new(folder)));
        self.claimed().inspect(|claimed| claimed.forget_cached_listing(folder));
        match readers::names(&self.path.join(folder)).inspect(|_| progress::note()) {
            Ok(names) => Ok(names),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Box::new(std::iter::empty())),
            Err(error) => Err(error),
        }
    }

    fn put(&self, name: &str, parts: &[IoSlice<'_>]) -> io::Result<()> {
        let (claimed, length) = (self.undisturbed()?, writers::length(parts));
        self.replace(&claimed, name, parts).map_err(|error| claimed.explain(error, length))
    }

    fn create(&self, name: &str, parts: &[IoSlice<'_>]) -> io::Result<()> {
        let (claimed, length) = (self.undisturbed()?, writers::length(parts));
        self.add(&claimed, name, parts).map_err(|error| claimed.explain(error, length))
    }

    fn append(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let claimed = self.undisturbed()?;
        self.extend(&claimed, name, offset, bytes).map_err(|it| claimed.explain(it, bytes.len()))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let claimed = self.undisturbed()?;
        claimed.lease.iter().try_for_each(|lease| lease.allow_deletion())?;
        if name == LABEL {
            // The backend is being given up, and should be left vacant.
            let _ = self.remove(STAGING);
        }
        claimed.unlink(name)
    }
}

fn disturbed() -> io::Error {
    io::Error::new(ErrorKind::NotFound, "files in it were deleted or moved")
}

fn is_at(file: &File, path: &Path) -> io::Result<()> {
    let (held, found) = (file.metadata()?, path.metadata()?);
    progress::note();
    if (held.dev(), held.ino()) == (found.dev(), found.ino()) { Ok(()) } else { Err(disturbed()) }
}

fn write_durably(
    claimed: &Claimed,
    place: &mut Option<Place<'_>>,
    file: &File,
    parts: &[IoSlice<'_>],
) -> io::Result<()> {
    writers::fill(file, parts, claimed.allocates)?;
    if let Some(place) = place {
        place.end_writing();
        writers::await_write_back(file, writers::length(parts))?;
    }
    together(place, || file.sync_all())
}

fn together(
    place: &mut Option<Place<'_>>,
    sync: impl FnOnce() -> io::Result<()>,
) -> io::Result<()> {
    match place {
        Some(place) => place.sync(sync),
        None => sync(),
    }
    .inspect(|()| progress::note())
}

/// The kernel has these bytes as the mount's pages already.
fn drop_cached(file: &File) {
    let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
}
