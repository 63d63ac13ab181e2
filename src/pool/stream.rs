//! Reads ahead of a program that streams through a file, a stripe at a time.
//!
//! The kernel asks for a megabyte at most. Reading the whole stripe keeps all its backends busy,
//! takes one request for each shard, and lets the blocks that are read as data also rebuild the
//! lost ones. Stripes never change, so what has been read ahead cannot go stale.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::Pool;
use crate::ids::Ino;
use crate::members::Caching;
use crate::meta::Extent;
use crate::store::{Store, Wanted};
use crate::workers;

/// Shorter requests are a program's own, and not the kernel's read-ahead.
const STREAMING_REQUEST_BYTES: u64 = 128 << 10;
/// Requests overtake each other by up to this much. A stream starts once it has read as much.
const WINDOW_BYTES: u64 = 4 << 20;
/// A stripe is read once the stream is this close to it, and has read as far as it has left to go.
const LEAD_BYTES: u64 = 32 << 20;
/// With buckets, so that round trips overlap.
const REMOTE_LEAD_BYTES: u64 = 48 << 20;
/// A stream that takes this long to start is waiting for seeks, or is in no hurry.
const SLOW_START: Duration = Duration::from_millis(20);
/// Long queues even out the load on hard disks, and let them sort their seeks. On flash they only cost.
const SLOW_REACH: Reach = Reach { growth: 6, lead_bytes: 128 << 20 };
const QUICK_REACH: Reach = Reach { growth: 2, lead_bytes: 64 << 20 };
/// Past the end of any run. In a snapshot, looking further means passing all that was written since.
const HORIZON_BYTES: u64 = 2 * MEMORY_LIMIT_BYTES;
/// Unless a stripe's start or end has cut it short. One shorter run may follow each that is not.
const SHORTEST_RUN_BYTES: u64 = 1 << 20;
/// Of one stream. Each takes a thread.
const MOST_RUNS: usize = 128;
/// A hard disk spends two thirds of its time seeking if it reads no more than this at each place.
pub const FRAGMENT_BYTES: u64 = 512 << 10;
const MOST_FRAGMENTED_FILES: usize = 1024;
/// For all runs together, even those whose stream has ended. Beyond it, reads are served one by one.
const MEMORY_LIMIT_BYTES: u64 = 192 << 20;
/// No more is asked of buckets while this much is on its way. The requests share a link, and each
/// must end within `io_timeout`. Writing needs about as much.
const TRANSIT_LIMIT_BYTES: u64 = 48 << 20;
/// A stream that has paused for this long gives up its memory to those that need it.
const PAUSE: Duration = Duration::from_secs(2);
/// After this long it does so anyway.
const LONG_PAUSE: Duration = Duration::from_secs(30);

/// An extent within one shard keeps only one disk busy, so those are read from further away.
struct Reach {
    /// How many bytes the lead gains for each that is streamed.
    growth: u64,
    lead_bytes: u64,
}

#[derive(Default)]
pub struct Streams {
    by_handle: HashMap<u64, Stream>,
    /// Of runs from buckets, even those whose stream has ended.
    bytes_in_transit: u64,
}

#[derive(Default)]
struct Stream {
    last_request: Option<Instant>,
    /// The end of the furthest request, and the bytes asked for on the way there.
    position: u64,
    streamed_bytes: u64,
    /// From its first request to the one that started it.
    start_time: Duration,
    /// Extents before this offset have had their chance to be read ahead.
    planned: u64,
    /// The last of them was worth it by itself. A short one after it would stall the stream for a seek.
    was_long: bool,
    /// Each with the count of its bytes that have yet to be asked for.
    runs: Vec<(Arc<Run>, u64)>,
}

/// An extent that is being read ahead.
pub struct Run {
    in_file: Range<u64>,
    wanted: Wanted,
    /// By their offset in the stripe. `None` leaves a failure for an ordinary read to report.
    parts: OnceLock<Option<Vec<(usize, Bytes)>>>,
    /// The pool's count of the bytes in all runs.
    total_bytes: Arc<AtomicU64>,
}

