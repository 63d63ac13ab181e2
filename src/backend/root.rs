//! The open directory of a backend, through which all that is written there goes.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use super::Owner;

pub struct Root {
    pub file: File,
    /// Whom root gives new files to, so that its mount locks nobody out.
    owner: Arc<Mutex<Option<Owner>>>,
}

impl Root {
    pub fn at(path: &Path, owner: &Arc<Mutex<Option<Owner>>>) -> io::Result<Self> {
        let file = rustix::fs::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        Ok(Self { file: file.into(), owner: Arc::clone(owner) })
    }

    pub fn open(&self, name: &Path, flags: OFlags) -> io::Result<File> {
        let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let file = rustix::fs::openat(&self.file, name, flags, Mode::RUSR | Mode::WUSR)?.into();
        if flags.contains(OFlags::CREATE) {
            self.give(&file);
        }
        Ok(file)
    }

    /// Makes the entry of `name` durable.
    pub fn sync_entry(&self, name: &Path) -> io::Result<()> {
        self.open(&Path::new(".").join(folder_of(name)), OFlags::DIRECTORY)?.sync_all()
    }

    pub fn make_folder(&self, folder: &Path) -> io::Result<()> {
        match rustix::fs::mkdirat(&self.file, folder, Mode::RWXU) {
            Ok(()) => self.give(&self.open(folder, OFlags::DIRECTORY)?),
            Err(Errno::EXIST) => {}
            Err(error) => return Err(error.into()),
        }
        self.sync_entry(folder)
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
