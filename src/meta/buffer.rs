//! Written bytes that are not in a stripe yet.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::{Extent, Place, Record};
use crate::ids::Ino;

/// What a chunk costs beyond its bytes, so that tiny writes fill the buffer too.
const CHUNK_OVERHEAD_BYTES: usize = 256;
const MAX_RECORD_DATA_BYTES: usize = 64 << 10;

/// A run of a file's bytes, and where its extent says that they are.
#[derive(Clone, Debug)]
pub struct Piece {
    pub ino: Ino,
    pub offset: u64,
    pub place: Place,
    pub bytes: Bytes,
}

impl Piece {
    pub fn extent(&self) -> Extent {
        Extent { offset: self.offset, length: self.bytes.len() as u64, place: self.place }
    }

    /// Takes the first `length` bytes off this piece.
    pub fn split_to(&mut self, length: usize) -> Self {
        let front = Self { bytes: self.bytes.split_to(length), ..*self };
        (self.offset, self.place) =
            (self.offset + length as u64, self.place.advanced(length as u64));
        front
    }

    /// The records that carry a buffered piece.
    pub fn into_records(mut self) -> impl Iterator<Item = Record> {
        std::iter::from_fn(move || {
            match self.split_to(self.bytes.len().min(MAX_RECORD_DATA_BYTES)) {
                Self { ino, offset, place: Place::Buffer(address), bytes } if !bytes.is_empty() => {
                    Some(Record::Data { ino, offset, address, bytes })
                }
                _ => None,
            }
        })
    }
}

/// One chunk for each write, by address. Extents decide which of their bytes still count.
#[derive(Default)]
pub struct Buffer {
    chunks: BTreeMap<u64, Piece>,
    footprint_bytes: usize,
    next_address: u64,
}

impl Buffer {
    pub fn footprint_bytes(&self) -> usize {
        self.footprint_bytes
    }

    pub fn next_address(&self) -> u64 {
        self.next_address
    }

    pub(super) fn reserve_up_to(&mut self, address: u64) {
        self.next_address = self.next_address.max(address);
    }

    pub(super) fn insert(&mut self, ino: Ino, offset: u64, address: u64, bytes: Bytes) {
        self.remove(address);
        self.reserve_up_to(address + bytes.len() as u64);
        self.footprint_bytes += bytes.len() + CHUNK_OVERHEAD_BYTES;
        self.chunks.insert(address, Piece { ino, offset, place: Place::Buffer(address), bytes });
    }

    /// Keeps these copies in place of the chunks that they are the whole of, which frees those.
    pub fn share<'a>(&mut self, copies: impl Iterator<Item = &'a Piece>) {
        for copy in copies {
            if let Place::Buffer(address) = copy.place
                && let Some(chunk) = self.chunks.get_mut(&address)
                && chunk.bytes.len() == copy.bytes.len()
            {
                chunk.bytes = copy.bytes.clone();
            }
        }
    }

    pub(super) fn remove(&mut self, address: u64) {
        if let Some(chunk) = self.chunks.remove(&address) {
            self.footprint_bytes -= chunk.bytes.len() + CHUNK_OVERHEAD_BYTES;
        }
    }

    pub(super) fn chunks_from(&self, address: u64) -> impl Iterator<Item = (u64, &Piece)> {
        self.chunks.range(address..).map(|(&address, chunk)| (address, chunk))
    }

    pub(super) fn chunk_at(&self, address: u64) -> Option<(u64, &Piece)> {
        let (&start, chunk) = self.chunks.range(..=address).next_back()?;
        (address - start < chunk.bytes.len() as u64).then_some((start, chunk))
    }

    /// The bytes from `address` to the end of their chunk.
    pub fn bytes_at(&self, address: u64) -> Option<Bytes> {
        self.chunk_at(address).map(|(start, chunk)| chunk.bytes.slice((address - start) as usize..))
    }
}
