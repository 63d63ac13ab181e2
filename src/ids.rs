//! The identifiers that are stored on the backends. None is ever reused within a pool.

use std::{fmt, io};

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PoolId(pub u64);

impl PoolId {
    /// Each pool keeps to a folder of its own, so that a backend which has lost its label can
    /// never have another pool's objects overwritten or swept.
    pub fn qualify(self, name: &str) -> String {
        format!("{self}/{name}")
    }
}

impl fmt::Display for PoolId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}", self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BackendId(pub u16);

impl BackendId {
    /// In the label of a spare. It is never given to a member.
    pub const SPARE: Self = Self(u16::MAX);

    /// Short enough to type, and unlike a path or another pool's backend.
    pub fn text(self, pool: PoolId) -> String {
        format!("b{}-{:04x}", self.0, pool.0 >> 48)
    }

    pub fn is_text(word: &str) -> bool {
        let parts = word.strip_prefix('b').and_then(|rest| rest.split_once('-'));
        parts.is_some_and(|(id, pool)| {
            id.parse::<u16>().is_ok() && pool.len() == 4 && u16::from_str_radix(pool, 16).is_ok()
        })
    }
}

/// The epoch's number in the high 32 bits and a counter in the low, so no crash repeats one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct StripeId(pub u64);

impl StripeId {
    pub const FIRST: Self = Self(0);

    pub fn following(self) -> Option<Self> {
        self.0.checked_add(1).map(Self)
    }
}

/// Names one local group of a stripe. A new stripe counts from 0; later groups take their numbers
/// from the same sequence as stripes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct GroupId(pub u64);

/// The rest of an inode number is the id of its snapshot, or 0.
const LIVE_INO_BITS: u32 = 42;

/// They count up in the order in which snapshots are taken.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct SnapshotId(pub u32);

impl SnapshotId {
    pub const FIRST: Self = Self(1);
    /// No snapshot gets it, so that there is always a next era.
    pub const MAX: Self = Self(u32::MAX >> (LIVE_INO_BITS - 32));
    /// The live tree, which comes after all of them.
    pub const LIVE: Self = Self(u32::MAX);

    pub fn following(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// A file has another in each snapshot, or programs would take it for the live one.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Ino(pub u64);

impl Ino {
    pub const ROOT: Self = Self(1);
    /// The directory that holds them.
    pub const SNAPSHOTS: Self = Self(1 << LIVE_INO_BITS);

    pub fn is_live(self) -> bool {
        self < Self::SNAPSHOTS
    }

    pub fn snapshot(self) -> SnapshotId {
        if self.is_live() { SnapshotId::LIVE } else { SnapshotId((self.0 >> LIVE_INO_BITS) as u32) }
    }

    pub fn live(self) -> Self {
        Self(self.0 % Self::SNAPSHOTS.0)
    }

    pub fn within(self, snapshot: SnapshotId) -> Self {
        match snapshot {
            SnapshotId::LIVE => self.live(),
            SnapshotId(id) => Self(u64::from(id) << LIVE_INO_BITS | self.live().0),
        }
    }
}

/// Whether `text` is a nonce or an id of 64 bits, as names have them.
pub fn is_full_hex(text: &str) -> bool {
    text.len() == 16 && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

/// A number that nobody else has drawn.
pub fn nonce() -> io::Result<u64> {
    getrandom::u64().map_err(|error| io::Error::other(format!("no random numbers: {error}")))
}
