//! The names in a directory, in the order of their hashes.
//!
//! A name's hash is its position in a listing. That depends on nothing else, so a listing can go on
//! in another handle or another mount, whatever has been created or deleted meanwhile.

use std::collections::BTreeMap;

use siphasher::sip::SipHasher13;

use super::Name;
use crate::ids::Ino;

#[derive(Clone, Debug, Default)]
pub struct Entries(BTreeMap<(u64, Name), Ino>);

/// It has 62 bits, since offsets are signed, and `.` and `..` need some too.
fn position(name: &[u8]) -> u64 {
    SipHasher13::new().hash(name) >> 2
}

impl Entries {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, name: &[u8]) -> Option<Ino> {
        let position = position(name);
        let mut alike = self.from(position).take_while(|(own, ..)| *own == position);
        alike.find(|(_, own, _)| ***own == *name).map(|(.., ino)| ino)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Name, Ino)> {
        self.0.iter().map(|((_, name), &ino)| (name, ino))
    }

    /// The entries at this position or later, each with its own.
    pub fn from(&self, position: u64) -> impl Iterator<Item = (u64, &Name, Ino)> {
        self.0.range((position, Name::default())..).map(|((at, name), &ino)| (*at, name, ino))
    }

    /// False if the name is taken.
    pub(super) fn insert(&mut self, name: &Name, ino: Ino) -> bool {
        let count = self.0.len();
        self.0.entry((position(name), name.clone())).or_insert(ino);
        self.0.len() > count
    }

    pub(super) fn remove(&mut self, name: &Name) {
        self.0.remove(&(position(name), name.clone()));
    }
}
