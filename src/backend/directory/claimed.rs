//! What a process keeps of a directory while it has the lock.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use rustix::fs::{AtFlags, OFlags, StatxFlags};
use rustix::io::Errno;

use super::label::KnownLabel;
use super::lease_file::{self, CACHE_TIME};
use super::logs::Logs;
use super::readers::Readers;
use super::root::{Root, folder_of};
use super::watch::{Covering, Watch};
use super::{folders, lock, writers};
use crate::backend::lease::{self, Lease, Term};
use crate::backend::{Medium, progress};

/// Where `put` writes an object before it gives it its name.
pub const STAGING: &str = "tmp";
pub const STAGED_SUFFIX: &str = ".udlrcfs";

pub struct Claimed {
    /// Holds the lock.
    pub root: Arc<Root>,
    pub lease: Option<Arc<Lease>>,
    resolved: PathBuf,
    medium: Mutex<Medium>,
    pub watch: Arc<Watch>,
    pub covering: Covering,
    pub readers: Readers,
    pub label: KnownLabel,
    pub logs: Logs,
    /// Whether a file gets its place on the disk before it is written.
    pub allocates: bool,
    staged_count: AtomicU64,
    /// The folders whose entries are known to be durable.
    folders: Mutex<Vec<PathBuf>>,
}

impl Claimed {
    /// `root` is locked already.
    pub fn new(
        root: Arc<Root>,
        lease: Option<Arc<Lease>>,
        resolved: PathBuf,
        medium: Medium,
        readers: Readers,
    ) -> Self {
        let is_open_to_others = lock::is_open_to_others(&root.file);
        let watch = Arc::new(Watch::start(&resolved));
        let covering = Covering::start(&watch, folders::all(&resolved).map(|(folder, _)| folder));
        let (staged_count, folders) = Default::default();
        let allocates = writers::gains_by_allocating(&root.file);
        Self {
            allocates,
            logs: Logs::new(allocates && lease.is_none()),
            root,
            lease,
            resolved,
            medium: Mutex::new(Medium { is_open_to_others, ..medium }),
            watch,
            covering,
            readers,
            label: KnownLabel::default(),
            staged_count,
            folders,
        }
    }

    pub fn allow_write(&self) -> io::Result<Option<Arc<Term>>> {
        self.lease.as_ref().map(|lease| lease.allow_write()).transpose()
    }

    pub fn explain(&self, error: io::Error, length: usize) -> io::Error {
        if self.lease.is_some() { self.root.unless_full(error, length) } else { error }
    }

    /// sshfs may list a folder as it was before the last writer came, until this machine changes it.
    pub fn forget_cached_listing(&self, folder: &str) {
        if self.lease.as_ref().and_then(|lease| lease.age()).is_some_and(|age| age < CACHE_TIME)
            && let Ok(name) = lease_file::unique(lease::CLOCK)
        {
            let name = Path::new(folder).join(name);
            let _ = self.root.open(&name, OFlags::WRONLY | OFlags::CREATE);
            let _ = self.root.unlink(&name, AtFlags::empty());
            progress::note();
        }
    }

    pub fn medium(&self) -> Medium {
        self.medium.lock().clone()
    }

    /// A directory is ours to change once we have labelled it.
    pub fn shut_others_out(&self, label: &File) {
        let is_done = lock::shut_others_out(&self.root.file, label);
        let is_open = lock::is_open_to_others(&self.root.file);
        let mut medium = self.medium.lock();
        medium.ignores_modes |= is_done && is_open;
        medium.is_open_to_others = is_open;
    }

    pub fn ensure_folder(&self, folder: &Path) -> io::Result<()> {
        if folder.as_os_str().is_empty() || self.folders.lock().iter().any(|known| known == folder)
        {
            return Ok(());
        }
        self.ensure_folder(folder_of(folder))?;
        self.root.make_folder(folder)?;
        if folder != Path::new(STAGING) {
            self.watch.cover(folder);
        }
        self.folders.lock().push(folder.to_owned());
        Ok(())
    }

    /// Deletes a file or an empty folder, if it is there.
    pub fn unlink(&self, name: &str) -> io::Result<()> {
        self.readers.forget(name);
        self.logs.forget(name);
        let unlink = || match self.root.unlink(Path::new(name), AtFlags::empty()) {
            Err(Errno::ISDIR) => self.root.unlink(Path::new(name), AtFlags::REMOVEDIR),
            outcome => outcome,
        };
        match self.watch.expecting(Path::new(name), unlink) {
            Ok(()) | Err(Errno::NOENT) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// For filesystems that are not known to. It explains a write that could not be confirmed.
    pub fn renumbers_renamed_files(&self) -> bool {
        let trial = || {
            let ((old, file), root) = (self.stage()?, &self.root.file);
            let new = old.with_extension(format!("new{STAGED_SUFFIX}"));
            let before = file.metadata()?.ino();
            drop(file);
            self.root.rename(&old, &new)?;
            let found = rustix::fs::statx(root, &new, AtFlags::STATX_FORCE_SYNC, StatxFlags::INO);
            let _ = self.root.unlink(&new, AtFlags::empty());
            io::Result::Ok(found?.stx_ino != before)
        };
        trial().unwrap_or(false)
    }

    /// A new file in staging. The first call clears what an earlier process left there.
    pub fn stage(&self) -> io::Result<(PathBuf, File)> {
        self.ensure_folder(Path::new(STAGING))?;
        let count = self.staged_count.fetch_add(1, Ordering::Relaxed);
        let name = Path::new(STAGING).join(format!("{:016x}{STAGED_SUFFIX}", crate::ids::nonce()?));
        // The first write after a claim is always the label, and nothing runs beside it.
        if count == 0 {
            self.forget_cached_listing(STAGING);
            let entries = fs::read_dir(self.resolved.join(STAGING))?.flatten();
            let names = entries.filter_map(|entry| entry.file_name().into_string().ok());
            for left in names.filter(|name| name.ends_with(STAGED_SUFFIX)) {
                let left = Path::new(STAGING).join(left);
                let _ = self.root.unlink(&left, AtFlags::empty());
            }
        }
        let create = || self.root.open(&name, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL);
        let file = match create() {
            // The folder is mostly empty, so a cleaner may have taken it. A deleted backend stays so.
            Err(error) if error.kind() == ErrorKind::NotFound && !self.watch.is_disturbed() => {
                self.root.make_folder(Path::new(STAGING)).and_then(|()| create())?
            }
            outcome => outcome?,
        };
        Ok((name, file))
    }
}
