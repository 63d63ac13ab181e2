//! The buffered bytes that have been packed into stripes, from then until they are sealed.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use super::pack::StripePieces;
use crate::error::Error;
use crate::meta::{Piece, Place, Record};

/// A batch's place in the order of packing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

#[derive(Default)]
pub(super) struct SealQueue {
    waiting: VecDeque<(Ticket, StripePieces)>,
    running: BTreeSet<Ticket>,
    next: Ticket,
    /// The end of each run of addresses in those batches, by its start.
    taken: BTreeMap<u64, u64>,
    taken_bytes: usize,
    /// A commit waits for the batches before this ticket.
    cut: Option<(Ticket, Adopted)>,
}

/// What has come of the batches that were packed up to a cut.
#[derive(Default)]
pub(super) struct Adopted {
    pub records: Vec<Record>,
    /// What is still buffered, and why.
    pub unsealed: Vec<Piece>,
    pub failure: Option<Error>,
}

fn addresses(piece: &Piece) -> Range<u64> {
    match piece.place {
        Place::Buffer(address) => address..address + piece.bytes.len() as u64,
        Place::Stripe(..) => 0..0,
    }
}

impl SealQueue {
    /// How many batches are waiting or running.
    pub fn len(&self) -> usize {
        self.waiting.len() + self.running.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn running_count(&self) -> usize {
        self.running.len()
    }

    pub fn taken_bytes(&self) -> usize {
        self.taken_bytes
    }

    pub fn waiting_before(&self, end: Ticket) -> usize {
        self.waiting.partition_point(|(ticket, _)| *ticket < end)
    }

    /// The parts of `pieces` that are in no batch.
    pub fn untaken(&self, pieces: Vec<Piece>) -> Vec<Piece> {
        let mut parts = Vec::with_capacity(pieces.len());
        for mut piece in pieces {
            let own = addresses(&piece);
            let before = self.taken.range(..own.start).next_back();
            let runs = before.into_iter().chain(self.taken.range(own.clone()));
            for (&start, &end) in runs.filter(|(_, end)| **end > own.start) {
                let (start, end) = (start.max(own.start), end.min(own.end));
                parts.push(piece.split_to((start - addresses(&piece).start) as usize));
                piece.split_to((end - start) as usize);
            }
            parts.push(piece);
        }
        parts.retain(|part| !part.bytes.is_empty());
        parts
    }

    /// Returns the ticket that follows theirs.
    pub fn add(&mut self, batches: Vec<StripePieces>) -> Ticket {
        for batch in batches {
            for (piece, _) in &batch {
                let Range { start, end } = addresses(piece);
                self.taken.insert(start, end);
                self.taken_bytes += piece.bytes.len();
            }
            self.waiting.push_back((self.next, batch));
            self.next.0 += 1;
        }
        self.next
    }

    pub fn start_before(&mut self, end: Ticket) -> Option<(Ticket, StripePieces)> {
        self.waiting.front().filter(|(ticket, _)| *ticket < end)?;
        self.waiting.pop_front().inspect(|(ticket, _)| _ = self.running.insert(*ticket))
    }

    /// Gives the batch's bytes back. Returns where its outcome goes, if a commit has adopted it.
    pub fn finish(&mut self, ticket: Ticket, batch: &StripePieces) -> Option<&mut Adopted> {
        self.running.remove(&ticket);
        for (piece, _) in batch {
            self.taken.remove(&addresses(piece).start);
            self.taken_bytes -= piece.bytes.len();
        }
        self.cut.as_mut().filter(|(end, _)| ticket < *end).map(|(_, adopted)| adopted)
    }

    /// Has all batches that are here now belong to a commit. There is one at a time.
    pub fn adopt(&mut self) {
        self.cut = Some((self.next, Adopted::default()));
    }

    /// `None` until all that were adopted have finished.
    pub fn take_adopted(&mut self) -> Option<Adopted> {
        let oldest = self.running.first().or(self.waiting.front().map(|(ticket, _)| ticket));
        let is_done = |(end, _): &mut (Ticket, _)| oldest.is_none_or(|oldest| oldest >= end);
        self.cut.take_if(is_done).map(|(_, adopted)| adopted)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::Ino;
    use crate::layout::COLD;

    fn piece(own: Range<u64>) -> Piece {
        let bytes = Vec::from_iter(own.clone().map(|address| address as u8)).into();
        Piece { ino: Ino(2), offset: own.start + 1000, place: Place::Buffer(own.start), bytes }
    }

    fn batch(runs: impl IntoIterator<Item = Range<u64>>) -> StripePieces {
        let handling =
            crate::store::Handling { class: COLD.try_into().unwrap(), compresses: false };
        runs.into_iter().map(|run| (piece(run), handling)).collect()
    }

    #[test]
    fn a_byte_is_either_taken_or_left_whatever_the_overlap() {
        let (mut queue, taken) = (SealQueue::default(), [3..6, 6..7, 9..12]);
        queue.add(vec![batch(taken.clone())]);
        for own in (0..15).flat_map(|start| (start + 1..15).map(move |end| start..end)) {
            let parts = queue.untaken(vec![piece(own.clone())]);
            let left = own.clone().filter(|at| !taken.iter().any(|run| run.contains(at)));
            assert!(parts.iter().flat_map(addresses).eq(left), "{own:?}");
            for part in parts {
                let expected = piece(addresses(&part));
                assert_eq!((part.offset, part.bytes), (expected.offset, expected.bytes));
            }
        }
    }

    #[test]
    fn a_commit_waits_for_the_batches_before_its_cut_and_for_no_other() {
        let mut queue = SealQueue::default();
        let end = queue.add(vec![batch([0..2, 2..4]), batch([4..6, 6..8])]);
        let first = queue.start_before(end).unwrap();
        queue.adopt();
        let later_end = queue.add(vec![batch([8..9, 9..10]), batch([10..11, 11..12])]);
        let second = queue.start_before(end).unwrap();
        assert!(queue.start_before(end).is_none());
        let later = queue.start_before(later_end).unwrap();

        assert!(queue.finish(later.0, &later.1).is_none());
        for (ticket, batch) in [second, first] {
            assert!(queue.take_adopted().is_none());
            assert!(queue.finish(ticket, &batch).is_some());
        }
        assert!(queue.take_adopted().is_some());
        assert_eq!((queue.len(), queue.taken_bytes()), (1, 2));
    }
}
