//! Random lives of a pool on simulated disks, checked against a reference tree.
//!
//! In a `World`, faults stay within the tolerance, so any loss is a bug. In a `Life` they go past it.
//! `UDLRCFS_SEEDS=FROM..TO` chooses the seeds, and a failing seed fails the same way again.
//! Lives with odd seeds take snapshots and make clones. Half of all worlds have a cache, and half of all
//! pools are compressed, encrypted or both.

mod cache;
mod compression;
mod encryption;
mod faults;
mod full;
mod fuzz;
mod histories;
mod keys;
mod large;
mod life;
mod machine;
mod mishaps;
mod model;
mod operator;
mod pairs;
mod reports;
mod scene;
mod seals;
mod sequences;
mod sharing;
mod snapshots;
mod ssd;
mod stand_ins;
mod tidy;
mod transforms;
mod truth;
mod unattended;
mod world;

use std::fmt::Debug;

use life::Life;
use sharing::Mix;
use world::{Bug, World};

use crate::planted::{Fault, PLANTED};

fn seeds() -> std::ops::Range<u64> {
    let Ok(text) = std::env::var("UDLRCFS_SEEDS") else { return 0..400 };
    let (from, to) = text.split_once("..").expect("UDLRCFS_SEEDS is FROM..TO");
    from.parse().unwrap()..to.parse().unwrap()
}

fn for_each_seed<T: Default + Debug>(live: impl Fn(u64, &mut T) -> Result<(), String>) {
    let mut totals = T::default();
    // One seed is run to see what happens in it.
    let log = tracing_subscriber::fmt().with_test_writer().without_time();
    let _logging = (seeds().count() == 1).then(|| tracing::subscriber::set_default(log.finish()));
    let failure = |seed| {
        let failure = live(seed, &mut totals).err()?;
        Some(format!("UDLRCFS_SEEDS={seed}..{}: {failure}", seed + 1))
    };
    let failures: Vec<_> = seeds().filter_map(failure).collect();
    println!("{totals:?}");
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn nothing_is_lost() {
    for_each_seed(|seed, totals| World::live(seed, None, totals));
}

#[test]
fn reports_are_true_and_advice_ends() {
    for_each_seed(|seed, totals| {
        Life::live(seed, Mix::of(seed), transforms::settings_for(seed), totals)
    });
}

#[test]
fn a_cache_makes_no_report_untrue() {
    for_each_seed(|seed, totals| Life::live_with_cache(seed, totals));
}

#[test]
fn replacing_with_nobody_there_loses_nothing() {
    for_each_seed(|seed, totals| Life::live_unattended(seed, totals));
}

/// Each has reached a corner that one life in thousands does. A change to how lives are drawn moves them.
#[test]
fn rare_lives_end_well() {
    for seed in [
        1236, 2967, 3113, 3712, 4597, 5648, 6144, 7267, 14837, 19563, 26897, 38679, 41944, 71358,
        72194, 78457,
    ] {
        assert_eq!(
            Life::live(seed, Mix::Plain, "", &mut Default::default()),
            Ok(()),
            "seed {seed}"
        );
    }
}

#[test]
fn faults_that_are_put_back_are_found() {
    use Fault::*;
    let symptoms = [
        (BelieveAnyEpoch, "the recovered tree is none"),
        (WaiveForGood, "a sync succeeded on"),
        (EraseWholeRequest, "is named as lost"),
        (ReadOnlyMeansLost, "is named as lost"),
        (NeverOweForRoom, "accepted bytes find no room"),
        (KeepDeadBlocks, "the advice does not end"),
    ];
    for (fault, symptom) in symptoms {
        PLANTED.set(Some(fault));
        let shows = |seed| {
            Life::live(seed, Mix::Plain, "", &mut Default::default())
                .is_err_and(|it| it.contains(symptom))
        };
        let found = (0..1000).find(|&seed| shows(seed));
        println!("{fault:?}: seed {found:?}");
        assert!(found.is_some(), "{fault:?} went unnoticed");
    }
}

#[test]
fn a_seed_repeats_itself_and_reaches_all_kinds_of_work() {
    let totals = || {
        let mut totals = world::Totals::default();
        (0..24).for_each(|seed| World::live(seed, None, &mut totals).unwrap());
        totals
    };
    let first = totals();
    assert_eq!(first, totals());
    let counts = [
        first.interleaved,
        first.rollbacks,
        first.healed,
        first.regrouped,
        first.compacted,
        first.cache_hit_bytes,
    ];
    assert!(!counts.contains(&0), "{first:?}");
}

#[test]
fn planted_bugs_are_caught() {
    let unsynced = ["journal", "checkpoint", "shards", "label"].map(Bug::NeverSync);
    for bug in unsynced.into_iter().chain([Bug::FreeBeforeCommit]) {
        let fails = |&seed: &u64| World::live(seed, Some(bug), &mut Default::default()).is_err();
        assert!((0..100).any(|seed| fails(&seed)), "{bug:?} went unnoticed");
    }
}
