//! How safe the data is, worked out from what is known of the backends and their shards.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::ids::{BackendId, Ino};
use crate::layout::domains;
use crate::members::Member;
use crate::pool::Pool;
use crate::store::Flaw;
use crate::upkeep::Upkeep;

/// From best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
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
    /// For a file in a snapshot: the oldest that has some of the same bytes, unless that is its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub since_snapshot: Option<String>,
}

pub struct Assessment {
    pub is_verified: bool,
    pub margin: Margin,
    pub damaged_stripes: u64,
    pub flawed_shards: BTreeMap<(BackendId, Flaw), u64>,
    pub unreadable_files: u64,
    /// The first of them.
    pub unreadable: Vec<UnreadableFile>,
}

/// How many more backends, and whole domains, every stripe is sure to survive the loss of.
pub struct Margin {
    pub backends: usize,
    pub domains: Option<usize>,
}

impl Assessment {
    /// Names up to `most_unreadable` files.
    pub fn of(upkeep: &Upkeep, most_unreadable: usize) -> Self {
        // First, since an inventory may find more just before it ends.
        let (pool, has_taken_stock) = (&*upkeep.pool, upkeep.has_taken_stock());
        let assessor = upkeep.assessment();
        let (risk, losses) = (&assessor.risk, &assessor.losses);
        let margin = risk.margins().fold(Margin::of_new_stripes(pool), Margin::narrowed);
        let (inos, mut ranges): (Vec<_>, Vec<_>) =
            losses.first_files(pool, most_unreadable).into_iter().unzip();
        ranges.iter_mut().for_each(join_ranges);
        let describe = |((path, ranges), ino): ((_, Vec<_>), &Ino)| {
            let tree = &pool.state().tree;
            let oldest = tree
                .oldest_with(*ino, &ranges)
                .filter(|it| !ino.is_live() && it.id < ino.snapshot());
            UnreadableFile { since_snapshot: oldest.map(|it| it.name.clone()), path, ranges }
        };
        let files = path_texts(pool, &inos).into_iter().zip(ranges).zip(&inos).map(describe);
        Self {
            is_verified: has_taken_stock && !assessor.has_backlog(),
            margin,
            damaged_stripes: risk.damaged_stripes(),
            flawed_shards: risk.flawed_shards.iter().map(|(&flaw, count)| (flaw, count)).collect(),
            unreadable_files: losses.file_count(),
            unreadable: files.collect(),
        }
    }
}

impl Margin {
    /// Of the tree, and of stripes that are yet to be written.
    fn of_new_stripes(pool: &Pool) -> Self {
        let (members, layout) = (&pool.members, pool.store.layout());
        let gone = members.all().len().saturating_sub(current_copies(pool));
        let backends = if pool.is_overdrawn() { 0 } else { layout.tolerate.saturating_sub(gone) };
        let has_domains = members.all().iter().any(|it| members.domain(it.id).is_some());
        let attached = members.those(Member::is_attached);
        let candidates = attached.iter().map(|it| (it.id, members.domain(it.id))).collect();
        let counts = members.domain_counts(&domains::spread(candidates, layout.shape.width()));
        Self { backends, domains: has_domains.then(|| domains::tolerated(&counts, backends)) }
    }

    fn narrowed(self, (backends, domains): (usize, usize)) -> Self {
        Self {
            backends: self.backends.min(backends),
            domains: self.domains.map(|it| it.min(domains)),
        }
    }
}

/// The backends that have the tree as it is. An older copy survives no loss: it would undo commits.
/// Nor does one count that has lost files, until it is known which.
fn current_copies(pool: &Pool) -> usize {
    let is_current = |member: &Member| {
        let state = member.state();
        state.trust().holds_every_commit() && !state.inventory.expects_losses
    };
    pool.members.those(is_current).len()
}

pub fn path_texts(pool: &Pool, inos: &[Ino]) -> Vec<String> {
    let paths = pool.paths_of(inos);
    let text = |(path, ino): (Option<Vec<u8>>, &Ino)| match path {
        Some(path) => String::from_utf8_lossy(&path).into(),
        None => format!("(deleted, inode {})", ino.0),
    };
    paths.into_iter().zip(inos).map(text).collect()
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
