//! `status` and `wait`.

use std::path::Path;
use std::time::Duration;

use super::arguments::PoolName;
use super::output::{self, Output, bytes, counted, row, table};
use super::{Exit, target};
use crate::backend::{Conditions, StoreTraits};
use crate::control::{
    BackendState, CacheReport, Health, Remaining, Request, Status, Warning, word,
};
use crate::error::Result;
use crate::pool::{Access, utc_text};

impl From<Health> for Exit {
    fn from(health: Health) -> Self {
        match health {
            Health::Healthy => Self::Done,
            Health::Degraded => Self::Degraded,
            Health::DataUnreadable => Self::Unreadable,
        }
    }
}

pub fn status(out: Output, pool: &PoolName) -> Result<Exit> {
    show(out, pool, pool.ask(Request::Status, Access::ReadOnly)?)
}

pub fn repair(out: Output, pool: &PoolName) -> Result<Exit> {
    show(out, pool, pool.ask(Request::Repair, Access::ReadWrite)?)
}

pub fn spell_advice(status: &mut Status, pool: &PoolName) {
    let spelling = pool.spelling();
    status.advice = match &status.next {
        Some(next) => next.text(&spelling).or(status.advice.take()),
        // A daemon of release 1 gives only the text.
        None => status.advice.take().map(|advice| advice.replace("POOL", &spelling)),
    };
}

pub fn show(out: Output, pool: &PoolName, mut status: Status) -> Result<Exit> {
    spell_advice(&mut status, pool);
    out.report(&status, describe)?;
    Ok(status.health.into())
}

pub fn wait(out: Output, directory: &Path) -> Result<Exit> {
    let mut status: Status = target::ask(&target::daemon_serving(directory)?, &Request::Wait)?;
    spell_advice(&mut status, &PoolName { mount_point: Some(directory.into()), backends: None });
    if status.health != Health::Healthy {
        let (health, shown) = (word(&status.health), directory.display());
        output::note(&format!("the pool is still {health}; `udlrcfs status {shown}` says why"));
        status.advice.iter().for_each(|advice| output::note(advice));
    } else if status.background.no_room_to_regroup > 0 {
        let stripes = counted(status.background.no_room_to_regroup, "stripe");
        output::note(&format!("there is no room to change the class of {stripes}"));
        status.advice.iter().for_each(|advice| output::note(advice));
    }
    let of_cache = status.warnings.iter().filter(|it| it.kind == "cache");
    of_cache.for_each(|it| output::note(&it.text));
    out.report(&status, |_| Vec::new())?;
    Ok(Exit::Done)
}

fn describe(status: &Status) -> Vec<String> {
    joined([summary(status), details(status), problems(status)])
}

/// For a screen that may cut it short.
pub fn describe_urgent_first(status: &Status) -> Vec<String> {
    joined([summary(status), problems(status), details(status)])
}

fn details(status: &Status) -> Vec<String> {
    joined([backends(status), classes(status), hottest(status), warnings(&status.warnings)])
}

fn joined(sections: impl IntoIterator<Item = Vec<String>>) -> Vec<String> {
    Vec::from_iter(sections.into_iter().filter(|lines| !lines.is_empty())).join(&String::new())
}

