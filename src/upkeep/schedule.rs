//! Takes snapshots by `[snapshots]`, and deletes those that it no longer keeps.
//!
//! It goes by counts, and by the order in which they were taken, never by age. So neither downtime
//! nor a wrong clock can empty the history.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Upkeep;
use crate::config::Period;
use crate::error::Result;
use crate::ids::SnapshotId;
use crate::meta::{Snapshot, Snapshots, Timestamp};
use crate::pool::utc_text;

const HOUR_SECONDS: i64 = 3600;
const DAY_SECONDS: i64 = 24 * HOUR_SECONDS;
/// 1970 began on a Thursday, and weeks begin on Monday.
const DAYS_AFTER_MONDAY: i64 = 3;

#[derive(Default)]
pub struct Schedule {
    /// Why its last snapshot could not be taken.
    failure: Option<String>,
    /// When it last looked. Every period begins with an hour.
    hour: Option<i64>,
}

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

/// Those that one more would replace. Each period keeps the last snapshot of its latest slots that
/// have any.
fn replaced(snapshots: &Snapshots, keep: &[(Period, usize)], now: Timestamp) -> Vec<SnapshotId> {
    let mut filled =
        Vec::from_iter(keep.iter().map(|(period, _)| BTreeSet::from([slot(*period, now)])));
    let mut is_kept = |snapshot: &Snapshot| {
        let mut is_kept = false;
        for (&(period, count), slots) in keep.iter().zip(&mut filled) {
            is_kept |= slots.len() < count && slots.insert(slot(period, snapshot.created));
        }
        is_kept
    };
    newest_first(snapshots).filter(|it| !is_kept(it)).map(|it| it.id).collect()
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
        let hour = slot(Period::Hour, now);
        if can_write && self.schedule.lock().hour.replace(hour) != Some(hour) {
            // The only changes may be in mappings. A failure shows when the snapshot is taken.
            let _ = pool.collect_pages();
        }
        if !can_write || !is_due(&pool.state().tree.snapshots) {
            return Ok(());
        }
        // A copy, so that no request waits for the reckoning.
        let snapshots = pool.state().tree.snapshots.clone();
        let replaced = replaced(&snapshots, keep, now);
        let outcome = pool.rotate_snapshots(now, &replaced);
        self.schedule.lock().failure = outcome.as_ref().err().map(ToString::to_string);
        let name = &outcome?.name;
        tracing::info!(name, deleted = replaced.len(), "took a scheduled snapshot");
        Ok(())
    }

    /// Why the schedule's last snapshot could not be taken.
    pub fn schedule_failure(&self) -> Option<String> {
        self.schedule.lock().failure.clone()
    }
}
