//! Takes snapshots by `[snapshots]`, and deletes those that it no longer keeps.
//!
//! It goes by counts, and by the order in which they were taken, never by age. So neither downtime
//! nor a wrong clock can empty the history.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Upkeep;
use crate::config::Period;
use crate::error::Result;
use crate::meta::{Snapshot, Snapshots, Timestamp};
use crate::pool::utc_text;

const HOUR_SECONDS: i64 = 3600;
const DAY_SECONDS: i64 = 24 * HOUR_SECONDS;
/// 1970 began on a Thursday, and weeks begin on Monday.
const DAYS_AFTER_MONDAY: i64 = 3;

/// The same for all times in one period, in UTC.
fn slot(period: Period, Timestamp { seconds, .. }: Timestamp) -> i64 {
    match period {
        Period::Hour => seconds.div_euclid(HOUR_SECONDS),
        Period::Day => seconds.div_euclid(DAY_SECONDS),
        Period::Week => (seconds.div_euclid(DAY_SECONDS) + DAYS_AFTER_MONDAY).div_euclid(7),
        Period::Month => utc_text(seconds)[..7].replace('-', "").parse().unwrap_or_default(),
    }
}

fn newest_first(snapshots: &Snapshots) -> impl Iterator<Item = &Arc<Snapshot>> {
    snapshots.iter().rev().filter(|snapshot| snapshot.is_scheduled)
}

/// Each period keeps the last snapshot of its latest slots that have any.
fn surplus(snapshots: &Snapshots, keep: &[(Period, usize)]) -> Vec<String> {
    let mut filled = vec![BTreeSet::new(); keep.len()];
    let mut is_kept = |snapshot: &Snapshot| {
        let periods =
            keep.iter().zip(&mut filled).filter(|((_, count), slots)| slots.len() < *count);
        let keepers =
            periods.map(|((period, _), slots)| slots.insert(slot(*period, snapshot.created)));
        keepers.fold(false, |is_kept, keeps| is_kept | keeps)
    };
    newest_first(snapshots).filter(|it| !is_kept(it)).map(|it| it.name.clone()).collect()
}

impl Upkeep {
    /// Takes a snapshot if files have changed, and a new period has begun, since the last that it took.
    pub fn follow_schedule(&self, now: Timestamp) -> Result<()> {
        let (pool, keep) = (&*self.pool, &self.pool.config.snapshots.keep);
        let is_due = |snapshots: &Snapshots| match newest_first(snapshots).next() {
            _ if keep.is_empty() => false,
            None => true,
            Some(last) => {
                let is_new = |&(period, _): &_| slot(period, now) != slot(period, last.created);
                snapshots.era().changed > last.id && keep.iter().any(is_new)
            }
        };
        let can_write = !pool.access().is_read_only() && pool.members.can_commit();
        if !can_write || !is_due(&pool.state().tree.snapshots) {
            return Ok(());
        }
        let name = pool.take_snapshot(None, now, true)?.name.clone();
        // A copy, so that no request waits for the reckoning.
        let snapshots = pool.state().tree.snapshots.clone();
        let deleted = surplus(&snapshots, keep);
        tracing::info!(name, deleted = deleted.len(), "took a scheduled snapshot");
        pool.drop_snapshots(&deleted)
    }
}