fn summary(status: &Status) -> Vec<String> {
    let mounted =
        status.pid.map_or("not mounted".into(), |pid| format!("mounted by process {pid}"));
    let (can_lose, tolerate) = (counted(status.can_lose, "backend"), status.tolerate);
    let (counters, work) = (&status.counters, &status.background);
    let mut rows = vec![
        row![
            "Pool",
            format!(
                "{}, {}{mounted}",
                status.pool,
                if status.is_encrypted { "encrypted, " } else { "" }
            )
        ],
        row![
            "Health",
            format!("{}; can lose {can_lose} now, {tolerate} when whole", word(&status.health))
        ],
    ];
    if !status.is_verified {
        let how_far = status.inventory.map_or("the damage is being added up".into(), |it| {
            format!(
                "the inventory of shards is {}% done",
                it.done.saturating_mul(100) / it.total.max(1)
            )
        });
        rows.push(row!["", format!("not yet verified: {how_far}")]);
    }
    rows.extend(status.rebuild.map(|it| row!["Rebuild", remaining(it)]));
    rows.push(row![
        "Space",
        format!("{} used, {} free", bytes(status.used_bytes), bytes(status.free_bytes))
    ]);
    rows.extend(
        (status.compression_saved_bytes > 0).then(|| {
            row!["", format!("compression saves {}", bytes(status.compression_saved_bytes))]
        }),
    );
    rows.extend((status.snapshots > 0).then(|| {
        let (count, held) = (status.snapshots, bytes(status.snapshot_bytes));
        row!["Snapshots", format!("{count}, which hold {held} that no file has any more")]
    }));
    rows.extend(
        status.can_lose_domains.map(|count| {
            row!["Domains", format!("can lose {} now", counted(count, "whole domain"))]
        }),
    );
    rows.extend(status.cache.as_ref().map(|it| row!["Cache", cache(it)]));
    let scrubbed = status.last_scrub.map(|at| format!("last ended {}", utc_text(at)));
    let scrub = status.scrubbing.map(remaining).or(scrubbed);
    rows.push(row!["Scrub", scrub.unwrap_or("never".into())]);
    if status.pid.is_some() {
        let repairs = format!(
            "{} from local groups, {} from whole stripes; {}",
            counted(counters.local_repairs, "block"),
            counters.global_repairs,
            counted(counters.checksum_errors, "checksum error")
        );
        let upkeep = format!(
            "{} to heal, {} to regroup; {} healed, {} regrouped, {} compacted",
            counted(status.damaged_stripes, "stripe"),
            work.to_regroup,
            work.healed,
            work.regrouped,
            work.compacted
        );
        let (spent, budget) = (bytes(work.promotion_bytes), bytes(work.promotion_budget_bytes));
        rows.extend([row!["Repairs", repairs], row!["Upkeep", upkeep]]);
        rows.extend(
            (work.promotion_bytes > 0)
                .then(|| row!["Heat", format!("{spent} of extra parity, of {budget} allowed")]),
        );
    }
    table(rows)
}

fn cache(it: &CacheReport) -> String {
    let read_bytes = it.hit_bytes.saturating_add(it.miss_bytes);
    let share = (u128::from(it.hit_bytes) * 100).checked_div(read_bytes.into());
    let hits = share.map(|share| format!("; it has served {share}% of {} read", bytes(read_bytes)));
    let (used, size) = (bytes(it.used_bytes), bytes(it.size_bytes));
    format!("{}; {used} of {size} used{}", it.state, hits.unwrap_or_default())
}

fn remaining(it: Remaining) -> String {
    let rate = it.bytes_per_second.map(|rate| format!(", at {}/s", bytes(rate)));
    let time = it.seconds_left.map(|seconds| {
        // More digits would only flicker.
        let unit = [3600, 60].into_iter().find(|unit| seconds > 10 * unit).unwrap_or(1);
        let rounded = Duration::from_secs(seconds.div_ceil(unit).saturating_mul(unit));
        format!("; about {} to go", humantime::format_duration(rounded))
    });
    format!("{} left{}{}", bytes(it.left_bytes), rate.unwrap_or_default(), time.unwrap_or_default())
}

