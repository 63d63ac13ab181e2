//! Turns heat into classes, within the budget for extra parity.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;

use super::Tally;
use crate::error::Result;
use crate::ids::{Ino, StripeId};
use crate::layout::{Layout, Shape, Stripe};
use crate::meta::{Place, Record, Timestamp};
use crate::pool::{LEVELS, Pool, State};

/// A file must be this many times hotter per byte than another to take its share of the budget.
const INCUMBENT_ADVANTAGE: f64 = 2.0;
const LOOKS_PER_HALF_LIFE: f64 = 16.0;
/// Heat only falls slowly, but it can rise at any time.
const LONGEST_PAUSE_SECONDS: f64 = 5.0;
/// Promotion leaves this share of the pool free, up to the bytes below. At half of that it is undone.
const FREE_SHARE: f64 = 0.05;
const MOST_FREE_BYTES: f64 = (4u64 << 30) as f64;

#[derive(Default)]
pub struct Promoter {
    looked: Timestamp,
    allotted: Timestamp,
    pruned: Timestamp,
    /// The levels that files had earned when the budget was last allotted.
    earned: Vec<(Ino, usize)>,
}

struct Candidate {
    ino: Ino,
    uses: f64,
    level: usize,
    earned: usize,
    /// The data shards that hold its bytes. Promotion pays for whole shards.
    shards: Vec<(Arc<Stripe>, Vec<usize>)>,
}

impl Promoter {
    pub fn hurry(&mut self) {
        (self.looked, self.allotted) = Default::default();
    }

    /// True if a file has changed its level.
    pub fn step(&mut self, pool: &Pool, now: Timestamp, tally: &Mutex<Tally>) -> bool {
        let half_life = pool.config.heat.half_life.as_secs_f64();
        let has_passed = |since, seconds| now.seconds_since(since).abs() >= seconds;
        if !has_passed(self.looked, LONGEST_PAUSE_SECONDS.min(half_life / LOOKS_PER_HALF_LIFE)) {
            return false;
        }
        self.looked = now;
        if has_passed(self.pruned, half_life) {
            self.pruned = now;
            pool.heat.lock().prune(now);
        }
        let mut candidates = candidates(pool, now);
        let earned: Vec<_> = candidates.iter().map(|it| (it.ino, it.earned)).collect();
        if earned == self.earned && !has_passed(self.allotted, half_life / LOOKS_PER_HALF_LIFE) {
            return false;
        }
        (self.earned, self.allotted) = (earned, now);
        for candidate in &mut candidates {
            candidate.shards = shards_of(&pool.state(), candidate.ino);
        }
        let levels = allot(pool, &candidates, tally);
        let changes = candidates.iter().zip(levels).filter(|(it, level)| it.level != *level);
        changes.filter(|(it, level)| set_level(pool, it, *level, now).is_ok()).count() > 0
    }
}

/// The files that have a level or have earned one. A tagged file earns none.
fn candidates(pool: &Pool, now: Timestamp) -> Vec<Candidate> {
    let layout = pool.store.layout();
    let contenders = pool.heat.lock().contenders.clone();
    let candidate = |ino| {
        let state = pool.state();
        let mut heat = pool.heat.lock();
        let (level, earned) =
            (state.level_of(ino), heat.earned_level(ino, state.level_of(ino), now));
        if state.tree.get(ino).is_err() || (level, earned) == (0, 0) {
            heat.contenders.remove(&ino);
            return None;
        }
        let earned = if state.tag_of(&layout.classes, ino).is_some() { 0 } else { earned };
        Some(Candidate { ino, uses: heat.uses(ino, now), level, earned, shards: Vec::new() })
    };
    contenders.into_iter().filter_map(candidate).collect()
}

fn shards_of(state: &State, ino: Ino) -> Vec<(Arc<Stripe>, Vec<usize>)> {
    let mut stripes = BTreeMap::new();
    for extent in state.tree.get(ino).into_iter().flat_map(|it| it.extents().within(0..u64::MAX)) {
        let Place::Stripe(id, offset) = extent.place else { continue };
        let Some(entry) = state.tree.stripes.get(id) else { continue };
        let (_, shards) =
            stripes.entry(id).or_insert_with(|| (Arc::clone(&entry.stripe), Vec::new()));
        let range = offset as usize..offset as usize + extent.length as usize;
        for (shard, _) in entry.stripe.geometry.split(range) {
            shards.extend((!shards.contains(&shard)).then_some(shard));
        }
    }
    stripes.into_values().collect()
}

