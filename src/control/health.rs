//! How safe the data is, worked out from what is known of the backends and their shards.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::ids::{BackendId, Ino};
use crate::layout::{Stripe, domains};
use crate::members::{Head, Member, Standing};
use crate::pool::Pool;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Health {
    Healthy,
    Degraded,
    DataUnreadable,
}

/// A file of which some bytes give `EIO`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UnreadableFile {
    pub path: String,
    /// As `[offset, length]`.
    pub ranges: Vec<(u64, u64)>,
}

pub struct Assessment {
    /// How many more backends every stripe is sure to survive the loss of.
    pub can_lose: usize,
    pub can_lose_domains: Option<usize>,
    pub damaged_stripes: u64,
    pub unreadable: BTreeMap<Ino, Vec<(u64, u64)>>,
}

impl Assessment {
    pub fn of(pool: &Pool, stripes: &[Arc<Stripe>]) -> Self {
        let gone = pool.members.all().len().saturating_sub(current_copies(pool));
        let can_lose = pool.store.layout().tolerate.saturating_sub(gone);
        let has_domains = pool.members.all().iter().any(|it| pool.members.domain(it.id).is_some());
        let domains_of = |backends: &[BackendId], spare| {
            domains::tolerated(&pool.members.domain_counts(backends), spare)
        };
        // Stripes that are yet to be written count too.
        let attached = pool.members.those(Member::is_attached);
        let candidates = attached.iter().map(|it| (it.id, pool.members.domain(it.id))).collect();
        let next_stripe = domains::spread(candidates, pool.store.layout().shape.width());
        let can_lose_domains = has_domains.then(|| domains_of(&next_stripe, can_lose));
        let mut assessment =
            Self { can_lose, can_lose_domains, damaged_stripes: 0, unreadable: BTreeMap::new() };
        let mut lost_ranges = pool.store.damage.lock().unreadable().clone();
        let attached: BTreeSet<_> = attached.iter().map(|member| member.id).collect();
        for stripe in stripes {
            let mut lost = lost_ranges.remove(&stripe.id).unwrap_or_default();
            let mut bad_backends = BTreeSet::new();
            let is_all_attached = stripe.backends.iter().all(|backend| attached.contains(backend));
            if !is_all_attached || pool.store.damage.lock().is_flawed(stripe.id) {
                let is_bad = |&shard: &_| {
                    !pool.store.is_present(shard) || pool.store.damage.lock().flaw(shard).is_some()
                };
                bad_backends.extend(stripe.shards().filter(is_bad).map(|shard| shard.backend));
            }
            if bad_backends.len() > stripe.shape.tolerance() {
                lost.extend(undecodable_ranges(pool, stripe));
            }
            assessment.damaged_stripes += u64::from(!bad_backends.is_empty());
            let spare = stripe.shape.tolerance().saturating_sub(bad_backends.len());
            assessment.can_lose = assessment.can_lose.min(spare);
            if let Some(least) = &mut assessment.can_lose_domains {
                let good: Vec<_> = stripe
                    .backends
                    .iter()
                    .copied()
                    .filter(|it| !bad_backends.contains(it))
                    .collect();
                *least = domains_of(&good, spare).min(*least);
            }
            if !lost.is_empty() {
                assessment.add_unreadable(pool, stripe, &lost);
            }
        }
        assessment.unreadable.values_mut().for_each(join_ranges);
        assessment
    }

    fn add_unreadable(&mut self, pool: &Pool, stripe: &Stripe, lost: &[Range<usize>]) {
        let uses = pool.state().tree.uses_of(stripe.id);
        for used in uses {
            let own = used.stripe_range();
            for both in lost.iter().map(|range| range.start.max(own.start)..range.end.min(own.end))
            {
                if !both.is_empty() {
                    let offset = used.extent.offset + (both.start - own.start) as u64;
                    self.unreadable.entry(used.ino).or_default().push((offset, both.len() as u64));
                }
            }
        }
    }

    pub fn unreadable_files(&self, pool: &Pool, most: usize) -> Vec<UnreadableFile> {
        let inos: Vec<_> = self.unreadable.keys().copied().take(most).collect();
        let files = path_texts(pool, &inos).into_iter().zip(self.unreadable.values().cloned());
        files.map(|(path, ranges)| UnreadableFile { path, ranges }).collect()
    }
}

/// The backends that have the tree as it is. An older copy survives no loss: it would undo commits.
fn current_copies(pool: &Pool) -> usize {
    let all = pool.members.all();
    let whole = all.iter().filter(|member| member.state().standing == Standing::Whole).count();
    if whole > 0 {
        return whole;
    }
    // Nothing is being written, so the labels tell.
    let age = |member: &Arc<Member>| {
        let state = member.state();
        state.head().filter(|_| state.vouches()).map(Head::age_order)
    };
    let ages: Vec<_> = all.iter().filter_map(age).collect();
    ages.iter().filter(|&age| Some(age) == ages.iter().max()).count()
}

pub fn path_texts(pool: &Pool, inos: &[Ino]) -> Vec<String> {
    let paths = pool.state().tree.paths_of(inos);
    let text = |(path, ino): (Option<Vec<u8>>, &Ino)| match path {
        Some(path) => String::from_utf8_lossy(&path).into(),
        None => format!("(deleted, inode {})", ino.0),
    };
    paths.into_iter().zip(inos).map(text).collect()
}

/// The data shards that neither their group nor the whole stripe can give, as ranges of its bytes.
fn undecodable_ranges(pool: &Pool, stripe: &Stripe) -> Vec<Range<usize>> {
    let present = stripe.shards().enumerate().filter(|(_, shard)| pool.store.is_present(*shard));
    let present: Vec<usize> = present.map(|(number, _)| number).collect();
    let Some(code) = stripe.code().ok().filter(|code| !code.is_decodable(&present)) else {
        return Vec::new();
    };
    let is_short = |group: &&crate::code::Group| {
        group.shards().filter(|n| present.contains(n)).count() < group.r()
    };
    let lost = code.groups().iter().filter(is_short).flat_map(|group| group.shards());
    let shard_bytes = stripe.geometry.shard_bytes;
    let lost_data = lost.filter(|number| *number < code.k() && !present.contains(number));
    lost_data.map(|number| number * shard_bytes..(number + 1) * shard_bytes).collect()
}

/// Sorts `(offset, length)` ranges, and joins those that touch.
pub fn join_ranges(ranges: &mut Vec<(u64, u64)>) {
    ranges.sort_unstable();
    ranges.dedup_by(|next, kept| {
        let touches = next.0 <= kept.0 + kept.1;
        if touches {
            kept.1 = kept.1.max(next.0 + next.1 - kept.0);
        }
        touches
    });
}
