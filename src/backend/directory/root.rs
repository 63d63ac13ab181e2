//! The open directory of a backend, through which all that is written there goes.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags, StatVfs};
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

    pub fn open(&self, name: &Path, flags: OFlags) -> io::Result<File> {
        let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let opened = rustix::fs::openat(&self.file, name, flags, Mode::RUSR | Mode::WUSR);
        progress::note();
        let file = opened?.into();
        if flags.contains(OFlags::CREATE) {
            self.give(&file);
        }
        Ok(file)
    }

    /// Makes the entry of `name` durable.
    pub fn sync_entry(&self, name: &Path) -> io::Result<()> {
        self.open(&Path::new(".").join(folder_of(name)), OFlags::DIRECTORY)?
            .sync_all()
            .inspect(|()| progress::note())
    }

    pub fn make_folder(&self, folder: &Path) -> io::Result<()> {
        match rustix::fs::mkdirat(&self.file, folder, Mode::RWXU) {
            Ok(()) => self.give(&self.open(folder, OFlags::DIRECTORY)?),
            Err(Errno::EXIST) => {}
            Err(error) => return Err(error.into()),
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
