//! A lease in a directory, for filesystems whose `flock` does not reach other machines.
//!
//! A new holder brings a new file, and a renewal writes into the file in which it has just read its own
//! name. So a holder that has been replaced can never get its name back in.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use rustix::fs::{AtFlags, OFlags};

use super::readers;
use super::root::Root;
use crate::backend::lease::{CLOCK, Found, NAME, Slot, TEXT_BYTES, taken_over};
use crate::backend::{LABEL, MAX_LABEL_BYTES, progress};

/// NFS caches what it knows of a file for up to this long by default, and sshfs for 20 s.
pub const CACHE_TIME: Duration = Duration::from_secs(60);

pub struct LeaseFile {
    root: Arc<Root>,
    /// Opening empties the page cache, and a read of the file before must not fill it again.
    opening: Mutex<()>,
}

impl LeaseFile {
    pub fn new(root: Arc<Root>) -> Self {
        Self { root, opening: Mutex::default() }
    }

    fn open(&self, name: &str, flags: OFlags) -> io::Result<Option<File>> {
        match self.root.open(name.as_ref(), flags) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            opened => opened.map(Some),
        }
    }

    fn create(&self, name: &str, text: &str) -> io::Result<File> {
        let created = self.root.open(name.as_ref(), OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL);
        let file = created.map_err(|error| self.root.unless_full(error, 0))?;
        self.write(&file, text).inspect_err(|_| self.unlink(name)).map(|()| file)
    }

    fn write(&self, file: &File, text: &str) -> io::Result<()> {
        let written = file.write_all_at(text.as_bytes(), 0).and_then(|()| file.sync_data());
        progress::note();
        written.map_err(|error| self.root.unless_full(error, 0))
    }

    fn unlink(&self, name: &str) {
        let _ = rustix::fs::unlinkat(&self.root.file, name, AtFlags::empty());
        progress::note();
    }
}

fn text_of(file: &File) -> io::Result<String> {
    let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
    Ok(String::from_utf8_lossy(&readers::read_current(file, 0, TEXT_BYTES)?).into_owned())
}

pub fn unique(name: &str) -> io::Result<String> {
    Ok(format!("{name}-{:016x}", crate::ids::nonce()?))
}

impl Slot for LeaseFile {
    fn read(&self) -> io::Result<Option<Found>> {
        let _opening = self.opening.lock();
        let Some(file) = self.open(NAME, OFlags::RDONLY)? else { return Ok(None) };
        let (text, modified) = (text_of(&file)?, file.metadata()?.modified()?);
        let written_by = modified.checked_add(CACHE_TIME).unwrap_or(modified);
        Ok(Some(Found { text, written_by, e_tag: None }))
    }

    fn replace(&self, old: Option<&Found>, text: &str) -> io::Result<()> {
        let _opening = self.opening.lock();
        let Some(old) = old else {
            let is_taken = |error: &io::Error| error.kind() == ErrorKind::AlreadyExists;
            return self
                .create(NAME, text)
                .map(drop)
                .map_err(|it| if is_taken(&it) { taken_over() } else { it });
        };
        // Not deleted first: its holder would take that for the loss of the backend.
        let (staged, root) = (unique(NAME)?, &self.root.file);
        self.create(&staged, text)?;
        // Of two who race, the later would otherwise take it from the winner.
        if self
            .open(NAME, OFlags::RDONLY)?
            .is_none_or(|now| !text_of(&now).is_ok_and(|it| it == old.text))
        {
            self.unlink(&staged);
            return Err(taken_over());
        }
        Ok(rustix::fs::renameat(root, &staged, root, NAME).inspect_err(|_| self.unlink(&staged))?)
    }

    fn renew(&self, own: &Found, text: &str) -> io::Result<()> {
        let _opening = self.opening.lock();
        let file = self.open(NAME, OFlags::RDWR)?.ok_or(ErrorKind::NotFound)?;
        if text_of(&file)? == own.text { self.write(&file, text) } else { Err(taken_over()) }
    }

    fn delete(&self) -> io::Result<()> {
        Ok(rustix::fs::unlinkat(&self.root.file, NAME, AtFlags::empty())?)
    }

    fn server_time(&self) -> io::Result<SystemTime> {
        // A new name, of which nothing can be cached.
        let name = unique(CLOCK)?;
        let time = self.create(&name, "now")?.metadata().and_then(|found| found.modified());
        self.unlink(&name);
        time
    }

    fn label(&self) -> io::Result<Vec<u8>> {
        let file = self.open(LABEL, OFlags::RDONLY)?;
        file.map_or(Ok(Vec::new()), |file| readers::read_current(&file, 0, MAX_LABEL_BYTES))
    }
}
