//! Shares out the budget for extra parity among the files that heat would promote.

use std::collections::HashMap;
use std::sync::Arc;

use crate::ids::{Ino, StripeId};
use crate::layout::{Layout, Shape, Stripe};
use crate::pool::{LEVELS, Pool};

/// A file must be this many times hotter per byte than another to take its share of the budget.
const INCUMBENT_ADVANTAGE: f64 = 2.0;
/// Promotion leaves this share of the pool free, up to the bytes below. At half of that it is undone.
const FREE_SHARE: f64 = 0.05;
const MOST_FREE_BYTES: f64 = (4u64 << 30) as f64;

pub struct Candidate {
    pub ino: Ino,
    pub uses: f64,
    pub level: usize,
    pub earned: usize,
    /// The data shards that hold its bytes. Promotion pays for whole shards.
    pub shards: Vec<(Arc<Stripe>, Vec<usize>)>,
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
pub struct Ledger {
    layout: Arc<Layout>,
    levels: HashMap<StripeId, Vec<usize>>,
    parities: HashMap<(Shape, Vec<usize>), usize>,
    pub bytes: f64,
}

pub fn budget_bytes(pool: &Pool) -> f64 {
    pool.config.heat.budget * pool.store.capacity().raw_bytes as f64
}

impl Ledger {
    fn new(layout: Arc<Layout>) -> Self {
        Self { layout, levels: HashMap::new(), parities: HashMap::new(), bytes: 0.0 }
    }

    /// Shares out the whole budget anew, and returns each candidate's level.
    pub fn allot(pool: &Pool, all: &[Candidate]) -> (Self, Vec<usize>) {
        let (mut spent, mut ledger) =
            (Self::new(pool.store.layout()), Self::new(pool.store.layout()));
        for candidate in all {
            spent.raise(candidate, candidate.level, f64::INFINITY);
        }
        let levels = ledger.grant(pool, spent.bytes, all, vec![0; all.len()]);
        (ledger, levels)
    }

    /// Gives some candidates what is left of the budget, and returns their levels.
    pub fn admit(&mut self, pool: &Pool, some: &[Candidate]) -> Vec<usize> {
        self.grant(pool, self.bytes, some, some.iter().map(|it| it.level).collect())
    }

    /// Raises `levels` one step at a time, most reads saved per byte of parity first.
    fn grant(
        &mut self,
        pool: &Pool,
        spent_bytes: f64,
        candidates: &[Candidate],
        mut levels: Vec<usize>,
    ) -> Vec<usize> {
        let (layout, capacity) = (&*self.layout, pool.store.capacity());
        let free = capacity.available_bytes as f64
            * layout.space(layout.shape, layout.classes.get(LEVELS[0]).name);
        let floor = (FREE_SHARE * capacity.raw_bytes as f64).min(MOST_FREE_BYTES);
        let budget = budget_bytes(pool);
        let limit = |floor: f64| budget.min(spent_bytes + free - floor).max(0.0);

        let worth = step_worth(layout);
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
        for (_, index, step) in steps {
            let limit = limit(if step < candidates[index].level { floor / 2.0 } else { floor });
            if levels[index] == step
                && limit > 0.0
                && self.raise(&candidates[index], step + 1, limit)
            {
                levels[index] += 1;
            }
        }
        levels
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
        let layout = &self.layout;
        *self.parities.entry((shape, sorted)).or_insert_with(|| {
            let classes: Vec<_> =
                levels.iter().map(|&at| layout.classes.get(LEVELS[at]).name).collect();
            layout.local_parities(shape, &classes)
        }) as f64
    }
}
