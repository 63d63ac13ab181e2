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
//!
//! In an encrypted pool the `Label` is encrypted too, and follows a `Lock`.

use serde::{Deserialize, Serialize};

use super::History;
use crate::crypto::{MAX_SLOTS, MasterKey, Nonce, Salt, Slot};
use crate::ids::{BackendId, PoolId};
use crate::wire;

const MAGIC: &[u8; 8] = b"udlrcfs\0";
const FORMAT_VERSION: u32 = 1;
const KNOWN_FEATURES: u64 = Feature::SNAPSHOTS.0
    | Feature::CLONES.0
    | EARLIER_CHECKPOINT
    | ENCRYPTED
    | Feature::COMPRESSION.0
    | Feature::PREALLOCATION.0;
/// The head's `earlier_checkpoint` follows the label. Unlike the other flags, it goes when that does.
const EARLIER_CHECKPOINT: u64 = 4;
const ENCRYPTED: u64 = 8;

/// A flag for something that the pool's metadata may hold from now on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Feature(pub(super) u64);

impl Feature {
    pub const SNAPSHOTS: Self = Self(1);
    /// Several extents may point at the same bytes.
    pub const CLONES: Self = Self(2);
    pub const COMPRESSION: Self = Self(16);
    pub const PREALLOCATION: Self = Self(32);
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
    /// Those of the checkpoint that it names.
    #[serde(skip)]
    pub slots: Vec<Slot>,
    /// In an encrypted pool. It must be fresh whenever anything else has changed.
    #[serde(skip)]
    pub(super) salt: Option<Salt>,
}

/// What can be read of an encrypted label without the key.
#[derive(Serialize, Deserialize)]
struct Lock {
    pool: PoolId,
    slots: Vec<Slot>,
    salt: Salt,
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
        Self {
            pool,
            backend,
            promised_epoch: 0,
            head: None,
            features: 0,
            slots: Vec::new(),
            salt: None,
        }
    }

    /// Gets a label that has changed ready to be written.
    pub(super) fn renewed(self, key: Option<&MasterKey>) -> Self {
        Self { salt: key.map(|_| Salt::fresh()), ..self }
    }

    pub fn is_encrypted(&self) -> bool {
        self.salt.is_some()
    }

    pub(super) fn encode(&self, key: Option<&MasterKey>) -> Vec<u8> {
        let (mut features, mut body) = (self.features, wire::encode(self));
        if let Some(checkpoint) = self.head.as_ref().and_then(|head| head.earlier_checkpoint) {
            features |= EARLIER_CHECKPOINT;
            wire::encode_into(&checkpoint, &mut body);
        }
        if let Some((key, salt)) = key.zip(self.salt) {
            features |= ENCRYPTED;
            let lock = wire::encode(&Lock { pool: self.pool, slots: self.slots.clone(), salt });
            let tag =
                key.for_label(&salt).encrypt(Nonce::ONLY, &clear_text(features, &lock), &mut body);
            body = [&lock, &body, &tag[..]].concat();
        }
        envelope(FORMAT_VERSION, features, &body)
    }

    /// With the key of its pool, only what that has authenticated is a label. An encrypted one without
    /// its key gives its pool and its slots, and belongs to no member.
    pub fn decode(bytes: &[u8], key: Option<&MasterKey>) -> Result<Self, LabelError> {
        let copies = [bytes, &bytes[bytes.len() / 2..]];
        let (version, features, body) =
            copies.into_iter().find_map(open_envelope).ok_or(LabelError::Damaged)?;
        if version != FORMAT_VERSION {
            return Err(LabelError::Newer(format!("format version {version}")));
        }
        if features & !KNOWN_FEATURES != 0 {
            return Err(LabelError::Newer(format!("feature flags {features:#x}")));
        }
        let label = match features & ENCRYPTED {
            0 => Self::parse(features, body).filter(|it| key.is_none_or(|key| key.pool != it.pool)),
            _ => Self::decrypt(features, body, key),
        };
        label.ok_or(LabelError::Damaged)
    }

    fn parse(features: u64, mut body: &[u8]) -> Option<Self> {
        let mut label: Self = wire::decode(&mut body)?;
        label.features = features & !(EARLIER_CHECKPOINT | ENCRYPTED);
        if let Some(head) = label.head.as_mut().filter(|_| features & EARLIER_CHECKPOINT != 0) {
            head.earlier_checkpoint = Some(wire::decode(&mut body)?);
        }
        Some(label)
    }

    fn decrypt(features: u64, body: &[u8], key: Option<&MasterKey>) -> Option<Self> {
        let mut rest = body;
        let Lock { pool, slots, salt } =
            wire::decode(&mut rest).filter(|it: &Lock| it.slots.len() <= MAX_SLOTS)?;
        let label = match key.filter(|key| key.pool == pool) {
            None => Self::blank(pool, BackendId::SPARE),
            Some(key) => {
                let clear = clear_text(features, &body[..body.len() - rest.len()]);
                Self::parse(
                    features,
                    key.for_label(&salt).decrypt(Nonce::ONLY, &clear, &mut rest.to_vec())?,
                )?
            }
        };
        Some(Self { slots, salt: Some(salt), ..label })
    }
}

