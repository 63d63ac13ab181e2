//! Writes a stripe's missing and rotten shards back.

use super::fetch::Outgoing;
use super::{Flaw, Reserve, Store, shard};
use crate::error::{Error, Result};
use crate::layout::{Shard, Stripe};

pub struct Healed {
    /// By number.
    pub shards: Vec<usize>,
    /// What was read to rebuild them.
    pub read_bytes: usize,
}

impl Store {
    /// The flawed shards of a stripe whose backends can take them now, by number.
    pub fn healable(&self, stripe: &Stripe) -> Vec<(usize, Shard)> {
        let is_flawed = |shard: &Shard| self.damage.lock().flaw(*shard).is_some();
        let shards = stripe.shards().enumerate();
        shards.filter(|(_, s)| is_flawed(s) && self.members.is_writable(s.backend)).collect()
    }

    /// Rewrites the healable shards. Fails if any of them is still flawed.
    pub fn heal(&self, stripe: &Stripe) -> Result<Healed> {
        let healable = self.healable(stripe);
        let lacks_room = |&(_, Shard { backend, .. }): &(usize, Shard)| {
            let count = healable.iter().filter(|(_, it)| it.backend == backend).count();
            let bytes = count * shard::object_bytes(stripe.geometry.shard_bytes);
            self.short_of(Reserve::last, bytes as u64).contains(&backend)
        };
        let (unfit, fit): (Vec<_>, Vec<_>) = healable.iter().copied().partition(lacks_room);
        let mut outcome = if unfit.is_empty() { Ok(()) } else { Err(Error::NoSpace) };
        let (numbers, shards): (Vec<_>, Vec<_>) = fit.into_iter().unzip();
        let read = self.read_shards(stripe, &numbers, &(0..stripe.geometry.shard_bytes))?;
        // A few dead blocks must not keep the rest of a shard unprotected. But an incomplete shard
        // never replaces bytes, and is not written while a backend that is gone could complete it.
        let is_final = stripe.shards().all(|shard| self.members.is_attached(shard.backend));
        let mut outgoing = Vec::new();
        for (shard, blocks) in shards.into_iter().zip(read.shards) {
            let lost = blocks.lost_ranges();
            if !lost.is_empty() {
                outcome = Err(Error::Unreadable(stripe.id.0));
            }
            let is_mostly_there =
                2 * lost.iter().map(|run| run.len()).sum::<usize>() < blocks.bytes.len();
            if lost.is_empty() || (is_final && is_mostly_there && !self.is_present(shard)) {
                outgoing.push(Outgoing { shard, bytes: blocks.bytes.into(), lost });
            }
        }
        let written: Vec<_> = outgoing.iter().map(|out| (out.shard, out.lost.is_empty())).collect();
        for ((shard, is_whole), answer) in written.into_iter().zip(self.put(stripe, outgoing)) {
            match answer {
                Ok(()) if is_whole => self.damage.lock().clear(shard),
                Ok(()) => self.damage.lock().note(shard, Flaw::Rotten),
                Err(error) => outcome = Err(super::seal::write_failure(error)),
            }
        }
        let mut damage = self.damage.lock();
        if is_final && !damage.is_flawed(stripe.id) {
            damage.forget_unreadable(stripe.id);
        }
        outcome.map(|()| Healed { shards: numbers, read_bytes: read.repair_bytes.unwrap_or(0) })
    }
}
