//! The directory that is extracted into, reached only through descriptors.
//!
//! What an earlier run has rescued belongs to its users, who can put a link in its place at any
//! moment. So no link is followed, and attributes are set on what is open, not on a name.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata};
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use rustix::fs::{AtFlags, Mode, OFlags};
use rustix::io::Errno;

pub struct Destination {
    root: Rc<File>,
    path: PathBuf,
    /// Who may have put anything here: root, this user, and the owner of the whole.
    trusted: [u32; 3],
    /// The owner of each directory when it was entered. A swap for another user's shows in that.
    owners: HashMap<PathBuf, u32>,
    /// Files come sorted, so the next is likely to be in the same folder.
    latest: (PathBuf, Rc<File>),
}

/// A name in a folder that is open.
pub struct Spot {
    pub folder: Rc<File>,
    pub name: OsString,
    /// For messages only.
    pub shown: PathBuf,
}

impl Destination {
    pub fn create(path: &Path) -> io::Result<Self> {
        std::fs::create_dir_all(path)?;
        let root = Rc::new(File::open(path)?);
        let trusted = [0, rustix::process::geteuid().as_raw(), root.metadata()?.uid()];
        let latest = (PathBuf::new(), Rc::clone(&root));
        Ok(Self { root, path: path.to_owned(), trusted, owners: HashMap::new(), latest })
    }

    /// Whether a run could have made this for a file of user `uid`.
    pub fn could_be_ours(&self, found: &Metadata, uid: u32) -> bool {
        found.uid() == uid || self.trusted.contains(&found.uid())
    }

    /// Makes the directory of user `uid`, or accepts one that an earlier run has made.
    pub fn enter(&mut self, relative: &Path, uid: u32) -> io::Result<()> {
        let spot = self.spot(relative)?;
        match rustix::fs::mkdirat(&spot.folder, &spot.name, Mode::RWXU) {
            Ok(()) | Err(Errno::EXIST) => {}
            Err(error) => return Err(error.into()),
        }
        let found = spot.open(OFlags::PATH | OFlags::DIRECTORY)?.metadata()?;
        if !self.could_be_ours(&found, uid) {
            return Err(io::Error::other(format!(
                "user {} owns the directory there, so it was left alone",
                found.uid()
            )));
        }
        self.owners.insert(relative.to_owned(), found.uid());
        Ok(())
    }

    /// One that has been entered.
    pub fn directory(&self, relative: &Path) -> io::Result<Rc<File>> {
        let (mut folder, mut walked) = (Rc::clone(&self.root), PathBuf::new());
        for name in relative {
            walked.push(name);
            folder = Rc::new(open(&folder, name, OFlags::PATH | OFlags::DIRECTORY)?);
            if self.owners.get(&walked) != Some(&folder.metadata()?.uid()) {
                return Err(io::Error::other("a directory on its way was replaced meanwhile"));
            }
        }
        Ok(folder)
    }

    pub fn spot(&mut self, relative: &Path) -> io::Result<Spot> {
        let (above, name) = relative.parent().zip(relative.file_name()).ok_or(Errno::INVAL)?;
        if self.latest.0 != above {
            self.latest = (above.to_owned(), self.directory(above)?);
        }
        Ok(Spot {
            folder: Rc::clone(&self.latest.1),
            name: name.into(),
            shown: self.path.join(relative),
        })
    }

    pub fn sync(&self) -> io::Result<()> {
        Ok(rustix::fs::syncfs(&self.root)?)
    }
}

impl Spot {
    pub fn beside(&self, name: impl Into<OsString>) -> Self {
        let name = name.into();
        Self { folder: Rc::clone(&self.folder), shown: self.shown.with_file_name(&name), name }
    }

    pub fn open(&self, flags: OFlags) -> io::Result<File> {
        open(&self.folder, &self.name, flags)
    }

    /// Of a link itself.
    pub fn metadata(&self) -> io::Result<Metadata> {
        self.open(OFlags::PATH)?.metadata()
    }

    pub fn remove(&self) {
        let _ = rustix::fs::unlinkat(&self.folder, &self.name, AtFlags::empty());
    }

    pub fn rename(&self, to: &Self) -> io::Result<()> {
        Ok(rustix::fs::renameat(&self.folder, &self.name, &to.folder, &to.name)?)
    }

    pub fn link(&self, to: &Self) -> io::Result<()> {
        Ok(rustix::fs::linkat(&self.folder, &self.name, &to.folder, &to.name, AtFlags::empty())?)
    }
}

fn open(folder: &File, name: &OsStr, flags: OFlags) -> io::Result<File> {
    let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(rustix::fs::openat(folder, name, flags, Mode::RUSR | Mode::WUSR)?.into())
}

/// A path that leads to exactly what is open, even if that is a link. Few calls take a descriptor
/// of a link or a device.
pub fn path_of(open: &impl AsFd) -> PathBuf {
    format!("/proc/thread-self/fd/{}", open.as_fd().as_raw_fd()).into()
}
