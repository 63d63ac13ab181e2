//! Chooses the stripes to compact: the emptiest, short ones once there are many, and those that
//! are in the way of a backend's metadata.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;

use super::evict::Evictor;
use super::retry::SetAside;
use super::{Tally, rewrite};
use crate::ids::StripeId;
use crate::members::Member;
use crate::meta::Stripes;
use crate::pool::{Batch, Pool};

/// A stripe with no more than this many thousandths alive is always worth compacting.
const SPARSE_FILL: u64 = 550;
/// No compaction is worth it for less.
const LEAST_GAIN_BYTES: u64 = 128 << 10;
/// Fuller stripes are compacted too while more than one byte is dead for this many that live.
const LIVE_PER_DEAD: u64 = 16;
/// A stripe is short if this many of it fit in a full one, and merged once there are twice as many.
const SHORT_PER_FULL: usize = 8;
const MOST_VICTIMS: usize = 256;

#[derive(Default)]
pub struct Compactor {
    /// The stripes with dead bytes, by thousandths alive, and each one's key in that.
    by_fill: BTreeSet<(u64, StripeId)>,
    fills: BTreeMap<StripeId, u64>,
    short: BTreeSet<StripeId>,
    failed: SetAside,
    evictor: Evictor,
}

impl Compactor {
    pub fn retry(&mut self) {
        self.failed.make_due();
    }

    /// Compacts one stripe's worth. `is_urgent` if a writer is waiting for the space.
    pub fn step(&mut self, pool: &Pool, is_urgent: bool, tally: &Mutex<Tally>) -> bool {
        let stripe_bytes = pool.store.capacity().stripe_bytes;
        let crowded = self.evictor.crowded(&pool.store);
        // While a backend is gone the copies would be narrow, and might take more than they free.
        let is_absent = |member: &Member| !member.is_writable() && !crowded.contains(&member.id);
        let may_copy = is_urgent || pool.members.those(is_absent).is_empty();
        let victims = {
            let stripes = &mut pool.state().tree.stripes;
            for id in std::mem::take(&mut stripes.resized).into_iter().chain(self.failed.take_due())
            {
                self.index(stripes, id, stripe_bytes);
            }
            let chosen = self.choose(stripes, stripe_bytes as u64, is_urgent);
            match chosen.is_empty() && may_copy {
                true => Vec::from_iter(self.evictor.pick(stripes, &crowded, &self.failed)),
                false => chosen,
            }
        };
        if victims.is_empty() || !may_copy {
            return false;
        }
        let mut pieces = Batch::new();
        for &id in &victims {
            match rewrite::read_live(pool, id) {
                Ok(live) => pieces.extend(live),
                Err(_) => self.set_aside(id),
            }
        }
        if let Err(error) = rewrite::store_again(pool, pieces) {
            tracing::warn!(%error, "cannot compact");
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
        self.short.remove(&id);
        if let Some(fill) = self.fills.remove(&id) {
            self.by_fill.remove(&(fill, id));
        }
    }

    fn index(&mut self, stripes: &Stripes, id: StripeId, stripe_bytes: usize) {
        self.forget(id);
        let Some(entry) = stripes.get(id).filter(|entry| entry.live_bytes > 0) else { return };
        let data_bytes = entry.stripe.geometry.data_bytes;
        if data_bytes < stripe_bytes / SHORT_PER_FULL {
            self.short.insert(id);
        }
        if entry.live_bytes < data_bytes as u64 {
            let fill = entry.live_bytes * 1000 / data_bytes as u64;
            self.fills.insert(id, fill);
            self.by_fill.insert((fill, id));
        }
    }

    fn choose(&self, stripes: &Stripes, stripe_bytes: u64, is_urgent: bool) -> Vec<StripeId> {
        let is_wasteful = stripes.dead_bytes() > stripes.live_bytes() / LIVE_PER_DEAD;
        let fullest = if is_urgent || is_wasteful { 980 } else { SPARSE_FILL };
        let sparse =
            self.by_fill.iter().take_while(|(fill, _)| *fill <= fullest).map(|&(_, id)| id);
        let (victims, gain_bytes) = one_stripe_of(stripes, sparse, stripe_bytes);
        if gain_bytes >= LEAST_GAIN_BYTES.min(stripe_bytes / 64) {
            victims
        } else if self.short.len() >= 2 * SHORT_PER_FULL {
            one_stripe_of(stripes, self.short.iter().copied(), stripe_bytes).0
        } else {
            Vec::new()
        }
    }
}

/// The first stripes whose live bytes fit in one, and their dead bytes.
fn one_stripe_of(
    stripes: &Stripes,
    ids: impl Iterator<Item = StripeId>,
    stripe_bytes: u64,
) -> (Vec<StripeId>, u64) {
    let (mut victims, mut live_bytes, mut dead_bytes) = (Vec::new(), 0, 0);
    for entry in ids.filter_map(|id| stripes.get(id)).take(MOST_VICTIMS) {
        live_bytes += entry.live_bytes;
        if live_bytes > stripe_bytes && !victims.is_empty() {
            break;
        }
        dead_bytes += (entry.stripe.geometry.data_bytes as u64).saturating_sub(entry.live_bytes);
        victims.push(entry.stripe.id);
    }
    (victims, dead_bytes)
}