fn backends(status: &Status) -> Vec<String> {
    let rows = status.backends.iter().map(|it| {
        let flaws = [
            (it.absent_shards, "absent shard"),
            (it.rotten_shards, "rotten shard"),
            (it.counters.io_errors, "I/O error"),
            (it.counters.checksum_errors, "checksum error"),
        ];
        let flaws =
            flaws.into_iter().filter(|(count, _)| *count > 0).map(|(n, noun)| counted(n, noun));
        let is_read = matches!(it.state, BackendState::Online | BackendState::Rebuilding);
        let still_read = (it.is_readable && !is_read).then(|| "its shards are still read".into());
        let traits = it.store.iter().flat_map(store_notes).map(String::from);
        let notes: Vec<_> =
            it.reason.iter().cloned().chain(still_read).chain(flaws).chain(traits).collect();
        let free = if is_read { bytes(it.free_bytes) } else { "-".into() };
        let id = it.id.as_deref().unwrap_or("-");
        row![it.path, word(&it.state), bytes(it.shard_bytes), free, id, notes.join("; ")]
    });
    table([row!["BACKEND", "STATE", "SHARDS", "DISK FREE", "ID"]].into_iter().chain(rows))
}

fn store_notes(store: &StoreTraits) -> impl Iterator<Item = &'static str> {
    let conditions = store.conditional_writes.map(|it| match it {
        Conditions::Honoured => "conditional writes",
        Conditions::HonouredUnquoted => "conditional writes, with unquoted ETags",
        Conditions::Ignored => "ignores conditional writes",
        Conditions::Refused => "has no conditional writes",
    });
    let others = [
        (!store.batch_deletes, "has no batch deletes"),
        (store.throttles_writes, "throttles writes"),
    ];
    conditions
        .into_iter()
        .chain(others.into_iter().filter_map(|(holds, note)| holds.then_some(note)))
}

fn classes(status: &Status) -> Vec<String> {
    let rows = status.classes.iter().map(|it| {
        let rebuilt =
            status.background.rebuilds.get(&it.name).filter(|done| done.rebuilt_bytes > 0);
        let cost = rebuilt.map(|done| {
            let ratio = done.read_bytes as f64 / done.rebuilt_bytes as f64;
            format!("rebuilt {}, reading {ratio:.2} bytes for each", bytes(done.rebuilt_bytes))
        });
        row![
            it.name,
            it.r,
            it.delta,
            bytes(it.data_bytes),
            bytes(it.parity_bytes),
            cost.unwrap_or_default()
        ]
    });
    table([row!["CLASS", "R", "DELTA", "DATA", "PARITY"]].into_iter().chain(rows))
}

fn hottest(status: &Status) -> Vec<String> {
    let rows = status.hottest.iter().map(|it| row![format!("{:.1}", it.heat), it.class, it.path]);
    let heading = (!status.hottest.is_empty()).then(|| row!["HEAT", "CLASS", "FILE"]);
    table(heading.into_iter().chain(rows))
}

pub fn warnings(warnings: &[Warning]) -> Vec<String> {
    warnings.iter().map(|it| format!("Warning: {}.", it.text)).collect()
}

pub fn problems(status: &Status) -> Vec<String> {
    let mut lines = Vec::new();
    if status.unreadable_files > 0 {
        lines.push(format!("{} cannot be read in full:", counted(status.unreadable_files, "file")));
        lines.extend(status.unreadable.iter().map(|it| {
            let older = it
                .since_snapshot
                .as_ref()
                .map(|name| format!(", and in each snapshot since {name}"));
            format!("  {}: {}{}", it.path, ranges(&it.ranges), older.unwrap_or_default())
        }));
        let unlisted = status.unreadable_files.saturating_sub(status.unreadable.len() as u64);
        lines.extend((unlisted > 0).then(|| format!("  and {unlisted} more")));
    }
    lines.extend(status.advice.iter().map(|advice| format!("Next: {advice}.")));
    lines
}

/// The first few of some `(offset, length)` ranges.
pub fn ranges(ranges: &[(u64, u64)]) -> String {
    const SHOWN: usize = 4;
    let range = |&(offset, length): &(u64, u64)| {
        format!("{offset}-{}", offset.saturating_add(length).saturating_sub(1))
    };
    let shown: Vec<_> = ranges.iter().take(SHOWN).map(range).collect();
    let more = ranges.len().checked_sub(SHOWN + 1).map(|more| format!(" and {} more", more + 1));
    format!("bytes {}{}", shown.join(", "), more.unwrap_or_default())
}