impl Streams {
    /// Whether `bytes` fit beside all other runs, if need be without those of streams that pause.
    fn make_room(&mut self, bytes: u64, total_bytes: &AtomicU64) -> bool {
        let fits = || total_bytes.load(Ordering::Relaxed) + bytes <= MEMORY_LIMIT_BYTES;
        if !fits() {
            self.drop_paused(PAUSE);
        }
        fits()
    }

    fn drop_paused(&mut self, pause: Duration) {
        self.by_handle.retain(|_, it| it.last_request.is_some_and(|at| at.elapsed() < pause));
    }
}

impl Stream {
    /// Notes a request, and returns whether the file is now being streamed.
    fn advance(&mut self, request: &Range<u64>, now: Instant) -> bool {
        let length = request.end - request.start;
        if request.start.abs_diff(self.position) > WINDOW_BYTES {
            *self = Self::default();
        }
        if self.streamed_bytes <= WINDOW_BYTES {
            self.start_time += self.last_request.map_or(Duration::ZERO, |last| now - last);
        }
        if length >= STREAMING_REQUEST_BYTES {
            self.position = self.position.max(request.end);
            self.streamed_bytes += length;
        }
        self.last_request = Some(now);
        self.streamed_bytes > WINDOW_BYTES
    }

    fn reach(&self) -> Reach {
        if self.start_time >= SLOW_START { SLOW_REACH } else { QUICK_REACH }
    }

    /// The runs that a request falls into. It lets go of those that the stream is done with.
    fn take(&mut self, request: &Range<u64>) -> Vec<Arc<Run>> {
        let mut taken = Vec::new();
        self.runs.retain_mut(|(run, unread_bytes)| {
            let Range { start, end } = run.in_file;
            let shared_bytes = end.min(request.end).saturating_sub(start.max(request.start));
            taken.extend((shared_bytes > 0).then(|| Arc::clone(run)));
            *unread_bytes = unread_bytes.saturating_sub(shared_bytes);
            *unread_bytes > 0 && self.position < end + WINDOW_BYTES
        });
        taken
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        self.total_bytes.fetch_sub(self.wanted.range.len() as u64, Ordering::Relaxed);
    }
}

impl Run {
    fn new(in_file: Range<u64>, wanted: Wanted, total_bytes: &Arc<AtomicU64>) -> Self {
        total_bytes.fetch_add(wanted.range.len() as u64, Ordering::Relaxed);
        Self { in_file, wanted, parts: OnceLock::new(), total_bytes: Arc::clone(total_bytes) }
    }

    /// Reads them, or waits for the thread that is doing so.
    fn parts(&self, store: &Store) -> Option<&[(usize, Bytes)]> {
        let read = || {
            let mut parts = Vec::new();
            let wanted = std::slice::from_ref(&self.wanted);
            let take = |offset, bytes| parts.push((offset, bytes));
            // Even a short part then waits for its turn, and takes the arm from no other read.
            store.read_for_user(Caching::Nothing, wanted, take).ok().map(|()| parts)
        };
        self.parts.get_or_init(read).as_deref()
    }

    /// Like `Store::read`, if this run has all that is wanted. False if it has not.
    pub(super) fn serve(
        &self,
        store: &Store,
        wanted: &Wanted,
        mut take: impl FnMut(usize, Bytes),
    ) -> bool {
        let (own, range) = (&self.wanted, &wanted.range);
        let is_within = own.stripe.id == wanted.stripe.id
            && own.range.start <= range.start
            && range.end <= own.range.end;
        let Some(Some(parts)) = is_within.then(|| self.parts(store)) else { return false };
        for (offset, bytes) in parts {
            let (start, end) = (range.start.max(*offset), range.end.min(offset + bytes.len()));
            if start < end {
                take(
                    wanted.destination + start - range.start,
                    bytes.slice(start - offset..end - offset),
                );
            }
        }
        true
    }
}

