//! Verified reads, durable writes and deletions of single shards.

use std::convert::identity;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::blocks::Blocks;
use super::cache::{Cache, Need};
use super::shard::{self, Key};
use super::{Flaw, Store, count};
use crate::backend::{self, Attempt};
use crate::error::Result;
use crate::layout::{BLOCK_BYTES, Shard, ShardId, Stripe};
use crate::members::{Caching, Call, Member, Naming, Pending};
use crate::planted::Fault;
use crate::workers::Permit;

/// A short read from flash takes less time than waking a worker and being woken by it. So it is
/// polled for this long first.
const POLLING_TIME: Duration = Duration::from_micros(300);
const SHORT_READ_BYTES: usize = 128 << 10;
const LONG_READ_BYTES: usize = 512 << 10;
/// A backend is read around if it takes longer than this, and the others take an eighth as long.
pub(super) const SLOW_READ: Duration = Duration::from_millis(50);

/// A whole shard to be written.
pub(super) struct Outgoing {
    pub shard: Shard,
    pub bytes: Bytes,
    /// Blocks that could not be rebuilt.
    pub lost: Vec<Range<usize>>,
}

/// A read of one shard that has started.
pub(super) struct Fetch<'a> {
    shard: Shard,
    range: Range<usize>,
    key: Key,
    caching: Caching,
    progress: Progress<'a>,
}

