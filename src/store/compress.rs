//! zstd, a piece at a time.

use std::io;
use std::ops::Range;

use arrayvec::ArrayVec;
use parking_lot::Mutex;
use zstd::bulk::{Compressor, Decompressor};
use zstd::zstd_safe::{self, CParameter};

use crate::layout::{PIECE_BYTES, PieceTable, UNIT_BYTES};

const LEVEL: i32 = 1;
/// After pieces of a file that did not shrink, so many of its next ones are not tried, at most.
const MOST_SKIPPED: usize = 15;

/// Compresses the pieces of `contents` that lie within `files`, which are in order. `None` if none has
/// shrunk by an eighth.
pub fn compress(
    contents: &[u8],
    files: &[Range<usize>],
) -> io::Result<Option<(Vec<u8>, PieceTable)>> {
    if files.is_empty() {
        return Ok(None);
    }
    let mut compressor = Compressor::new(LEVEL)?;
    // The blocks' checks come later, so only this shows a fault of the compressor.
    compressor.set_parameter(CParameter::ChecksumFlag(true))?;
    let (mut frame, mut patience) =
        (Vec::with_capacity(zstd::compress_bound(PIECE_BYTES)), Patience::default());
    // Until a piece has shrunk, nothing is copied.
    let (mut stored, mut raw_start) = (Vec::new(), 0);
    let mut units = vec![0; contents.len().div_ceil(PIECE_BYTES)];
    for (number, piece) in contents.chunks(PIECE_BYTES).enumerate() {
        let range = number * PIECE_BYTES..number * PIECE_BYTES + piece.len();
        if !covering(files, &range).is_some_and(|own| patience.allows(own)) {
            continue;
        }
        let padded_bytes =
            compressor.compress_to_buffer(piece, &mut frame)?.next_multiple_of(UNIT_BYTES);
        if padded_bytes > piece.len() - piece.len().div_ceil(8) {
            patience.note_failure();
            continue;
        }
        (patience.failures, units[number]) = (0, (padded_bytes / UNIT_BYTES) as u8);
        stored.extend_from_slice(&contents[raw_start..range.start]);
        frame.resize(padded_bytes, 0);
        stored.extend_from_slice(&frame);
        raw_start = range.end;
    }
    Ok((raw_start > 0).then(|| {
        stored.extend_from_slice(&contents[raw_start..]);
        (stored, PieceTable { content_bytes: contents.len() as u32, units: units.into() })
    }))
}

/// The files that make up a piece, by their indices. `None` if it has other bytes too.
fn covering(files: &[Range<usize>], piece: &Range<usize>) -> Option<Range<usize>> {
    let own = files.partition_point(|it| it.end <= piece.start)
        ..files.partition_point(|it| it.start < piece.end);
    let shared =
        files[own.clone()].iter().map(|it| it.end.min(piece.end) - it.start.max(piece.start));
    (shared.sum::<usize>() == piece.len()).then_some(own)
}

/// Gives up more and more of a file that does not compress.
#[derive(Default)]
struct Patience {
    files: Range<usize>,
    failures: usize,
    skips_left: usize,
}

impl Patience {
    fn allows(&mut self, files: Range<usize>) -> bool {
        if files != self.files {
            *self = Self { files, ..Self::default() };
        }
        let is_due = self.skips_left == 0;
        self.skips_left = self.skips_left.saturating_sub(1);
        is_due
    }

    fn note_failure(&mut self) {
        self.failures += 1;
        self.skips_left = (self.failures / 2).min(MOST_SKIPPED);
    }
}

