//! The open directory of a backend, through which all that is written there goes.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{AtFlags, Mode, OFlags, StatVfs};
use rustix::io::Errno;

use crate::backend::{Owner, progress};

/// Other writes that have failed at the same moment give their room back.
const SLACK_BYTES: u64 = 16 << 20;

pub struct Root {
    pub file: File,
    /// Whom root gives new files to, so that its mount locks nobody out.
    owner: Arc<Mutex<Option<Owner>>>,
}

impl Root {
    pub fn at(path: &Path, owner: &Arc<Mutex<Option<Owner>>>) -> io::Result<Self> {
        let file = rustix::fs::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        progress::note();
        Ok(Self { file: file.into(), owner: Arc::clone(owner) })
    }

    /// Calls `act` with the folder that holds `name`, and its last part. No symlink is followed on the way,
    /// or whoever serves one backend could have files written or deleted on another.
    fn within<T>(
        &self,
        name: &Path,
        act: impl FnOnce(BorrowedFd<'_>, &Path) -> rustix::io::Result<T>,
    ) -> rustix::io::Result<T> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let mut folder: Option<OwnedFd> = None;
        for part in folder_of(name) {
            let outer = folder.as_ref().map_or(self.file.as_fd(), AsFd::as_fd);
            folder = Some(rustix::fs::openat(outer, part, flags, Mode::empty())?);
        }
        let last = name.file_name().map_or(Path::new("."), Path::new);
        act(folder.as_ref().map_or(self.file.as_fd(), AsFd::as_fd), last)
    }

    pub fn unlink(&self, name: &Path, flags: AtFlags) -> rustix::io::Result<()> {
        self.within(name, |folder, last| rustix::fs::unlinkat(folder, last, flags))
    }

    pub fn rename(&self, old: &Path, new: &Path) -> rustix::io::Result<()> {
        self.within(old, |from, old| {
            self.within(new, |to, new| rustix::fs::renameat(from, old, to, new))
        })
    }

    pub fn open(&self, name: &Path, flags: OFlags) -> io::Result<File> {
        let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let opened = self.within(name, |folder, last| {
            rustix::fs::openat(folder, last, flags, Mode::RUSR | Mode::WUSR)
        });
        progress::note();
        let file = opened.map_err(explain)?.into();
        if flags.contains(OFlags::CREATE) {
            self.give(&file);
        }
        Ok(file)
    }

    /// Makes the entry of `name` durable.
    pub fn sync_entry(&self, name: &Path) -> io::Result<()> {
        self.open(folder_of(name), OFlags::DIRECTORY)?.sync_all().inspect(|()| progress::note())
    }

    pub fn make_folder(&self, folder: &Path) -> io::Result<()> {
        match self.within(folder, |outer, last| rustix::fs::mkdirat(outer, last, Mode::RWXU)) {
            Ok(()) => self.give(&self.open(folder, OFlags::DIRECTORY)?),
            Err(Errno::EXIST) => {}
            Err(error) => return Err(explain(error)),
        }
        self.sync_entry(folder)
    }

    /// SFTP has no word for a full disk, so sshfs gives a vague error. `length` is what was written.
    pub fn unless_full(&self, error: io::Error, length: usize) -> io::Error {
        let is_full = |it: StatVfs| {
            it.f_bavail.saturating_mul(it.f_frsize) < length as u64 + SLACK_BYTES
                || (it.f_files > 0 && it.f_favail == 0)
        };
        let is_vague = matches!(error.raw_os_error(), Some(libc::EIO | libc::EPERM));
        if is_vague && rustix::fs::fstatvfs(&self.file).is_ok_and(is_full) {
            Errno::NOSPC.into()
        } else {
            error
        }
    }

    pub fn give(&self, file: &File) {
        let owner = *self.owner.lock();
        give(file, owner);
    }
}

fn explain(error: Errno) -> io::Error {
    let text =
        "a file or a symlink is in the place of one of its folders; to move one, use a bind mount";
    if error == Errno::NOTDIR { io::Error::new(error.kind(), text) } else { error.into() }
}

pub fn folder_of(name: &Path) -> &Path {
    name.parent().unwrap_or(Path::new(""))
}

pub fn create_durably(path: &Path, mode: u32, owner: Option<Owner>) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.exists()) else { return Ok(()) };
    create_durably(parent, 0o755, owner)?;
    fs::DirBuilder::new().recursive(true).mode(mode).create(path)?;
    give(&File::open(path)?, owner);
    File::open(parent)?.sync_all()
}

/// Some filesystems have no owners, and the file is of use all the same.
fn give(file: &File, owner: Option<Owner>) {
    if let Some(Owner { uid, gid }) = owner {
        let _ = std::os::unix::fs::fchown(file, Some(uid), Some(gid));
    }
}
