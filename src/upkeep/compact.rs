//! Chooses what to copy into new stripes: for space, the emptiest stripes and those that are in the
//! way of a backend's metadata; for speed, fragmented files and short stripes.

use std::collections::BTreeSet;

use parking_lot::Mutex;

use super::defragment::Defragmenter;
use super::evict::Evictor;
use super::merge::ShortStripes;
use super::pace::{Pace, TimeShare};
use super::retry::SetAside;
use super::{STRIPES_PER_STEP, Tally, rewrite};
use crate::ids::{BackendId, StripeId};
use crate::members::Member;
use crate::meta::Stripes;
use crate::pool::{Copying, Pool, StripePieces};
use crate::ranking::Ranking;
use crate::store::Origin;
use crate::totals::Totals;
use crate::worklist::take_some;

/// A stripe with no more than this many thousandths alive is always worth compacting. That copies
/// about one byte for each that has died.
const SPARSE_FILL: u64 = 520;
const FULLEST_FILL: u64 = 980;
/// No compaction is worth it for less.
const LEAST_GAIN_BYTES: u64 = 128 << 10;
/// Compaction waits for defragmenting only while this many bytes are free for each that is dead.
const FREE_PER_DEAD: u64 = 4;
const MOST_VICTIMS: usize = 256;

#[derive(Default)]
pub struct Compactor {
    /// The stripes whose copies would take less room, by thousandths alive.
    by_fill: Ranking<StripeId, u64>,
    /// Those whose copies would, if they cost no more than the stripes did.
    gainless: BTreeSet<StripeId>,
    /// What those two were told apart by.
    copying: Option<Copying>,
    short: ShortStripes,
    failed: SetAside,
    /// Stripes to look at again, although they have not changed.
    due: BTreeSet<StripeId>,
    evictor: Evictor,
    defragmenter: Defragmenter,
    tidying: TimeShare,
}

impl Compactor {
    pub fn retry(&mut self) {
        self.failed.make_due();
    }

    /// Compacts one stripe's worth for a writer that is waiting for the space.
    pub fn reclaim(&mut self, pool: &Pool, tally: &Mutex<Tally>) -> bool {
        while self.index_some(pool) {}
        let overfull = self.evictor.overfull(&pool.store);
        let victims = self.choose(pool, FULLEST_FILL, &overfull);
        self.compact(pool, victims, tally)
    }

    pub fn step(
        &mut self,
        pool: &Pool,
        pace: Pace,
        is_room_needed: bool,
        tally: &Mutex<Tally>,
    ) -> bool {
        if self.index_some(pool) {
            return true;
        }
        let overfull = self.evictor.overfull(&pool.store);
        // While a backend is gone the copies would be narrow, and might take more than they free.
        let is_absent = |member: &Member| !member.can_write() && !overfull.contains(&member.id);
        if !pool.members.those(is_absent).is_empty() {
            return false;
        }
        // Compaction would copy again and again the very bytes that are about to be moved.
        let dead_bytes = pool.state().tree.stripes.dead_bytes();
        let can_wait = overfull.is_empty()
            && dead_bytes < pool.store.capacity().available_bytes / FREE_PER_DEAD;
        if !(can_wait && self.defragmenter.is_under_way()) {
            let is_wasteful = dead_bytes > pool.tolerated_dead_bytes(is_room_needed);
            let fullest = if is_wasteful { FULLEST_FILL } else { SPARSE_FILL };
            let victims = self.choose(pool, fullest, &overfull);
            if self.compact(pool, victims, tally) {
                return true;
            }
        }
        let mut tidying = std::mem::take(&mut self.tidying);
        let has_tidied = tidying.spend(pool, pace, || {
            self.defragmenter.step(pool, pace.rest_for_files(pool), tally)
                || self.merge(pool, pace, tally)
        });
        self.tidying = tidying;
        has_tidied
    }

    fn merge(&mut self, pool: &Pool, pace: Pace, tally: &Mutex<Tally>) -> bool {
        let victims = self.short.choose(&pool.store.capacity(), pace.rest_for_stripes(pool));
        let mut pieces = StripePieces::new();
        for &id in &victims {
            let Ok(live) = rewrite::read_live(pool, id) else {
                // The rest may be too few to gain by it, so they are chosen anew.
                self.short.remove(id);
                return true;
            };
            pieces.extend(live);
        }
        self.replace(pool, victims, pieces, tally)
    }

    fn compact(&mut self, pool: &Pool, victims: Vec<StripeId>, tally: &Mutex<Tally>) -> bool {
        let mut pieces = StripePieces::new();
        for &id in &victims {
            match rewrite::read_live(pool, id) {
                Ok(live) => pieces.extend(live),
                Err(_) => self.set_aside(id),
            }
        }
        self.replace(pool, victims, pieces, tally)
    }

