//! Reads the stored bytes of stripes, rebuilding whatever is missing, rotten or slow on the way.

use std::ops::Range;

use bytes::Bytes;

use super::blocks::Blocks;
use super::copies::Sources;
use super::fetch::{Fetch, SLOW_READ};
use super::rebuild::{Effort, RepairCost};
use super::{Store, count};
use crate::error::{Error, Result};
use crate::layout::{BLOCK_BYTES, Shard, Stripe};
use crate::members::Caching;

/// Reading over this many unwanted bytes is cheaper than another call.
const LOCAL_GAP_BYTES: usize = 8 << 10;
const REMOTE_GAP_BYTES: usize = 256 << 10;
const PARALLEL_SPANS: usize = 16;

pub(super) struct StoredRun<'a> {
    pub stripe: &'a Stripe,
    pub range: Range<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reader {
    Program,
    Upkeep,
}

/// Whole blocks of one data shard, read in one call, and the parts that are wanted of them.
struct Span<'a> {
    stripe: &'a Stripe,
    number: usize,
    shard: Shard,
    blocks: Range<usize>,
    /// Each with the index of its run, and its offset in that.
    parts: Vec<(Range<usize>, (usize, usize))>,
}

/// Where the blocks of a span come from.
enum Source<'a> {
    Copy(Blocks),
    Fetch(Fetch<'a>),
    /// Its backend is late, or is slow while the others are quick.
    Bypass,
    Lost,
}

/// The same blocks of several shards.
pub(super) struct ShardsRead {
    /// As complete as the code can make them.
    pub shards: Vec<Blocks>,
    /// `None` if nothing had to be rebuilt.
    pub repair: Option<RepairCost>,
}

