//! Random lives of a pool on simulated disks, checked against a reference tree.
//!
//! Faults strike no more backends than the pool tolerates between two full heals, so any loss is a
//! bug. `UDLRCFS_SEEDS=FROM..TO` chooses the seeds, and a failing seed fails the same way again.

mod faults;
mod full;
mod large;
mod model;
mod scene;
mod sequences;
mod stand_ins;
mod tidy;
mod world;

use world::{Bug, World};

fn seeds() -> std::ops::Range<u64> {
    let Ok(text) = std::env::var("UDLRCFS_SEEDS") else { return 0..400 };
    let (from, to) = text.split_once("..").expect("UDLRCFS_SEEDS is FROM..TO");
    from.parse().unwrap()..to.parse().unwrap()
}

#[test]
fn nothing_is_lost() {
    let mut totals = world::Totals::default();
    let failure = |seed| {
        let failure = World::live(seed, None, &mut totals).err()?;
        Some(format!("UDLRCFS_SEEDS={seed}..{}: {failure}", seed + 1))
    };
    let failures: Vec<_> = seeds().filter_map(failure).collect();
    println!("{totals:?}");
    assert!(failures.is_empty(), "{failures:#?}");
}

#[test]
fn a_seed_repeats_itself_and_reaches_all_kinds_of_work() {
    let totals = || {
        let mut totals = world::Totals::default();
        (0..20).for_each(|seed| World::live(seed, None, &mut totals).unwrap());
        totals
    };
    let first = totals();
    assert_eq!(first, totals());
    let counts =
        [first.interleaved, first.rollbacks, first.healed, first.regrouped, first.compacted];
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
