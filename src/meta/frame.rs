//! The frames that journals and checkpoints consist of.
//!
//! ```text
//! 0   4  "udlF"
//! 4   8  checksum of all that follows, bound to the object and to this frame's offset in it
//! 12  8  the number of the commit
//! 20  4  n, with the top bit set in the commit's last frame
//! 24  n  whole records. In an encrypted pool, a nonce, those records encrypted, and a tag
//! ```

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use super::Record;
use crate::crypto::{Cipher, NONCE_BYTES, Nonce, TAG_BYTES};
use crate::members::Members;
use crate::wire;

pub const MAGIC: &[u8; 4] = b"udlF";
pub const HEADER_BYTES: usize = 24;
/// The commit's number, and the length.
const FIELDS: Range<usize> = 12..HEADER_BYTES;
const LAST_FLAG: u32 = 1 << 31;
/// Copies are merged frame by frame, so frames are short: rot must hit the same one in every copy.
const TARGET_RECORD_BYTES: usize = 256;
/// With this, a nonce and a tag cost no more room.
const TARGET_ENCRYPTED_BYTES: usize = 560;

#[derive(Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    pub commit: u64,
    pub is_last: bool,
    pub records: Cow<'a, [u8]>,
    pub stored_bytes: usize,
}

/// What the frames of one object are bound to.
#[derive(Clone)]
pub struct Key {
    checksum: u64,
    cipher: Option<Arc<Cipher>>,
}

impl Key {
    /// The name holds the epoch's nonce, so no other object of any pool has this key.
    pub fn new(members: &Members, name: &str) -> Self {
        let cipher = members.key.as_ref().map(|master| Arc::new(master.for_log(name)));
        Self { checksum: wire::checksum(name.as_bytes()), cipher }
    }
}

/// What a tag covers besides the records.
fn clear_text(offset: u64, frame: &[u8]) -> Vec<u8> {
    [&offset.to_le_bytes(), &frame[FIELDS]].concat()
}

/// The length of the frame that claims to start `bytes`, before any check of its contents.
pub fn claimed_length(bytes: &[u8]) -> Option<usize> {
    let field = u32::from_le_bytes(*bytes.strip_prefix(MAGIC)?.get(16..)?.first_chunk()?);
    let payload_bytes = (field & !LAST_FLAG) as usize;
    (payload_bytes <= wire::MAX_VALUE_BYTES).then_some(HEADER_BYTES + payload_bytes)
}

/// The frame at the start of `bytes`, if it was written at `offset` of the object with this `key`.
pub fn parse<'a>(key: &Key, offset: u64, bytes: &'a [u8]) -> Option<Frame<'a>> {
    let stored_bytes = claimed_length(bytes)?;
    let (checksum, checked) = bytes.get(4..stored_bytes)?.split_first_chunk()?;
    if u64::from_le_bytes(*checksum) != wire::bound_checksum(key.checksum, offset, checked) {
        return None;
    }
    let (commit, rest) = checked.split_first_chunk()?;
    let (field, payload) = rest.split_first_chunk()?;
    let records = match &key.cipher {
        None => payload.into(),
        Some(cipher) => {
            let (nonce, mut records) =
                payload.split_first_chunk().map(|(it, rest)| (*it, rest.to_vec()))?;
            cipher.decrypt(Nonce(nonce), &clear_text(offset, bytes), &mut records)?;
            records.truncate(records.len() - TAG_BYTES);
            records.into()
        }
    };
    let is_last = u32::from_le_bytes(*field) & LAST_FLAG != 0;
    Some(Frame { commit: u64::from_le_bytes(*commit), is_last, records, stored_bytes })
}

/// Turns the records of one commit into frames, a batch at a time.
pub struct Framer<I: Iterator<Item = Record>> {
    records: std::iter::Peekable<I>,
    key: Key,
    /// Of the last frame. They count on from a random one, as a copy of the pool may write here too.
    nonce: Option<Nonce>,
    commit: u64,
    offset: u64,
    is_done: bool,
}

impl<I: Iterator<Item = Record>> Framer<I> {
    pub fn new(key: Key, offset: u64, commit: u64, records: I) -> Self {
        Self { records: records.peekable(), key, nonce: None, commit, offset, is_done: false }
    }

