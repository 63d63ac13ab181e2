//! Decides which buffered bytes go into which new stripes, and which into the journal.

use super::siblings::SMALL_FILE_BYTES;
use super::{Pool, State};
use crate::error::Result;
use crate::ids::{Ino, StripeId};
use crate::layout::Classes;
use crate::meta::{Extent, Piece, Place};
use crate::store::{Handling, Prepared};

/// A commit with more new bytes than this seals them: the journal has a copy on every backend.
const MAX_JOURNALLED_WRITE_BYTES: usize = 512 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Goal {
    /// Free memory by sealing full stripes. Nothing is committed.
    Relieve,
    /// Make everything durable, in the cheapest way.
    Commit,
    /// Make everything durable, with all bytes in stripes.
    Seal,
}

/// In order.
pub type StripePieces = Vec<(Piece, Handling)>;

#[derive(Default)]
pub(super) struct Packing {
    pub stripes: Vec<StripePieces>,
    /// What stays in the buffer.
    pub kept: Vec<Piece>,
}

pub(super) fn total_bytes<'a>(pieces: impl IntoIterator<Item = &'a Piece>) -> usize {
    pieces.into_iter().map(|piece| piece.bytes.len()).sum()
}

pub(super) fn is_from(address: u64, piece: &Piece) -> bool {
    matches!(piece.place, Place::Buffer(own) if own >= address)
}

/// Packs pieces of any files into as few stripes as will hold them.
pub fn pack_together(
    pieces: StripePieces,
    classes: &Classes,
    stripe_bytes: usize,
) -> Vec<StripePieces> {
    let (mut batches, last) = split(sorted_by_class(pieces, classes), stripe_bytes);
    batches.extend((!last.is_empty()).then_some(last));
    batches
}

/// Hot bytes side by side make the fewest shards hot. Those to be compressed share their pieces.
fn sorted_by_class(mut pieces: StripePieces, classes: &Classes) -> StripePieces {
    pieces.sort_by_cached_key(|(piece, it)| {
        (classes.rank(&it.class), it.compresses, piece.ino, piece.offset)
    });
    pieces
}

/// Where each run of a file in a batch was, and where it is in the batch's stripe.
pub(super) fn moves(batch: &StripePieces, id: StripeId) -> Vec<(Ino, Extent, Place)> {
    let (mut moves, mut place) = (Vec::<(_, Extent, _)>::new(), Place::Stripe(id, 0));
    for (piece, _) in batch {
        let extent = piece.extent();
        match moves.last_mut() {
            Some((ino, from, _)) if *ino == piece.ino && from.runs_into(extent) => {
                from.length += extent.length;
            }
            _ => moves.push((piece.ino, extent, place)),
        }
        place = place.advanced(extent.length);
    }
    moves
}

/// Splits pieces into batches of `stripe_bytes`, and a shorter rest.
fn split(pieces: StripePieces, stripe_bytes: usize) -> (Vec<StripePieces>, StripePieces) {
    let (mut full, mut batch, mut room) = (Vec::new(), StripePieces::new(), stripe_bytes);
    for (mut piece, handling) in pieces {
        while !piece.bytes.is_empty() {
            let part = piece.split_to(piece.bytes.len().min(room));
            room -= part.bytes.len();
            batch.push((part, handling));
            if room == 0 {
                full.push(std::mem::take(&mut batch));
                room = stripe_bytes;
            }
        }
    }
    (full, batch)
}

impl Pool {
    /// How many bytes may stay buffered, and how many of those may be new to the journal.
    fn journalling_limits(&self) -> (usize, usize) {
        let capacity = self.store.capacity();
        let kept_limit = capacity.stripe_bytes.min(capacity.journal_limit_bytes as usize) / 2;
        (kept_limit, MAX_JOURNALLED_WRITE_BYTES.min(kept_limit / 2))
    }