impl Pool {
    /// Notes a request, reads further ahead if it is part of a stream, and returns the runs that
    /// may serve it. It does not wait.
    pub fn read_ahead(
        self: &Arc<Self>,
        handle: u64,
        ino: Ino,
        offset: u64,
        length: u32,
    ) -> Vec<Arc<Run>> {
        let request = offset..offset.saturating_add(length.into());
        let mut streams = self.streams.lock();
        let mut stream = streams.by_handle.remove(&handle).unwrap_or_default();
        if stream.advance(&request, Instant::now()) {
            self.start_runs(ino, &mut stream, &mut streams);
            self.note_fragments(ino, &request, &stream);
        }
        let runs = stream.take(&request);
        streams.by_handle.extend((stream.streamed_bytes > 0).then_some((handle, stream)));
        runs
    }

    pub fn end_stream(&self, handle: u64) {
        let _dropped_unlocked = self.streams.lock().by_handle.remove(&handle);
    }

    pub fn end_abandoned_streams(&self) {
        self.streams.lock().drop_paused(LONG_PAUSE);
    }

    /// A range that was read in order and found in pieces, of a file that has been left alone for `rest`.
    pub fn take_fragmented(&self, rest: Duration) -> Option<(Ino, Range<u64>)> {
        let mut state = self.state.lock();
        let mut files = state.read_in_pieces.iter();
        let (&ino, _) = files.find(|&(&ino, (_, read))| {
            read.elapsed() >= rest && state.is_unchanged_for(ino, rest)
        })?;
        state.read_in_pieces.remove(&ino).map(|(range, _)| (ino, range))
    }

    /// Tells upkeep of all that a stream has read, if this part of it was in pieces.
    fn note_fragments(&self, ino: Ino, request: &Range<u64>, stream: &Stream) {
        let mut state = self.state.lock();
        let around = request.start..request.end.max(request.start.saturating_add(FRAGMENT_BYTES));
        let extents = || state.tree.extents(ino, around.clone());
        // Pieces in the cache cost no seeks, and rewriting them would wake the disks.
        let is_cached = |it: Wanted| self.store.is_cached(it);
        let is_in_pieces = ino.is_live()
            && extents().nth(2).is_some()
            && !extents().all(|extent| state.wanted(&extent).is_some_and(is_cached));
        let read_in_pieces = &mut state.read_in_pieces;
        let has_room =
            read_in_pieces.len() < MOST_FRAGMENTED_FILES || read_in_pieces.contains_key(&ino);
        if is_in_pieces && has_room {
            let read = stream.position.saturating_sub(stream.streamed_bytes)..stream.position;
            let known = read_in_pieces.get(&ino).map_or(&read, |(known, _)| known);
            let both = known.start.min(read.start)..known.end.max(read.end);
            read_in_pieces.insert(ino, (both, Instant::now()));
        }
    }