    /// The next frames, about `batch_bytes` of them, and the offset at which they belong.
    pub fn next_batch(&mut self, batch_bytes: usize) -> Option<(u64, Vec<u8>)> {
        let (nonce_bytes, target_bytes, tag_bytes) = match self.key.cipher {
            None => (0, TARGET_RECORD_BYTES, 0),
            Some(_) => (NONCE_BYTES, TARGET_ENCRYPTED_BYTES, TAG_BYTES),
        };
        let mut batch = Vec::new();
        while !self.is_done && batch.len() < batch_bytes {
            let (start, first) = (batch.len(), batch.len() + HEADER_BYTES + nonce_bytes);
            batch.resize(first, 0);
            while batch.len() < first + target_bytes {
                let Some(record) = self.records.next() else { break };
                wire::encode_into(&record, &mut batch);
            }
            batch.resize(batch.len() + tag_bytes, 0);
            self.is_done = self.records.peek().is_none();
            self.finish(self.offset + start as u64, &mut batch[start..]);
        }
        let offset = self.offset;
        self.offset += batch.len() as u64;
        (!batch.is_empty()).then_some((offset, batch))
    }

    fn finish(&mut self, offset: u64, frame: &mut [u8]) {
        let field = (frame.len() - HEADER_BYTES) as u32 | if self.is_done { LAST_FLAG } else { 0 };
        frame[..4].copy_from_slice(MAGIC);
        frame[12..20].copy_from_slice(&self.commit.to_le_bytes());
        frame[20..24].copy_from_slice(&field.to_le_bytes());
        if let Some(cipher) = &self.key.cipher {
            let nonce = *self.nonce.insert(self.nonce.map_or_else(Nonce::fresh, |it| it.plus(1)));
            let records = HEADER_BYTES + NONCE_BYTES..frame.len() - TAG_BYTES;
            let tag =
                cipher.encrypt(nonce, &clear_text(offset, frame), &mut frame[records.clone()]);
            frame[HEADER_BYTES..records.start].copy_from_slice(&nonce.0);
            frame[records.end..].copy_from_slice(&tag);
        }
        let checksum = wire::bound_checksum(self.key.checksum, offset, &frame[FIELDS.start..]);
        frame[4..12].copy_from_slice(&checksum.to_le_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::MasterKey;
    use crate::ids::{Ino, PoolId};

    impl Key {
        pub const PLAIN: Self = Self { checksum: 5, cipher: None };
    }

    fn written(key: &Key) -> Vec<u8> {
        Framer::new(key.clone(), 100, 9, [Record::Evict(Ino(3))].into_iter())
            .next_batch(1)
            .unwrap()
            .1
    }

    fn cipher() -> Option<Arc<Cipher>> {
        Some(MasterKey::fresh(PoolId(1)).for_log("name").into())
    }

    #[test]
    fn a_frame_holds_only_where_it_was_written_and_as_written() {
        for cipher in [None, cipher()] {
            let key = Key { checksum: 5, cipher };
            let (bytes, other) = (written(&key), Key { checksum: 6, ..key.clone() });
            let (records, stored_bytes) = (vec![2, 3].into(), bytes.len());
            assert_eq!(
                parse(&key, 100, &bytes),
                Some(Frame { commit: 9, is_last: true, records, stored_bytes })
            );
            assert_eq!((parse(&other, 100, &bytes), parse(&key, 101, &bytes)), (None, None));
            for at in 0..bytes.len() {
                let mut rotten = bytes.clone();
                rotten[at] ^= 0x80;
                assert_eq!(
                    (parse(&key, 100, &rotten), parse(&key, 100, &bytes[..at])),
                    (None, None)
                );
            }
        }
    }

    #[test]
    fn a_mended_checksum_does_not_pass_for_a_tag() {
        let key = Key { checksum: 5, cipher: cipher() };
        let passes = |offset, mut bytes: Vec<u8>| {
            let checksum = wire::bound_checksum(5, offset, &bytes[12..]);
            bytes[4..12].copy_from_slice(&checksum.to_le_bytes());
            parse(&key, offset, &bytes).is_some()
        };
        let bytes = written(&key);
        assert!(passes(100, bytes.clone()) && !passes(200, bytes.clone()));
        assert!(!passes(100, written(&Key::PLAIN)));
        assert!(!passes(100, written(&Key { checksum: 5, cipher: cipher() })));
        for at in 12..bytes.len() {
            let mut forged = bytes.clone();
            forged[at] ^= 0x80;
            assert!(!passes(100, forged), "{at}");
        }
    }
}