impl Store {
    /// Hands the parts of each run to `take`, decrypted, after the run's index and their offset in it.
    pub(super) fn read_stored(
        &self,
        reader: Reader,
        caching: Caching,
        runs: &[StoredRun<'_>],
        mut take: impl FnMut(usize, usize, Bytes),
    ) -> Result<()> {
        for spans in self.spans(runs).chunks(PARALLEL_SPANS) {
            let places = spans.iter().map(|span| (span.stripe, span.number, &span.blocks));
            let copies = self.read_copies(places, caching, Sources::CacheFirst);
            let mut are_hits = Vec::from_iter(copies.iter().map(Option::is_some)).into_iter();
            let start = |(span, copy): (_, Option<_>)| {
                copy.map_or_else(|| self.start_span(span, caching), Source::Copy)
            };
            let mut sources = Vec::from_iter(spans.iter().zip(copies).map(start)).into_iter();
            // The same blocks of one stripe's shards can rebuild each other.
            for peers in spans.chunk_by(|a, b| (a.stripe.id, &a.blocks) == (b.stripe.id, &b.blocks))
            {
                for (span, blocks) in peers.iter().zip(self.finish_spans(peers, &mut sources)?) {
                    if !span.parts.iter().all(|(range, _)| blocks.is_good_in(range)) {
                        return Err(Error::Unreadable(span.stripe.id.0));
                    }
                    let (start, is_whole) = (blocks.start, blocks.is_whole());
                    let (stored, is_hit) =
                        (Bytes::from(blocks.bytes), are_hits.next() == Some(true));
                    let wanted_bytes = span.parts.iter().map(|(range, _)| range.len()).sum();
                    match reader {
                        Reader::Upkeep => {}
                        Reader::Program if is_hit => self.note_hit(wanted_bytes),
                        Reader::Program => {
                            // Lost blocks between the parts must not get into a copy.
                            self.note_miss(
                                span.shard.id,
                                start,
                                is_whole.then_some(&stored),
                                wanted_bytes,
                            );
                        }
                    }
                    let offset = span.number * span.stripe.geometry.shard_bytes + start;
                    let bytes = self.decrypt(span.stripe, offset, stored);
                    for (range, (index, offset)) in &span.parts {
                        take(*index, *offset, bytes.slice(range.start - start..range.end - start));
                    }
                }
            }
        }
        Ok(())
    }

    fn start_span(&self, span: &Span<'_>, caching: Caching) -> Source<'_> {
        if !self.is_present(span.shard) {
            Source::Lost
        } else if self.is_late(span.shard) || self.is_worth_bypassing(span) {
            Source::Bypass
        } else {
            Source::Fetch(self.start_fetch(span.stripe, span.shard, &span.blocks, caching))
        }
    }

    fn finish_spans<'a>(
        &'a self,
        peers: &[Span<'_>],
        sources: impl Iterator<Item = Source<'a>>,
    ) -> Result<Vec<Blocks>> {
        let finish = |(span, source): (&Span<'_>, _)| match source {
            Source::Fetch(fetch) => {
                self.finish_unless_late(fetch)?.map_or_else(|| self.bypass(span), Ok)
            }
            Source::Copy(blocks) => Ok(blocks),
            Source::Bypass => self.bypass(span),
            Source::Lost => Ok(Blocks::lost(&span.blocks)),
        };
        let mut shards: Vec<Blocks> =
            peers.iter().zip(sources).map(finish).collect::<Result<_>>()?;
        if !shards.iter().all(Blocks::is_whole) {
            let numbers: Vec<_> = peers.iter().map(|span| span.number).collect();
            self.complete(peers[0].stripe, &numbers, &mut shards, Sources::CacheFirst)?;
            self.damage.lock().requested.insert(peers[0].stripe.id);
        }
        Ok(shards)
    }

    fn spans<'a>(&self, runs: &[StoredRun<'a>]) -> Vec<Span<'a>> {
        let mut spans = Vec::new();
        for (index, &StoredRun { stripe, ref range }) in runs.iter().enumerate() {
            let mut offset = 0;
            for (number, range) in stripe.geometry.split(range.clone()) {
                let Some(shard) = stripe.shards().nth(number) else { continue };
                let (blocks, length) = (stripe.geometry.widen(&range, BLOCK_BYTES), range.len());
                spans.push(Span {
                    stripe,
                    number,
                    shard,
                    blocks,
                    parts: vec![(range, (index, offset))],
                });
                offset += length;
            }
        }
        spans.sort_by_key(|span| (span.shard, span.blocks.start));
        spans.dedup_by(|next, span| {
            let gap = if self.is_remote(span.shard) { REMOTE_GAP_BYTES } else { LOCAL_GAP_BYTES };
            let is_near = next.shard == span.shard && next.blocks.start <= span.blocks.end + gap;
            if is_near {
                span.blocks.end = span.blocks.end.max(next.blocks.end);
                span.parts.append(&mut next.parts);
            }
            is_near
        });
        spans
    }

    fn is_worth_bypassing(&self, span: &Span<'_>) -> bool {
        let own_time = self.read_time(span.shard);
        // Never through remote backends, whose reads cost money.
        let is_quick = |shard| {
            self.is_present(shard) && !self.is_remote(shard) && self.read_time(shard) * 8 < own_time
        };
        own_time > SLOW_READ && {
            let quick = span.stripe.shards().enumerate().filter(|&(_, shard)| is_quick(shard));
            let quick: Vec<_> = quick.map(|(number, _)| number).collect();
            span.stripe.code().is_ok_and(|code| self.plan(&code, &quick, &[span.number]).is_some())
        }
    }

    fn bypass(&self, span: &Span<'_>) -> Result<Blocks> {
        let mut rebuilt = self.rebuild(
            span.stripe,
            &[span.number],
            &span.blocks,
            &[],
            &mut Effort::using(Sources::CacheFirst),
        )?;
        count(&self.counters.slow_bypasses, span.blocks.len().div_ceil(BLOCK_BYTES));
        Ok(rebuilt.pop().unwrap_or_else(|| Blocks::lost(&span.blocks)))
    }

    /// Reads whole shards, once few enough others are being read. It bounds their bytes, so that stripes
    /// which are rebuilt from few shards still keep all disks busy.
    pub(super) fn read_for_upkeep(
        &self,
        stripe: &Stripe,
        wanted: &[usize],
        from: Sources,
    ) -> Result<ShardsRead> {
        let is_lost =
            |&&number: &&usize| stripe.shards().nth(number).is_none_or(|it| !self.is_present(it));
        let group_size = |&number: &usize| stripe.group_of(number).map_or(0, |it| it.members.len());
        let sources: usize = wanted.iter().filter(is_lost).map(group_size).sum();
        let count = wanted.len() + sources.min(stripe.shape.k);
        let _permit = self.upkeep_reads.take(count * stripe.geometry.shard_bytes);
        self.read_shards(stripe, wanted, &(0..stripe.geometry.shard_bytes), from)
    }

    /// Reads a range of whole blocks of the `wanted` shards.
    pub(super) fn read_shards(
        &self,
        stripe: &Stripe,
        wanted: &[usize],
        range: &Range<usize>,
        from: Sources,
    ) -> Result<ShardsRead> {
        let all: Vec<Shard> = stripe.shards().collect();
        let copies =
            self.read_copies(wanted.iter().map(|&it| (stripe, it, range)), Caching::Own, from);
        let start = |(&number, copy): (&usize, &Option<_>)| {
            (copy.is_none() && self.is_present(all[number]))
                .then(|| self.start_fetch(stripe, all[number], range, Caching::Own))
        };
        let fetches: Vec<_> = wanted.iter().zip(&copies).map(start).collect();
        let finish = |(fetch, copy): (Option<_>, Option<_>)| match fetch {
            Some(fetch) => self.finish_fetch(fetch),
            None => Ok(copy.unwrap_or_else(|| Blocks::lost(range))),
        };
        let mut shards: Vec<Blocks> =
            fetches.into_iter().zip(copies).map(finish).collect::<Result<_>>()?;
        let is_whole = shards.iter().all(Blocks::is_whole);
        let repair =
            (!is_whole).then(|| self.complete(stripe, wanted, &mut shards, from)).transpose()?;
        Ok(ShardsRead { shards, repair })
    }

    /// Rebuilds the lost blocks in the same range of some shards.
    fn complete(
        &self,
        stripe: &Stripe,
        numbers: &[usize],
        shards: &mut [Blocks],
        from: Sources,
    ) -> Result<RepairCost> {
        let (range, mut effort) = (shards[0].range(), Effort::using(from));
        let (mut at_hand, mut lost_numbers, mut lost, mut rotten) =
            (vec![], vec![], vec![], vec![]);
        for (&number, blocks) in numbers.iter().zip(&mut *shards) {
            if blocks.is_whole() {
                at_hand.push((number, &*blocks));
            } else if blocks.is_good.contains(&true) {
                rotten.push((number, blocks));
            } else {
                lost_numbers.push(number);
                lost.push(blocks);
            }
        }
        // Shards that are wholly lost share one plan, and so their reads.
        for (blocks, rebuilt) in lost.into_iter().zip(self.rebuild(
            stripe,
            &lost_numbers,
            &range,
            &at_hand,
            &mut effort,
        )?) {
            blocks.patch(rebuilt);
        }
        for (number, blocks) in rotten {
            for run in blocks.lost_ranges() {
                self.rebuild(stripe, &[number], &run, &at_hand, &mut effort)?
                    .into_iter()
                    .for_each(|run| blocks.patch(run));
            }
        }
        for (&number, blocks) in numbers.iter().zip(shards).filter(|(n, _)| **n < stripe.shape.k) {
            let base = number * stripe.geometry.shard_bytes;
            for run in blocks.lost_ranges() {
                self.damage.lock().note_unreadable(stripe.id, base + run.start..base + run.end);
            }
        }
        count(&self.counters.local_repairs, effort.local_blocks);
        count(&self.counters.global_repairs, effort.global_blocks);
        count(&self.counters.repair_reads, effort.read_blocks);
        count(&self.counters.reed_solomon_reads, effort.reed_solomon_blocks);
        Ok(effort.cost)
    }
}
