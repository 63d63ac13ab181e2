//! The changes that journals and checkpoints are made of. The order of variants and fields is the
//! format. One file operation is several records, and a commit holds whole operations.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Attributes, Body, Era, Extent, Kind, Name, Place, Snapshot, Timestamp};
use crate::crypto::KeyRing;
use crate::error::Error;
use crate::ids::{Ino, SnapshotId, StripeId};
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
    /// An inode of a snapshot stands for the extents whose last snapshot that is.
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
    /// Adds a stripe, or replaces its description. [`Record::of_stripe`] chooses the variant.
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
    /// Takes a snapshot, which begins the next era.
    Snapshot(Arc<Snapshot>),
    DropSnapshot(SnapshotId),
    /// In a checkpoint: the era of the inodes, names and extents that follow.
    Era(Era),
    /// In a checkpoint: what only snapshots have.
    Ended(Box<Ended>),
    /// Like `Stripe`, for one that is compressed or encrypted.
    TransformedStripe(#[serde(with = "with_transform")] Arc<Stripe>),
    /// Replaces the key slots. It comes before any stripe.
    Keys(Box<KeyRing>),
    /// Promises room for the holes in a range, until they are written, punched or cut off.
    Preallocate {
        ino: Ino,
        offset: u64,
        length: u64,
    },
}

mod with_transform {
    use super::{Arc, Deserialize, Serialize, Stripe};

    pub fn serialize<S: serde::Serializer>(stripe: &Stripe, output: S) -> Result<S::Ok, S::Error> {
        (stripe, &stripe.transform).serialize(output)
    }

    pub fn deserialize<'de, D: serde::Deserializer<'de>>(
        input: D,
    ) -> Result<Arc<Stripe>, D::Error> {
        let (stripe, transform) = Deserialize::deserialize(input)?;
        Ok(Arc::new(Stripe { transform, ..stripe }))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ended {
    pub ino: Ino,
    pub first: SnapshotId,
    pub last: SnapshotId,
    pub part: Part,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Part {
    Inode {
        kind: Kind,
        attributes: Attributes,
        body: Body,
        parent: Option<Ino>,
        name_count: u32,
    },
    /// Of the inode with the same last snapshot, which comes before it.
    Xattr {
        #[serde(with = "serde_bytes")]
        name: Name,
        #[serde(with = "serde_bytes")]
        value: Name,
    },
    Entry {
        #[serde(with = "serde_bytes")]
        name: Name,
        ino: Ino,
    },
    Extent(Extent),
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
    pub fn of_stripe(stripe: Arc<Stripe>) -> Self {
        if stripe.transform.is_identity() {
            Self::Stripe(stripe)
        } else {
            Self::TransformedStripe(stripe)
        }
    }

    pub(super) fn stripe(&self) -> Option<&Stripe> {
        match self {
            Self::Stripe(stripe) | Self::TransformedStripe(stripe) => Some(stripe),
            _ => None,
        }
    }

    /// Whether it leaves all names, attributes and bytes as they are.
    pub fn is_upkeep(&self) -> bool {
        use Record::{DropStripe, Evict, Heat, Move, Promote, Scrub};
        self.stripe().is_some()
            || matches!(
                self,
                Move { .. } | DropStripe(_) | Evict(_) | Heat { .. } | Promote { .. } | Scrub(_)
            )
    }

    pub(super) fn misfit(&self) -> Error {
        let shown: String = format!("{self:?}").chars().take(200).collect();
        Error::Failed(format!("a metadata record does not fit the tree: {shown}"))
    }

    /// Whether a snapshot after it differs from one before.
    pub(super) fn changes_files(&self) -> bool {
        use Record::{Create, Link, Map, Punch, Resize, SetAttributes, SetXattr, Touch, Unlink};
        matches!(
            self,
            Create { .. }
                | Link { .. }
                | Unlink { .. }
                | SetAttributes { .. }
                | Touch { .. }
                | SetXattr { .. }
                | Resize { .. }
                | Map { .. }
                | Punch { .. }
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
            Self::Snapshot(snapshot) => snapshot.name.len(),
            Self::TransformedStripe(stripe) => crate::wire::length(&stripe.transform),
            _ => 0,
        }
    }
}
