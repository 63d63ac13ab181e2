//! The frames that journals and checkpoints consist of.
//!
//! ```text
//! 0   4  "udlF"
//! 4   8  checksum of all that follows, bound to the object and to this frame's offset in it
//! 12  8  the number of the commit
//! 20  4  n, with the top bit set in the commit's last frame
//! 24  n  whole records
//! ```

use super::Record;
use crate::wire;

pub const MAGIC: &[u8; 4] = b"udlF";
pub const HEADER_BYTES: usize = 24;
const LAST_FLAG: u32 = 1 << 31;
/// Copies are merged frame by frame, so frames are short: rot must hit the same one in every copy.
const TARGET_PAYLOAD_BYTES: usize = 256;

#[derive(Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    pub commit: u64,
    pub is_last: bool,
    pub payload: &'a [u8],
}

/// The length of the frame that claims to start `bytes`, before any check of its contents.
pub fn claimed_length(bytes: &[u8]) -> Option<usize> {
    let field = u32::from_le_bytes(*bytes.strip_prefix(MAGIC)?.get(16..)?.first_chunk()?);
    let payload_bytes = (field & !LAST_FLAG) as usize;
    (payload_bytes <= wire::MAX_VALUE_BYTES).then_some(HEADER_BYTES + payload_bytes)
}

/// The frame at the start of `bytes`, if it was written at `offset` of the object with this `key`.
pub fn parse(key: u64, offset: u64, bytes: &[u8]) -> Option<Frame<'_>> {
    let (checksum, checked) = bytes.get(4..claimed_length(bytes)?)?.split_first_chunk()?;
    let (commit, rest) = checked.split_first_chunk()?;
    let (field, payload) = rest.split_first_chunk()?;
    (u64::from_le_bytes(*checksum) == wire::bound_checksum(key, offset, checked)).then(|| Frame {
        commit: u64::from_le_bytes(*commit),
        is_last: u32::from_le_bytes(*field) & LAST_FLAG != 0,
        payload,
    })
}

/// Turns the records of one commit into frames, a batch at a time.
pub struct Framer<I: Iterator<Item = Record>> {
    records: std::iter::Peekable<I>,
    key: u64,
    commit: u64,
    offset: u64,
    is_done: bool,
}

impl<I: Iterator<Item = Record>> Framer<I> {
    pub fn new(key: u64, offset: u64, commit: u64, records: I) -> Self {
        Self { records: records.peekable(), key, commit, offset, is_done: false }
    }

    /// The next frames, about `batch_bytes` of them, and the offset at which they belong.
    pub fn next_batch(&mut self, batch_bytes: usize) -> Option<(u64, Vec<u8>)> {
        let mut batch = Vec::new();
        while !self.is_done && batch.len() < batch_bytes {
            let start = batch.len();
            batch.resize(start + HEADER_BYTES, 0);
            while batch.len() < start + HEADER_BYTES + TARGET_PAYLOAD_BYTES {
                let Some(record) = self.records.next() else { break };
                wire::encode_into(&record, &mut batch);
            }
            self.is_done = self.records.peek().is_none();
            self.fill_header(self.offset + start as u64, &mut batch[start..]);
        }
        let offset = self.offset;
        self.offset += batch.len() as u64;
        (!batch.is_empty()).then_some((offset, batch))
    }

    fn fill_header(&self, offset: u64, frame: &mut [u8]) {
        let field = (frame.len() - HEADER_BYTES) as u32 | if self.is_done { LAST_FLAG } else { 0 };
        frame[..4].copy_from_slice(MAGIC);
        frame[12..20].copy_from_slice(&self.commit.to_le_bytes());
        frame[20..24].copy_from_slice(&field.to_le_bytes());
        let checksum = wire::bound_checksum(self.key, offset, &frame[12..]);
        frame[4..12].copy_from_slice(&checksum.to_le_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::Ino;

    #[test]
    fn a_frame_holds_only_where_it_was_written_and_as_written() {
        let (_, bytes) =
            Framer::new(5, 100, 9, [Record::Evict(Ino(3))].into_iter()).next_batch(1).unwrap();
        assert_eq!(
            parse(5, 100, &bytes),
            Some(Frame { commit: 9, is_last: true, payload: &[2, 3] })
        );
        assert_eq!((parse(6, 100, &bytes), parse(5, 101, &bytes)), (None, None));
        for at in 0..bytes.len() {
            let mut rotten = bytes.clone();
            rotten[at] ^= 0x80;
            assert_eq!((parse(5, 100, &rotten), parse(5, 100, &bytes[..at])), (None, None));
        }
    }
}
