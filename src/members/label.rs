//! The label: which pool a backend belongs to, and which checkpoint it holds.
//!
//! ```text
//! 0   8  "udlrcfs\0"
//! 8   4  format version      All integers are little-endian.
//! 12  8  feature flags       The object holds this twice, back to back,
//! 20  4  n                   so that one rotten byte does not cost it.
//! 24  n  Label
//!     8  checksum of all the above
//! ```

use serde::{Deserialize, Serialize};

use super::History;
use crate::ids::{BackendId, PoolId};
use crate::wire;

const MAGIC: &[u8; 8] = b"udlrcfs\0";
const FORMAT_VERSION: u32 = 1;
const KNOWN_FEATURES: u64 = Feature::SNAPSHOTS.0 | Feature::CLONES.0 | EARLIER_CHECKPOINT;
/// The head's `earlier_checkpoint` follows the label. Unlike the other flags, it goes when that does.
const EARLIER_CHECKPOINT: u64 = 4;

/// A flag for something that the pool's metadata may hold from now on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Feature(pub(super) u64);

impl Feature {
    pub const SNAPSHOTS: Self = Self(1);
    /// Several extents may point at the same bytes.
    pub const CLONES: Self = Self(2);
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    pub pool: PoolId,
    pub backend: BackendId,
    /// No later mount that sees this label takes an epoch number this low.
    pub promised_epoch: u32,
    /// `None` until the backend holds a whole checkpoint.
    pub head: Option<Head>,
    #[serde(skip)]
    pub(super) features: u64,
}

/// Names a checkpoint, and says what the pool was when it was taken.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub history: History,
    /// Counts the checkpoints of the newest epoch.
    pub generation: u32,
    pub roster: Roster,
    /// That of an earlier epoch, if this one has begun without writing its own.
    #[serde(skip)]
    pub earlier_checkpoint: Option<CheckpointId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CheckpointId {
    pub epoch: u32,
    pub nonce: u64,
    pub generation: u32,
}

impl Head {
    pub fn checkpoint(&self) -> CheckpointId {
        let (epoch, nonce) = self.history.epoch().map_or((0, 0), |it| (it.number, it.nonce));
        let own = CheckpointId { epoch, nonce, generation: self.generation };
        self.earlier_checkpoint.unwrap_or(own)
    }

    /// Greater for later checkpoints.
    pub fn age_order(&self) -> (u32, u32) {
        (self.history.epoch_number(), self.generation)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster {
    pub members: Vec<Enrolment>,
    /// The id for the next backend that joins.
    pub next_id: BackendId,
}

/// What the pool remembers of a backend, to know its place when its label is gone.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Enrolment {
    pub id: BackendId,
    /// As written in the configuration.
    pub listed: String,
    pub location: String,
    /// The mount point that held it.
    pub anchor: String,
}

#[derive(Debug, PartialEq, Eq)]
pub enum LabelError {
    Damaged,
    /// Written by a later release. The text says what is unknown.
    Newer(String),
}

impl Label {
    pub(super) fn blank(pool: PoolId, backend: BackendId) -> Self {
        Self { pool, backend, promised_epoch: 0, head: None, features: 0 }
    }

    pub fn encode(&self) -> Vec<u8> {
        let (mut features, mut body) = (self.features, wire::encode(self));
        if let Some(checkpoint) = self.head.as_ref().and_then(|head| head.earlier_checkpoint) {
            features |= EARLIER_CHECKPOINT;
            wire::encode_into(&checkpoint, &mut body);
        }
        envelope(FORMAT_VERSION, features, &body)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, LabelError> {
        let copies = [bytes, &bytes[bytes.len() / 2..]];
        let (version, features, mut body) =
            copies.into_iter().find_map(open_envelope).ok_or(LabelError::Damaged)?;
        if version != FORMAT_VERSION {
            return Err(LabelError::Newer(format!("format version {version}")));
        }
        if features & !KNOWN_FEATURES != 0 {
            return Err(LabelError::Newer(format!("feature flags {features:#x}")));
        }
        let mut label: Self = wire::decode(&mut body).ok_or(LabelError::Damaged)?;
        label.features = features & !EARLIER_CHECKPOINT;
        if let Some(head) = label.head.as_mut().filter(|_| features & EARLIER_CHECKPOINT != 0) {
            head.earlier_checkpoint = Some(wire::decode(&mut body).ok_or(LabelError::Damaged)?);
        }
        Ok(label)
    }
}

fn envelope(version: u32, features: u64, body: &[u8]) -> Vec<u8> {
    let length = (body.len() as u32).to_le_bytes();
    let mut bytes =
        [MAGIC, &version.to_le_bytes()[..], &features.to_le_bytes(), &length, body].concat();
    bytes.extend(wire::checksum(&bytes).to_le_bytes());
    bytes.repeat(2)
}

fn open_envelope(bytes: &[u8]) -> Option<(u32, u64, &[u8])> {
    let (version, rest) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
    let (features, rest) = rest.split_first_chunk()?;
    let (length, rest) = rest.split_first_chunk()?;
    let (body, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    let checksum = wire::checksum(&bytes[..bytes.len() - rest.len()]);
    (*rest.first_chunk()? == checksum.to_le_bytes())
        .then(|| (u32::from_le_bytes(*version), u64::from_le_bytes(*features), body))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const LABEL: Label = Label {
        pool: PoolId(7),
        backend: BackendId(2),
        promised_epoch: 3,
        head: None,
        features: 0,
    };

    #[test]
    fn any_one_rotten_byte_is_survived() {
        for at in 0..LABEL.encode().len() {
            let mut bytes = LABEL.encode();
            bytes[at] ^= 0x10;
            assert_eq!(Label::decode(&bytes), Ok(LABEL));
        }
    }

    #[test]
    fn later_formats_and_features_are_refused_by_name() {
        let decode = |version, features| Label::decode(&envelope(version, features, &[7, 2, 3, 0]));
        assert_eq!(decode(1, 0), Ok(LABEL));
        assert_eq!(decode(2, 0), Err(LabelError::Newer("format version 2".into())));
        assert_eq!(decode(1, 8), Err(LabelError::Newer("feature flags 0x8".into())));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(2000))]

        #[test]
        fn noise_is_no_label_and_causes_no_panic(noise in crate::testing::noise()) {
            prop_assert_eq!(Label::decode(&[MAGIC, &noise[..]].concat()), Err(LabelError::Damaged));
            if let Ok(label) = Label::decode(&envelope(1, 0, &noise)) {
                prop_assert_eq!(Label::decode(&label.encode()), Ok(label));
            }
        }
    }
}