    fn start_runs(self: &Arc<Self>, ino: Ino, stream: &mut Stream, others: &mut Streams) {
        let state = self.state.lock();
        // Buckets are slow without seeking, and charge for what is read in vain.
        let (lead, reach) = match self.members.has_buckets() {
            true => (REMOTE_LEAD_BYTES, QUICK_REACH),
            false => (LEAD_BYTES, stream.reach()),
        };
        let (position, streamed_bytes) = (stream.position, stream.streamed_bytes);
        let shard_bytes = self.store.capacity().shard_bytes as u64;
        let is_near = |extent: &Extent| {
            let distance = match extent.length < shard_bytes {
                true => streamed_bytes.saturating_mul(reach.growth).min(reach.lead_bytes),
                false => streamed_bytes.min(lead),
            };
            extent.offset < position.saturating_add(distance)
        };
        let ahead = stream.planned.max(position)..position.saturating_add(HORIZON_BYTES);
        for extent in state.tree.extents(ino, ahead).take_while(is_near) {
            let wanted = state.wanted(&extent);
            let is_long = wanted.as_ref().is_some_and(|Wanted { stripe, range, .. }| {
                extent.length >= SHORTEST_RUN_BYTES
                    || range.start == 0
                    || range.end == stripe.content_bytes()
            });
            if let Some(wanted) = wanted.filter(|_| is_long || stream.was_long) {
                let is_remote = wanted.stripe.shards().any(|shard| self.store.is_remote(shard));
                if (is_remote && others.bytes_in_transit >= TRANSIT_LIMIT_BYTES)
                    || stream.runs.len() >= MOST_RUNS
                    || !others.make_room(extent.length, &self.read_ahead_bytes)
                {
                    return;
                }
                let run = Arc::new(Run::new(extent.range(), wanted, &self.read_ahead_bytes));
                let (pool, started, pin) = (Arc::clone(self), Arc::clone(&run), state.pin());
                let remote_bytes = if is_remote { extent.length } else { 0 };
                let read = move || {
                    started.parts(&pool.store);
                    drop(pin);
                    pool.streams.lock().bytes_in_transit -= remote_bytes;
                };
                if workers::spawn(read).is_ok() {
                    others.bytes_in_transit += remote_bytes;
                    stream.runs.push((run, extent.length));
                }
            }
            (stream.planned, stream.was_long) = (extent.range().end, is_long);
        }
    }
}

#[cfg(test)]
mod tests {
    use object_store::memory::InMemory;
    use object_store::throttle::{ThrottleConfig, ThrottledStore};

    use super::*;
    use crate::backend::Bucket;
    use crate::config::Config;
    use crate::meta::Kind;
    use crate::pool::{Access, Goal, NewNode};

    #[test]
    fn only_the_start_of_a_stream_decides_how_far_it_reaches() {
        let lead = |early_ms: u64, late_ms: u64| {
            let (mut stream, mut now) = (Stream::default(), Instant::now());
            for index in 0..20 {
                now += Duration::from_millis(if index < 5 { early_ms } else { late_ms });
                assert_eq!(stream.advance(&(index << 20..(index + 1) << 20), now), index >= 4);
            }
            stream.reach().lead_bytes >> 20
        };
        assert_eq!([lead(1, 1), lead(1, 100), lead(10, 0)], [64, 64, 128]);
    }

    #[test]
    fn many_streams_do_not_flood_the_link_to_slow_buckets() {
        let config = Config::parse("/dirs.toml".as_ref(), "backends = ['a', 'b']").unwrap();
        let store = || Arc::new(ThrottledStore::new(InMemory::new(), ThrottleConfig::default()));
        let stores = [store(), store()];
        let (shared, timeout) = (stores.clone(), config.lease_time);
        let bucket =
            move |index: usize| Box::new(Bucket::in_store(shared[index].clone(), timeout)) as _;
        let pool = Arc::new(Pool::open_over(&config, bucket, Access::ReadWrite).unwrap());
        let node = NewNode { kind: Kind::File, permissions: 0, umask: 0, uid: 0, gid: 0 };
        let file = pool.create_node(Ino::ROOT, Some(b"file"), node).unwrap().ino;
        pool.write(file, 0, vec![1; 20 << 20].into()).unwrap();
        pool.flush(Goal::Seal).unwrap();

        let delay = Duration::from_secs(5);
        stores.iter().for_each(|it| it.config_mut(|it| it.wait_get_per_call = delay));
        for (handle, mebibyte) in (0..30).flat_map(|it| (0..6).map(move |at| (it, at))) {
            pool.read_ahead(handle, file, mebibyte << 20, 1 << 20);
        }
        let asked = pool.read_ahead_bytes.load(Ordering::Relaxed);
        assert!((40..=52).contains(&(asked >> 20)), "{asked}");
        (0..30).for_each(|handle| pool.end_stream(handle));
        assert_eq!(pool.read_ahead_bytes.load(Ordering::Relaxed), asked);
    }
}