/// Making one takes a seventh as long as a piece does, so a few are kept.
#[derive(Default)]
pub struct Decompressors(Mutex<ArrayVec<Decompressor<'static>, 8>>);

impl Decompressors {
    /// `None` unless `stored` has just `length` bytes. Nothing that it claims decides how much is allocated.
    pub fn run(&self, stored: &[u8], length: usize) -> io::Result<Option<Vec<u8>>> {
        let frame =
            zstd_safe::find_frame_compressed_size(stored).ok().and_then(|end| stored.get(..end));
        let (idle, mut piece) = (self.0.lock().pop(), Vec::with_capacity(length));
        let mut decompressor = idle.map_or_else(Decompressor::new, Ok)?;
        let found = frame.and_then(|it| decompressor.decompress_to_buffer(it, &mut piece).ok());
        // One that has failed is not used again.
        Ok((found == Some(length)).then(|| {
            let _ = self.0.lock().try_push(decompressor);
            piece
        }))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::layout::Transform;

    fn noise(length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        bytes
    }

    fn decompress(stored: &[u8], length: usize) -> Option<Vec<u8>> {
        Decompressors::default().run(stored, length).unwrap()
    }

    /// Which pieces are compressed, after a check that all read back.
    fn compressed_pieces(contents: &[u8], files: &[Range<usize>]) -> Vec<usize> {
        let Some((stored, table)) = compress(contents, files).unwrap() else { return Vec::new() };
        let (mut read, mut numbers) = (Vec::new(), Vec::new());
        for it in Transform::new(Some(table), None).segments(0..contents.len()) {
            numbers.extend(it.is_compressed.then_some(it.content.start / PIECE_BYTES));
            read.extend(match it.is_compressed {
                true => decompress(&stored[it.stored], it.content.len()).unwrap(),
                false => stored[it.stored].to_vec(),
            });
        }
        assert!(read == contents);
        numbers
    }

    #[test]
    fn a_piece_is_compressed_if_all_its_files_ask_and_it_shrinks() {
        let (piece, mut contents) = (PIECE_BYTES, vec![7; 5 * PIECE_BYTES + 1000]);
        contents[piece..][..piece / 10 * 9].copy_from_slice(&noise(piece / 10 * 9));
        let files = [0..100, 100..3 * piece + 1, 3 * piece + 2..contents.len()];
        assert_eq!(compressed_pieces(&contents, &files), [0, 2, 4, 5]);
        assert_eq!(compressed_pieces(&contents[..290], &[0..9, 9..290]), [0; 0]);
    }

    #[test]
    fn giving_up_on_a_file_costs_few_of_its_pieces_and_none_of_the_next() {
        let (split, end) = (101 * PIECE_BYTES, 130 * PIECE_BYTES);
        let contents = [noise(split), vec![0; end - split]].concat();
        assert_eq!(compressed_pieces(&contents, &[0..split, split..end]), Vec::from_iter(101..130));
        let within_one = compressed_pieces(&contents, &[0..1, 1..end]);
        assert!(
            (102..=101 + MOST_SKIPPED).contains(&within_one[0])
                && within_one.len() == 130 - within_one[0]
        );
    }

    #[test]
    fn a_frame_with_more_or_less_than_its_piece_is_damage() {
        let read = |frame: &[u8]| decompress(frame, PIECE_BYTES).is_some();
        let sized = |length| zstd::bulk::compress(&vec![0; length], 1).unwrap();
        assert_eq!(
            [PIECE_BYTES - 1, PIECE_BYTES, PIECE_BYTES + 1, 32 << 20].map(|it| read(&sized(it))),
            [false, true, false, false]
        );
        assert!(!read(&zstd::encode_all(&vec![0; 32 << 20][..], 1).unwrap()));
        // A header that claims an exabyte, and an empty last block.
        assert!(!read(
            &[&b"\x28\xb5\x2f\xfd\xe0"[..], &(1u64 << 60).to_le_bytes(), &[1, 0, 0]].concat()
        ));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(500))]

        #[test]
        fn a_changed_frame_gives_the_right_bytes_or_none(at: prop::sample::Index, bit in 0..8) {
            let contents = Vec::from_iter(noise(5000).iter().map(|byte| byte % 4));
            let (mut stored, _) = compress(&contents, &[0..1, 1..5000]).unwrap().unwrap();
            *at.get_mut(&mut stored) ^= 1u8 << bit;
            prop_assert!(decompress(&stored, 5000).is_none_or(|it| it == contents));
        }
    }
}