/// The level for each candidate: one step at a time, most reads saved per byte of parity first.
fn allot(pool: &Pool, candidates: &[Candidate], tally: &Mutex<Tally>) -> Vec<usize> {
    let (layout, capacity) = (pool.store.layout(), pool.store.capacity());
    let mut spent = Ledger::new(&layout);
    for candidate in candidates {
        spent.raise(candidate, candidate.level, f64::INFINITY);
    }
    let budget = pool.config.heat.budget * capacity.raw_bytes as f64;
    let free = capacity.available_bytes as f64
        * layout.space(layout.shape, layout.classes.get(LEVELS[0]).name);
    let floor = (FREE_SHARE * capacity.raw_bytes as f64).min(MOST_FREE_BYTES);
    let limit = |floor: f64| budget.min(spent.bytes + free - floor).max(0.0);

    let worth = step_worth(&layout);
    let mut steps = Vec::new();
    for (index, it) in candidates.iter().enumerate() {
        let bytes: usize =
            it.shards.iter().map(|(s, own)| own.len() * s.geometry.shard_bytes).sum();
        for (step, worth) in worth.iter().enumerate().take(it.earned) {
            let advantage = if step < it.level { INCUMBENT_ADVANTAGE } else { 1.0 };
            steps.push((it.uses / bytes.max(1) as f64 * worth * advantage, index, step));
        }
    }
    steps.sort_by(|one, other| other.0.total_cmp(&one.0));
    let (mut ledger, mut levels) = (Ledger::new(&layout), vec![0; candidates.len()]);
    for (_, index, step) in steps {
        let limit = limit(if step < candidates[index].level { floor / 2.0 } else { floor });
        if levels[index] == step && limit > 0.0 && ledger.raise(&candidates[index], step + 1, limit)
        {
            levels[index] += 1;
        }
    }
    let mut tally = tally.lock();
    (tally.promotion_bytes, tally.promotion_budget_bytes) = (ledger.bytes as u64, budget as u64);
    levels
}

/// The repair reads that each step saves per byte that it adds. The second never ranks higher.
fn step_worth(layout: &Layout) -> [f64; 2] {
    let classes = LEVELS.map(|name| layout.classes.get(name));
    let reads = classes.map(|class| class.r.min(layout.shape.k) as f64);
    let space = classes.map(|class| layout.space(layout.shape, class.name));
    let worth =
        |at: usize| (reads[at] - reads[at + 1]).max(0.01) / (space[at + 1] - space[at]).max(0.01);
    [worth(0), worth(0).min(worth(1))]
}

/// The parity that promotions add, counted by grouping their stripes as regrouping would.
struct Ledger<'a> {
    layout: &'a Layout,
    levels: HashMap<StripeId, Vec<usize>>,
    parities: HashMap<(Shape, Vec<usize>), usize>,
    bytes: f64,
}

impl<'a> Ledger<'a> {
    fn new(layout: &'a Layout) -> Self {
        Self { layout, levels: HashMap::new(), parities: HashMap::new(), bytes: 0.0 }
    }

    /// Raises a file's shards to `level`, unless the total would then exceed `limit`.
    fn raise(&mut self, file: &Candidate, level: usize, limit: f64) -> bool {
        let (mut bytes, mut raised) = (self.bytes, Vec::new());
        for (stripe, shards) in &file.shards {
            let before = self.levels.get(&stripe.id).cloned().unwrap_or(vec![0; stripe.shape.k]);
            let mut after = before.clone();
            shards.iter().for_each(|&shard| after[shard] = after[shard].max(level));
            let added = self.parities(stripe.shape, &after) - self.parities(stripe.shape, &before);
            bytes += added * stripe.geometry.shard_bytes as f64;
            raised.push((stripe.id, after));
        }
        if bytes <= limit {
            self.bytes = bytes;
            self.levels.extend(raised);
        }
        bytes <= limit
    }

    fn parities(&mut self, shape: Shape, levels: &[usize]) -> f64 {
        let mut sorted = levels.to_vec();
        sorted.sort_unstable();
        let layout = self.layout;
        *self.parities.entry((shape, sorted)).or_insert_with(|| {
            let classes: Vec<_> =
                levels.iter().map(|&at| layout.classes.get(LEVELS[at]).name).collect();
            layout.local_parities(shape, &classes)
        }) as f64
    }
}

fn set_level(pool: &Pool, file: &Candidate, level: usize, now: Timestamp) -> Result<()> {
    let mut state = pool.state();
    // With its heat, so that a crash does not undo the promotion.
    state.emit(Record::Heat { ino: file.ino, uses: file.uses as f32, time: now })?;
    state.emit(Record::Promote { ino: file.ino, level: level as u8 })?;
    state.note_reclassed(file.ino);
    Ok(())
}
