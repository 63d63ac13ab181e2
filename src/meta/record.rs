//! The changes that journals and checkpoints are made of. The order of variants and fields is the
//! format. One file operation is several records, and a commit holds whole operations.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Attributes, Extent, Kind, Name, Place, Timestamp};
use crate::ids::{Ino, StripeId};
use crate::layout::Stripe;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Record {
    /// No inode will get a lower number. Checkpoints start with it.
    NextIno(Ino),
    Create {
        ino: Ino,
        kind: Kind,
        attributes: Attributes,
    },
    /// Frees an inode that has no names.
    Evict(Ino),
    Link {
        directory: Ino,
        #[serde(with = "serde_bytes")]
        name: Name,
        ino: Ino,
    },
    Unlink {
        directory: Ino,
        #[serde(with = "serde_bytes")]
        name: Name,
    },
    SetAttributes {
        ino: Ino,
        attributes: Attributes,
    },
    /// Sets the change time, and the modification time too if `modified`.
    Touch {
        ino: Ino,
        time: Timestamp,
        modified: bool,
    },
    SetXattr {
        ino: Ino,
        #[serde(with = "serde_bytes")]
        name: Name,
        #[serde(with = "serde_bytes")]
        value: Option<Name>,
    },
    Resize {
        ino: Ino,
        size: u64,
    },
    /// Points a range of a file at a place, and grows the file to hold it.
    Map {
        ino: Ino,
        extent: Extent,
    },
    Punch {
        ino: Ino,
        offset: u64,
        length: u64,
    },
    /// The bytes of `from` have been copied to `to`. Repoints only what still points at `from`,
    /// so it gives the same result before or after any later write, truncation or deletion.
    Move {
        ino: Ino,
        from: Extent,
        to: Place,
    },
    /// The bytes at a buffer address, which were written at `offset` of a file.
    Data {
        ino: Ino,
        offset: u64,
        address: u64,
        bytes: Bytes,
    },
    /// Adds a stripe, or replaces its description.
    Stripe(Arc<Stripe>),
    /// Frees a stripe that no extent points at.
    DropStripe(StripeId),
    /// How much a file had been used as of `time`.
    Heat {
        ino: Ino,
        uses: f32,
        time: Timestamp,
    },
    /// The class that heat has earned a file: 0 for cold, 1 for warm, 2 for hot.
    Promote {
        ino: Ino,
        level: u8,
    },
    Scrub(ScrubMark),
}

/// How far scrubbing has come.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ScrubMark {
    /// Where the pass that is under way goes on.
    pub next: Option<StripeId>,
    /// When the last whole pass ended.
    pub finished: Option<Timestamp>,
    /// Stripes with data that was past mending.
    pub suspects: Vec<StripeId>,
}

impl Record {
    /// Whether it leaves all names, attributes and bytes as they are.
    pub fn is_upkeep(&self) -> bool {
        use Record::{DropStripe, Evict, Heat, Move, Promote, Scrub, Stripe};
        matches!(
            self,
            Stripe(_)
                | Move { .. }
                | DropStripe(_)
                | Evict(_)
                | Heat { .. }
                | Promote { .. }
                | Scrub(_)
        )
    }

    /// The length of the names, values and data in it.
    pub fn variable_bytes(&self) -> usize {
        match self {
            Self::Create { kind: Kind::Symlink(name), .. }
            | Self::Link { name, .. }
            | Self::Unlink { name, .. } => name.len(),
            Self::SetXattr { name, value, .. } => {
                name.len() + value.as_ref().map_or(0, |v| v.len())
            }
            Self::Data { bytes, .. } => bytes.len(),
            _ => 0,
        }
    }
}