    /// Like `pack`, but `kept` may leave out what the journal has already. So a small fsync looks at
    /// its own bytes only.
    pub(super) fn pack_for_journal(&self, state: &mut State, goal: Goal) -> Packing {
        let (kept_limit, fresh_limit) = self.journalling_limits();
        if goal == Goal::Commit && state.tree.buffer.footprint_bytes() < kept_limit {
            let kept = state.seals.untaken(state.tree.buffered_pieces(state.journalled_address));
            if total_bytes(&kept) <= fresh_limit {
                return Packing { stripes: Vec::new(), kept };
            }
        }
        self.pack(state, goal)
    }

    pub(super) fn pack(&self, state: &mut State, goal: Goal) -> Packing {
        let (capacity, journalled) = (self.store.capacity(), state.journalled_address);
        let (kept_limit, fresh_limit) = self.journalling_limits();
        let mut pieces = state.seals.untaken(state.tree.buffered_pieces(0));
        pieces.sort_by_key(|piece| (piece.ino, piece.offset));
        let layout = self.store.layout();
        let (mut stripes, mut small, mut rest) =
            (Vec::new(), StripePieces::new(), StripePieces::new());
        for file in pieces.chunk_by(|one, other| one.ino == other.ino) {
            let handling = self.handling_of(state, &layout.classes, file[0].ino);
            let handled = file.iter().map(|piece| (piece.clone(), handling)).collect();
            let (own, tail) = split(handled, capacity.stripe_bytes);
            stripes.extend(own);
            // A large file's tail waits, since it may yet grow into a stripe of its own.
            match state.file_size(file[0].ino) {
                Ok(..SMALL_FILE_BYTES) | Err(_) => small.extend(tail),
                _ => rest.extend(tail),
            }
        }
        let (shared, tail) = split(sorted_by_class(small, &layout.classes), capacity.stripe_bytes);
        stripes.extend(shared);
        rest.extend(tail);
        let packed_bytes = state.seals.taken_bytes() + stripes.len() * capacity.stripe_bytes;
        // Queued bytes that have died since are no longer in the footprint.
        let rest_footprint = (state.tree.buffer.footprint_bytes().saturating_sub(packed_bytes))
            .max(total_bytes(rest.iter().map(|(piece, _)| piece)));
        let fresh = rest.iter().map(|(piece, _)| piece).filter(|piece| is_from(journalled, piece));
        let seals_rest = match goal {
            Goal::Relieve => rest_footprint >= self.least_buffer_limit() / 2,
            Goal::Commit => total_bytes(fresh) > fresh_limit || rest_footprint >= kept_limit / 2,
            Goal::Seal => true,
        };
        if !seals_rest {
            return Packing { stripes, kept: rest.into_iter().map(|(piece, _)| piece).collect() };
        }
        stripes.extend(pack_together(rest, &layout.classes, capacity.stripe_bytes));
        Packing { stripes, kept: Vec::new() }
    }

    /// Makes the bytes of a batch's stripe. If those are the pieces' own, back to back, the pieces use that
    /// copy from now on.
    pub(super) fn prepare(&self, batch: &mut StripePieces) -> Result<Prepared> {
        let (mut contents, mut runs) =
            (Vec::with_capacity(total_bytes(batch.iter().map(|it| &it.0))), Vec::new());
        for file in batch.chunk_by(|one, next| (one.0.ino, one.1) == (next.0.ino, next.1)) {
            let start = contents.len();
            file.iter().for_each(|(piece, _)| contents.extend_from_slice(&piece.bytes));
            runs.push((start..contents.len(), file[0].1));
        }
        let prepared = self.store.prepare(contents, &runs)?;
        if prepared.transform.is_identity() {
            let mut rest = prepared.stored.clone();
            batch.iter_mut().for_each(|(piece, _)| piece.bytes = rest.split_to(piece.bytes.len()));
        }
        Ok(prepared)
    }
}
