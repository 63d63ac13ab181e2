//! One file, directory, symbolic link or special file.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::Entries;
use super::extents::Extents;
use super::parents::Parents;

pub const MAX_FILE_BYTES: u64 = i64::MAX as u64;

/// Names, link targets and attribute values are bytes, not text.
pub type Name = Box<[u8]>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[repr(C, packed(4))]
pub struct Timestamp {
    pub seconds: i64,
    pub nanoseconds: u32,
}

impl Timestamp {
    pub fn now() -> Self {
        Self::wall_clock().into()
    }

    pub fn wall_clock() -> SystemTime {
        #[cfg(test)]
        return SystemTime::now() + crate::testing::CLOCK_LEAD.get();
        #[cfg(not(test))]
        SystemTime::now()
    }

    pub fn seconds_since(self, earlier: Self) -> f64 {
        let nanoseconds = f64::from(self.nanoseconds) - f64::from(earlier.nanoseconds);
        self.seconds.saturating_sub(earlier.seconds) as f64 + nanoseconds / 1e9
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let nanoseconds = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self {
            seconds: nanoseconds.div_euclid(1_000_000_000) as i64,
            nanoseconds: nanoseconds.rem_euclid(1_000_000_000) as u32,
        }
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        let seconds = Duration::from_secs(time.seconds.unsigned_abs());
        let whole = match time.seconds {
            0.. => UNIX_EPOCH.checked_add(seconds),
            _ => UNIX_EPOCH.checked_sub(seconds),
        };
        let fraction = Duration::from_nanos(time.nanoseconds.into());
        whole.and_then(|whole| whole.checked_add(fraction)).unwrap_or(UNIX_EPOCH)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    /// The low twelve bits of the mode.
    pub permissions: u16,
    pub uid: u32,
    pub gid: u32,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
}

/// What an inode is, with all of it that never changes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    File,
    Directory,
    Symlink(#[serde(with = "serde_bytes")] Name),
    Fifo,
    Socket,
    CharacterDevice(u32),
    BlockDevice(u32),
}

#[derive(Clone, Debug)]
pub enum Body {
    File { size: u64, extents: Extents },
    Directory { entries: Entries, subdirectories: u32 },
    Other(Kind),
}

#[derive(Clone, Debug)]
pub struct Inode {
    pub attributes: Attributes,
    pub body: Body,
    pub parents: Parents,
    /// A list, because there are few and most inodes have none.
    pub xattrs: Box<[(Name, Name)]>,
}

impl Inode {
    pub(super) fn new(kind: Kind, attributes: Attributes) -> Self {
        let body = match kind {
            Kind::File => Body::File { size: 0, extents: Extents::default() },
            Kind::Directory => Body::Directory { entries: Entries::default(), subdirectories: 0 },
            other => Body::Other(other),
        };
        Self { attributes, body, parents: Parents::None, xattrs: Box::default() }
    }

    pub fn kind(&self) -> Kind {
        match &self.body {
            Body::File { .. } => Kind::File,
            Body::Directory { .. } => Kind::Directory,
            Body::Other(kind) => kind.clone(),
        }
    }

    pub fn entries(&self) -> Option<&Entries> {
        if let Body::Directory { entries, .. } = &self.body { Some(entries) } else { None }
    }

    pub fn is_directory(&self) -> bool {
        self.entries().is_some()
    }

    /// Empty for anything but a file.
    pub fn extents(&self) -> &Extents {
        static NONE: Extents = Extents::Empty;
        if let Body::File { extents, .. } = &self.body { extents } else { &NONE }
    }

    pub fn size(&self) -> u64 {
        match &self.body {
            Body::File { size, .. } => *size,
            Body::Directory { .. } => 4096,
            Body::Other(Kind::Symlink(target)) => target.len() as u64,
            Body::Other(_) => 0,
        }
    }

    pub fn xattr(&self, name: &[u8]) -> Option<&[u8]> {
        self.xattrs.iter().find(|(own, _)| **own == *name).map(|(_, value)| &**value)
    }

    pub(super) fn set_xattr(&mut self, name: &Name, value: Option<&Name>) {
        let mut xattrs = std::mem::take(&mut self.xattrs).into_vec();
        xattrs.retain(|(own, _)| own != name);
        xattrs.extend(value.map(|value| (name.clone(), value.clone())));
        self.xattrs = xattrs.into();
    }
}