    /// False if there are no victims, or their copies could not be stored.
    fn replace(
        &mut self,
        pool: &Pool,
        victims: Vec<StripeId>,
        pieces: StripePieces,
        tally: &Mutex<Tally>,
    ) -> bool {
        if victims.is_empty() {
            return false;
        }
        let origin = origin_of(pool, &victims, &pieces);
        if let Err(error) = rewrite::store_again(pool, pieces, origin) {
            // A full pool would log each of its stripes.
            if self.failed.len() == 0 {
                tracing::warn!(%error, "cannot compact");
            }
            victims.into_iter().for_each(|id| self.set_aside(id));
            return false;
        }
        tally.lock().compacted += victims.len() as u64;
        true
    }

    fn set_aside(&mut self, id: StripeId) {
        self.forget(id);
        self.failed.insert(id);
    }

    fn forget(&mut self, id: StripeId) {
        self.short.remove(id);
        self.by_fill.remove(id);
        self.gainless.remove(&id);
    }

    /// Takes in some of the stripes that have changed. True if more may be left.
    fn index_some(&mut self, pool: &Pool) -> bool {
        self.due.append(&mut self.failed.take_due());
        let copying = pool.copying();
        if self.copying.as_ref() != Some(&copying) {
            self.copying = Some(copying.clone());
            self.due.extend(self.by_fill.iter().map(|(_, id)| id));
            self.due.append(&mut self.gainless);
        }
        let mut ids = pool.take_resized(STRIPES_PER_STEP);
        ids.extend(take_some(&mut self.due, STRIPES_PER_STEP - ids.len()));
        let has_more = ids.len() == STRIPES_PER_STEP;
        let (capacity, stripes) = (pool.store.capacity(), &pool.state().tree.stripes);
        for id in ids {
            self.forget(id);
            let Some(entry) = stripes.get(id).filter(|it| it.is_used()) else { continue };
            self.short.insert(id, entry.content_bytes() as usize, entry.geometry(), &capacity);
            let data_bytes = entry.geometry().data_bytes as u64;
            let fill = entry.live_bytes() * 1000 / data_bytes;
            if fill > FULLEST_FILL {
                continue;
            } else if fill as f64 <= FULLEST_FILL as f64 * copying.room_freed(&entry.stripe()) {
                self.by_fill.set(id, fill);
            } else {
                self.gainless.insert(id);
            }
        }
        has_more
    }

    /// Stripes up to this fill whose copies would take less room, or else one on an `overfull` backend.
    fn choose(&mut self, pool: &Pool, fullest: u64, overfull: &[BackendId]) -> Vec<StripeId> {
        let (stripe_bytes, stripes) =
            (pool.store.capacity().stripe_bytes as u64, &pool.state().tree.stripes);
        let sparse = self.by_fill.iter().take_while(|(fill, _)| *fill <= fullest).map(|(_, id)| id);
        one_stripe_of(stripes, sparse, stripe_bytes)
            .unwrap_or_else(|| Vec::from_iter(self.evictor.pick(stripes, overfull, &self.failed)))
    }
}

/// The copies can be the larger, if their files have become hotter.
fn origin_of(pool: &Pool, victims: &[StripeId], pieces: &StripePieces) -> Origin {
    let (layout, mut by_class) = (pool.store.layout(), Totals::default());
    pieces.iter().for_each(|(piece, it)| by_class.add(it.class, piece.bytes.len() as i64));
    let taken: f64 =
        by_class.iter().map(|(it, bytes)| layout.space(layout.shape, *it) * bytes as f64).sum();
    let (stripes, copying) =
        (victims.iter().filter_map(|&id| pool.live_stripe(id)), pool.copying());
    let freed: usize = stripes.map(|(it, _)| copying.freed_bytes(&it)).sum();
    let taken = taken * copying.share_of_width(layout.shape);
    let least_k = (layout.shape.k as f64 * taken / freed.max(1) as f64) as usize + 1;
    Origin::LargerStripes { least_k }
}

/// The first stripes whose live contents fit in one. `None` if too little of them is dead, unless they
/// hold up others.
fn one_stripe_of(
    stripes: &Stripes,
    ids: impl Iterator<Item = StripeId>,
    stripe_bytes: u64,
) -> Option<Vec<StripeId>> {
    let (mut victims, mut live_bytes, mut dead_bytes) = (Vec::new(), 0, 0);
    for entry in ids.filter_map(|id| stripes.get(id)) {
        live_bytes += entry.live_content_bytes();
        if (live_bytes > stripe_bytes && !victims.is_empty()) || victims.len() == MOST_VICTIMS {
            return Some(victims);
        }
        dead_bytes += entry.content_bytes().saturating_sub(entry.live_content_bytes());
        victims.push(entry.id());
    }
    (dead_bytes >= LEAST_GAIN_BYTES.min(stripe_bytes / 64)).then_some(victims)
}
