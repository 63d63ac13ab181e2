//! Between the contents of a stripe and the bytes that it stores: compress, then encrypt, and back.
//! The rest of this layer knows only stored bytes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::read::{Reader, StoredRun};
use super::{Store, compress};
use crate::crypto::Salt;
use crate::error::{Error, Result};
use crate::layout::{ClassName, Stripe, Transform};
use crate::members::Caching;

/// What a file asks for its bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Handling {
    pub class: ClassName,
    pub compresses: bool,
}

/// The bytes for a new stripe.
pub struct Prepared {
    pub stored: Bytes,
    pub transform: Transform,
    /// By ranges of the stored bytes.
    pub(super) classes: Vec<(Range<usize>, ClassName)>,
}

/// A run of a stripe's contents, and where in the result it belongs.
pub struct Wanted {
    pub stripe: Arc<Stripe>,
    pub range: Range<usize>,
    pub destination: usize,
}

/// What becomes of a run of stored bytes.
enum Target {
    /// They go to this destination.
    Raw(usize),
    Piece(Piece),
}

/// A compressed one. It is read once, however many parts of it are wanted.
struct Piece {
    length: usize,
    /// Ranges within it, each with its destination.
    wanted: Vec<(Range<usize>, usize)>,
    /// By their offset. It may lie in several shards.
    stored: BTreeMap<usize, Bytes>,
}

impl Store {
    /// `contents` are these files' runs.
    pub fn prepare(
        &self,
        contents: Vec<u8>,
        runs: &[(Range<usize>, Handling)],
    ) -> Result<Prepared> {
        let compressible =
            runs.iter().filter(|(_, it)| it.compresses).map(|(range, _)| range.clone());
        let (compressed, table) =
            compress::compress(&contents, &Vec::from_iter(compressible))?.unzip();
        let mut stored = compressed.unwrap_or(contents);
        let key_salt = self.members.key.as_ref().map(|master| {
            let salt = Salt::fresh();
            master.for_stripe(&salt).apply(0, &mut stored);
            salt
        });
        let transform = Transform::new(table, key_salt);
        let classes =
            runs.iter().map(|(range, it)| (transform.stored_range(range.clone()), it.class));
        Ok(Prepared { stored: stored.into(), classes: classes.collect(), transform })
    }

    /// For verified blocks that begin at `offset` of the stored bytes.
    pub(super) fn decrypt(&self, stripe: &Stripe, offset: usize, blocks: Bytes) -> Bytes {
        let Some((master, salt)) = self.members.key.as_ref().zip(stripe.transform.key_salt())
        else {
            return blocks;
        };
        // It copies them only if the cache has kept them.
        let mut blocks = Vec::from(blocks);
        master.for_stripe(salt).apply(offset, &mut blocks);
        blocks.into()
    }

    /// Hands each wanted run to `take`, in parts, with their destinations, or fails. It never writes
    /// back: it only asks for stripes to be healed.
    pub fn read(&self, wanted: &[Wanted], take: impl FnMut(usize, Bytes)) -> Result<()> {
        self.read_contents(Reader::Upkeep, Caching::Own, wanted, take)
    }

    /// Like `read`, for a program. The cache counts it, and may keep what it lacked.
    pub fn read_for_user(
        &self,
        caching: Caching,
        wanted: &[Wanted],
        take: impl FnMut(usize, Bytes),
    ) -> Result<()> {
        self.read_contents(Reader::Program, caching, wanted, take)
    }

    fn read_contents(
        &self,
        reader: Reader,
        caching: Caching,
        wanted: &[Wanted],
        mut take: impl FnMut(usize, Bytes),
    ) -> Result<()> {
        let (runs, mut targets) = locate(wanted);
        self.read_stored(reader, caching, &runs, |index, offset, bytes| {
            match &mut targets[index] {
                Target::Raw(destination) => take(*destination + offset, bytes),
                Target::Piece(piece) => drop(piece.stored.insert(offset, bytes)),
            }
        })?;
        for (StoredRun { stripe, range }, target) in runs.into_iter().zip(targets) {
            let Target::Piece(Piece { length, wanted, stored }) = target else { continue };
            let stored = stored
                .into_values()
                .reduce(|all, next| [all, next].concat().into())
                .unwrap_or_default();
            let Some(piece) = self.decompressors.run(&stored, length)?.map(Bytes::from) else {
                tracing::error!(stripe = stripe.id.0, ?range, "intact blocks do not decompress");
                self.damage.lock().note_unreadable(stripe.id, range);
                return Err(Error::Unreadable(stripe.id.0));
            };
            wanted
                .into_iter()
                .for_each(|(range, destination)| take(destination, piece.slice(range)));
        }
        Ok(())
    }
}

fn locate(wanted: &[Wanted]) -> (Vec<StoredRun<'_>>, Vec<Target>) {
    let (mut runs, mut targets, mut pieces) = (Vec::new(), Vec::new(), BTreeMap::new());
    for Wanted { stripe, range, destination } in wanted {
        for segment in stripe.transform.segments(range.clone()) {
            let (content, run) = (segment.content, StoredRun { stripe, range: segment.stored });
            let (start, end) = (range.start.max(content.start), range.end.min(content.end));
            let destination = destination + (start - range.start);
            if !segment.is_compressed {
                runs.push(run);
                targets.push(Target::Raw(destination));
                continue;
            }
            let piece = || {
                (run, Piece { length: content.len(), wanted: Vec::new(), stored: BTreeMap::new() })
            };
            let (_, piece) = pieces.entry((stripe.id, content.start)).or_insert_with(piece);
            piece.wanted.push((start - content.start..end - content.start, destination));
        }
    }
    for (run, piece) in pieces.into_values() {
        runs.push(run);
        targets.push(Target::Piece(piece));
    }
    (runs, targets)
}