enum Progress<'a> {
    Done(io::Result<Blocks>),
    /// The kernel is reading it into the page cache.
    Polling(Holder<'a>, Vec<u8>),
    Calling(Call<'a, Blocks>),
    CallingCache(Pending<Blocks>),
}

enum Holder<'a> {
    Member(Arc<Member>),
    Cache(&'a Cache, Need),
}

impl Store {
    /// A shard's name within its backend.
    pub fn object_name(&self, shard: ShardId) -> String {
        self.members.pool.qualify(&shard::name(shard))
    }

    /// Whether a shard is worth asking for before there is no other choice.
    pub fn is_present(&self, shard: Shard) -> bool {
        self.members.can_read(shard.backend) && self.flaw(shard) != Some(Flaw::Absent)
    }

    /// Whether a shard's backend is silent, and worth waiting for only if nothing else will do.
    pub(super) fn is_late(&self, shard: Shard) -> bool {
        self.members.get(shard.backend).is_some_and(|member| member.is_late())
    }

    pub fn is_remote(&self, shard: Shard) -> bool {
        self.members.get(shard.backend).is_some_and(|member| member.is_remote())
    }

    pub(super) fn read_time(&self, shard: Shard) -> Duration {
        self.members.get(shard.backend).map_or(Duration::ZERO, |member| member.read_time())
    }

    /// Reads the same whole blocks of several shards in parallel. Whatever goes wrong with a shard
    /// is an erasure, and is noted.
    pub(super) fn fetch<'a, T>(
        &'a self,
        stripe: &Stripe,
        shards: &[Shard],
        range: &Range<usize>,
        finish: impl Fn(&'a Self, Fetch<'a>) -> Result<T>,
    ) -> Result<Vec<T>> {
        let fetches: Vec<_> = shards
            .iter()
            .map(|&shard| self.start_fetch(stripe, shard, range, Caching::Own))
            .collect();
        fetches.into_iter().map(|fetch| finish(self, fetch)).collect()
    }

    /// A bad sector fails the whole request. This reads again block by block, so that it costs only
    /// its own. Failing reads are slow, so it is for when no other shard can stand in.
    pub(super) fn fetch_around_errors(
        &self,
        stripe: &Stripe,
        shard: Shard,
        range: &Range<usize>,
    ) -> Result<Blocks> {
        let mut blocks = Blocks::lost(range);
        let has_sectors = !self.is_remote(shard) && !Fault::EraseWholeRequest.is_planted();
        let is_worth_it = |_: &usize| has_sectors && self.is_present(shard);
        for start in range.clone().step_by(BLOCK_BYTES).take_while(is_worth_it) {
            let block = start..range.end.min(start + BLOCK_BYTES);
            blocks.patch(self.finish_fetch(self.start_fetch(
                stripe,
                shard,
                &block,
                Caching::Own,
            ))?);
        }
        Ok(blocks)
    }

    pub(super) fn start_fetch(
        &self,
        stripe: &Stripe,
        shard: Shard,
        range: &Range<usize>,
        caching: Caching,
    ) -> Fetch<'_> {
        self.start_at(
            self.members.get(shard.backend).map(Holder::Member),
            (stripe, shard),
            range,
            caching,
        )
    }

    /// `None` if the cache is not worth asking.
    pub(super) fn start_copy(
        &self,
        (stripe, number): (&Stripe, usize),
        range: &Range<usize>,
        caching: Caching,
        need: Need,
    ) -> Option<Fetch<'_>> {
        let cache = self.cache.as_ref().filter(|_| number < stripe.shape.k)?;
        let shard = stripe.shards().nth(number).filter(|it| cache.is_worth_asking(it.id, need))?;
        Some(self.start_at(Some(Holder::Cache(cache, need)), (stripe, shard), range, caching))
    }

    fn start_at<'a>(
        &'a self,
        holder: Option<Holder<'a>>,
        (stripe, shard): (&Stripe, Shard),
        range: &Range<usize>,
        caching: Caching,
    ) -> Fetch<'a> {
        let caching = if range.len() < LONG_READ_BYTES { caching } else { Caching::Nothing };
        let may_poll = range.len() <= SHORT_READ_BYTES && caching != Caching::Nothing;
        let key = self.format.key(stripe, shard.id);
        let progress = match holder {
            None => Progress::Done(Err(ErrorKind::NotFound.into())),
            Some(holder) if !may_poll => Progress::Polling(holder, Vec::new()),
            Some(holder) => Progress::Polling(holder, vec![0; key.stored_range(range).1]),
        };
        self.poll(Fetch { shard, range: range.clone(), key, caching, progress }, may_poll)
    }

    /// Makes one more attempt on this thread if `may_poll`, and otherwise hands over to a worker.
    fn poll<'a>(&'a self, fetch: Fetch<'a>, may_poll: bool) -> Fetch<'a> {
        let Progress::Polling(holder, mut stored) = fetch.progress else { return fetch };
        let (name, place) = (shard::name(fetch.shard.id), fetch.key.stored_range(&fetch.range));
        let (key, range) = (fetch.key.clone(), fetch.range.clone());
        let verify = move |stored, first| key.verify(&range, stored, first);
        let attempt = may_poll.then(|| match &holder {
            Holder::Member(member) => self.members.read_now(member, &name, place.0, &mut stored),
            Holder::Cache(cache, _) => cache.read_now(&name, place.0, &mut stored),
        });
        let progress = match (attempt, holder) {
            (Some(Attempt::Done), _) => Progress::Done(Ok(verify(stored, 0))),
            (Some(Attempt::Started), holder) => Progress::Polling(holder, stored),
            (_, Holder::Member(member)) => {
                Progress::Calling(self.members.read(&member, &name, place, fetch.caching, verify))
            }
            (_, Holder::Cache(cache, need)) => {
                Progress::CallingCache(cache.read((&name, need), place, fetch.caching, verify))
            }
        };
        Fetch { progress, ..fetch }
    }

    /// Whatever goes wrong is charged to the cache alone.
    pub(super) fn finish_copy<'a>(&'a self, fetch: Fetch<'a>) -> Option<Blocks> {
        self.cache.as_ref()?.judge(fetch.shard.id, self.await_answer(fetch, identity, Call::wait))
    }

    pub(super) fn finish_fetch<'a>(&'a self, fetch: Fetch<'a>) -> Result<Blocks> {
        let (shard, range) = (fetch.shard, fetch.range.clone());
        self.judge(shard, &range, self.await_answer(fetch, identity, Call::wait))
    }

    /// Like `finish_fetch`, but `None` if the backend is late. That is no flaw of the shard.
    pub(super) fn finish_unless_late<'a>(&'a self, fetch: Fetch<'a>) -> Result<Option<Blocks>> {
        let (shard, range) = (fetch.shard, fetch.range.clone());
        let answer = self.await_answer(fetch, Some, Call::wait_unless_late);
        answer.map(|answer| self.judge(shard, &range, answer)).transpose()
    }

    fn await_answer<'a, T>(
        &'a self,
        mut fetch: Fetch<'a>,
        done: fn(io::Result<Blocks>) -> T,
        wait: fn(Call<'a, Blocks>) -> T,
    ) -> T {
        let started = Instant::now();
        loop {
            match fetch.progress {
                Progress::Done(answer) => return done(answer),
                Progress::Calling(call) => return wait(call),
                Progress::CallingCache(call) => return done(call.wait()),
                Progress::Polling(..) => fetch = self.poll(fetch, started.elapsed() < POLLING_TIME),
            }
            std::thread::yield_now();
        }
    }

    /// Turns a failure into erasures, and notes the flaw.
    fn judge(
        &self,
        shard: Shard,
        range: &Range<usize>,
        answer: io::Result<Blocks>,
    ) -> Result<Blocks> {
        let error = answer.as_ref().err().map(ToString::to_string);
        let (blocks, flaw) = match answer {
            Ok(blocks) if blocks.is_whole() => return Ok(blocks),
            Ok(blocks) => {
                let bad_blocks = blocks.is_good.iter().filter(|good| !**good).count();
                count(&self.counters.checksum_errors, bad_blocks);
                if let Some(member) = self.members.get(shard.backend) {
                    member.note_checksum_errors(bad_blocks);
                }
                (blocks, Flaw::Rotten)
            }
            Err(error) if backend::is_local_limit(&error) => return Err(error.into()),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                (Blocks::lost(range), Flaw::Absent)
            }
            Err(_) => (Blocks::lost(range), Flaw::Rotten),
        };
        if let Some(member) = self.members.get(shard.backend).filter(|member| member.can_read()) {
            let mut damage = self.damage.lock();
            if flaw == Flaw::Rotten && damage.flaw(shard).is_none() {
                tracing::warn!(backend = ?member.location(), shard = shard::name(shard.id), error, "rotten");
            }
            damage.note(shard, flaw);
        }
        Ok(blocks)
    }

    /// Reads whole shards from the medium, each in one request. With each comes whether its header is wrong.
    pub(super) fn fetch_afresh(
        &self,
        stripe: &Stripe,
        shards: &[Shard],
    ) -> Result<Vec<(Blocks, bool)>> {
        let whole = 0..stripe.geometry.shard_bytes;
        let start = |shard: &Shard| {
            let (key, header) =
                (self.format.key(stripe, shard.id), self.format.header(stripe, shard.id));
            let (place, whole) = ((0, self.format.object_bytes(whole.len())), whole.clone());
            let verify = move |stored: Vec<u8>, first: usize| {
                let is_wrong = !stored[first..].starts_with(&header);
                (key.verify(&whole, stored, first + shard::HEADER_BYTES), is_wrong)
            };
            let member = self.members.get(shard.backend)?;
            Some(self.members.read(&member, &shard::name(shard.id), place, Caching::Evict, verify))
        };
        let calls: Vec<_> = shards.iter().map(start).collect();
        let finish = |(&shard, call): (_, Option<Call<'_, (Blocks, bool)>>)| {
            let answer = call.map_or(Err(ErrorKind::NotFound.into()), Call::wait);
            let is_wrong = matches!(answer, Ok((_, true)));
            Ok((self.judge(shard, &whole, answer.map(|(blocks, _)| blocks))?, is_wrong))
        };
        shards.iter().zip(calls).map(finish).collect()
    }

    /// Writes shards in parallel, and answers for each. The `permit` goes once they are under way.
    pub(super) fn put(
        &self,
        stripe: &Stripe,
        shards: Vec<Outgoing>,
        naming: Naming,
        permit: Permit<'_>,
    ) -> Vec<io::Result<()>> {
        let start = |Outgoing { shard, bytes, lost }| {
            let member = self.members.get(shard.backend).filter(|member| member.can_write())?;
            let (key, header) =
                (self.format.key(stripe, shard.id), self.format.header(stripe, shard.id));
            let (name, length) = (shard::name(shard.id), self.format.object_bytes(bytes.len()));
            let put = self.members.put(&member, (&name, naming), length, move |write| {
                key.compose(&header, &bytes, &lost, write)
            });
            Some((shard, put))
        };
        let calls: Vec<_> = shards.into_iter().map(start).collect();
        drop(permit);
        let gone = || Err(io::Error::other("a backend is gone"));
        let finish =
            |(shard, put): (_, Call<'_, ()>)| put.wait().map(|()| self.note_arrival(shard));
        calls.into_iter().map(|call| call.map_or_else(gone, finish)).collect()
    }

    /// Writes shards that nothing points at yet. If one fails, the others are deleted again.
    pub(super) fn put_all_or_none(
        &self,
        stripe: &Stripe,
        outgoing: Vec<Outgoing>,
        naming: Naming,
        permit: Permit<'_>,
    ) -> io::Result<()> {
        let shards: Vec<_> = outgoing.iter().map(|it| it.shard).collect();
        self.put(stripe, outgoing, naming, permit)
            .into_iter()
            .collect::<io::Result<()>>()
            .inspect_err(|_| self.remove(&shards))
    }

    /// Deletes shards that nothing points at. What a backend misses goes after its next inventory.
    pub fn remove(&self, shards: &[Shard]) {
        // One that is behind may need this room for the checkpoint that catches it up.
        let attached = self.members.those(Member::is_attached);
        let start = |member: &Arc<Member>| {
            let mut own = shards.iter().filter(|it| it.backend == member.id).peekable();
            own.peek()?;
            Some(self.members.remove(member, own.map(|it| shard::name(it.id))))
        };
        let calls: Vec<_> = attached.iter().filter_map(start).collect();
        calls.into_iter().for_each(|call| drop(call.wait()));
    }
}
