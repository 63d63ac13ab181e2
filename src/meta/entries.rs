//! The names in all directories, each directory's in the order of their hashes.
//!
//! A name's hash is its position in a listing. That depends on nothing else, so a listing can go on
//! in another handle or another mount, whatever has been created or deleted meanwhile.

use itertools::Itertools;
use siphasher::sip::SipHasher13;

use super::estimate;
use super::table::Row;
use super::versions::{Version, Versioned, Versions};
use crate::ids::{Ino, SnapshotId};

/// As many as fit in the room that a pointer to more would take.
const SHORT_NAME_BYTES: usize = 22;

#[derive(Clone)]
enum Spelling {
    Short(u8, [u8; SHORT_NAME_BYTES]),
    Long(Box<[u8]>),
}

#[derive(Clone)]
pub struct Entry {
    /// Within the entry's first snapshot.
    directory: Ino,
    /// Within its last.
    target: Ino,
    pub position: u64,
    name: Spelling,
}

/// It has 62 bits, since offsets are signed, and `.` and `..` need some too.
fn position(name: &[u8]) -> u64 {
    SipHasher13::new().hash(name) >> 2
}

impl Entry {
    pub fn new(version: Version, name: &[u8], ino: Ino) -> Self {
        let mut short = [0; SHORT_NAME_BYTES];
        let spelling = match short.get_mut(..name.len()) {
            Some(start) => {
                start.copy_from_slice(name);
                Spelling::Short(name.len() as u8, short)
            }
            None => Spelling::Long(name.into()),
        };
        let (directory, target) = (version.ino().within(version.first()), ino.within(version.last));
        Self { directory, target, position: position(name), name: spelling }
    }

    pub fn directory(&self) -> Ino {
        self.directory.live()
    }

    pub fn ino(&self) -> Ino {
        self.target.live()
    }

    pub fn name(&self) -> &[u8] {
        match &self.name {
            Spelling::Short(length, bytes) => &bytes[..usize::from(*length)],
            Spelling::Long(bytes) => bytes,
        }
    }
}

impl Row for Entry {
    /// The directory, whether the entry is live, and its position.
    type Key = (Ino, bool, u64);

    fn key(&self) -> Self::Key {
        (self.directory(), self.target.is_live(), self.position)
    }
}

impl Versioned for Entry {
    fn version(&self) -> Version {
        Version::live(self.directory(), self.directory.snapshot()).ended_at(self.target.snapshot())
    }

    fn is_live((_, is_live, _): Self::Key) -> bool {
        is_live
    }

    fn record_bytes(&self) -> u64 {
        estimate::name(self.name()) + estimate::version(self.version())
    }
}

pub type Entries = Versions<Entry>;

impl Entries {
    /// A directory's entries at this position or later. It may be in a snapshot.
    pub fn listing(&self, directory: Ino, position: u64) -> impl Iterator<Item = &Entry> {
        self.between(directory, position, u64::MAX)
    }

    pub fn find(&self, directory: Ino, name: &[u8]) -> Option<&Entry> {
        let position = position(name);
        self.between(directory, position, position).find(|entry| entry.name() == name)
    }

    pub fn remove_live(&mut self, directory: Ino, name: &[u8]) -> Option<Entry> {
        self.remove((directory, true, position(name)), |entry| entry.name() == name)
    }

    fn between(&self, directory: Ino, first: u64, last: u64) -> impl Iterator<Item = &Entry> {
        let (ino, snapshot) = (directory.live(), directory.snapshot());
        let those = move |is_live| {
            self.from((ino, is_live, first))
                .take_while(move |entry| entry.key() <= (ino, is_live, last))
                .filter(move |entry| entry.version().is_in(snapshot))
        };
        let ended = (snapshot != SnapshotId::LIVE).then(|| those(false)).into_iter().flatten();
        those(true).merge_by(ended, |one, other| one.position <= other.position)
    }
}