/// What a tag covers besides the label itself.
fn clear_text(features: u64, lock: &[u8]) -> Vec<u8> {
    [&FORMAT_VERSION.to_le_bytes()[..], &features.to_le_bytes(), lock].concat()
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
        slots: Vec::new(),
        salt: None,
    };

    #[test]
    fn any_one_rotten_byte_is_survived() {
        for at in 0..LABEL.encode(None).len() {
            let mut bytes = LABEL.encode(None);
            bytes[at] ^= 0x10;
            assert_eq!(Label::decode(&bytes, None), Ok(LABEL));
        }
    }

    #[test]
    fn later_formats_and_features_are_refused_by_name() {
        let decode =
            |version, features| Label::decode(&envelope(version, features, &[7, 2, 3, 0]), None);
        assert_eq!(decode(1, 0), Ok(LABEL));
        assert_eq!(decode(2, 0), Err(LabelError::Newer("format version 2".into())));
        assert_eq!(decode(1, 64), Err(LabelError::Newer("feature flags 0x40".into())));
    }

    #[test]
    fn with_the_key_no_forgery_passes_for_a_label_of_its_pool() {
        let key = Some(&MasterKey::fresh(LABEL.pool));
        let label = LABEL.renewed(key);
        let bytes = label.encode(key);
        assert_eq!(Label::decode(&bytes, key), Ok(label));
        assert_eq!(
            Label::decode(&bytes, None).map(|it| (it.pool, it.backend)),
            Ok((LABEL.pool, BackendId::SPARE))
        );
        assert_eq!(Label::decode(&LABEL.encode(None), key), Err(LabelError::Damaged));
        let (_, features, body) = open_envelope(&bytes).unwrap();
        let passes = |features, body: &[u8]| {
            Label::decode(&envelope(1, features, body), key).is_ok_and(|it| it.pool == LABEL.pool)
        };
        assert!(passes(features, body) && (0..64).all(|bit| !passes(features ^ 1 << bit, body)));
        for at in 0..body.len() {
            let mut forged = body.to_vec();
            forged[at] ^= 1;
            assert!(!passes(features, &forged) && !passes(features, &body[..at]), "{at}");
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(2000))]

        #[test]
        fn noise_is_no_label_and_causes_no_panic(noise in crate::testing::noise()) {
            prop_assert_eq!(Label::decode(&[MAGIC, &noise[..]].concat(), None), Err(LabelError::Damaged));
            if let Ok(label) = Label::decode(&envelope(1, 0, &noise), None) {
                prop_assert_eq!(Label::decode(&label.encode(None), None), Ok(label));
            }
        }
    }
}
