//! Writers, commits, compaction, healing and commands all at once, on the daemon's real threads.
//!
//! `UDLRCFS_STRESS_SEEDS=FROM..TO` chooses the seeds. They fix what each thread does, not when.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};

use fastrand::Rng;
use rustix::fs::Advice;

use crate::support::*;

const WRITERS: usize = 4;
const MISHAPS: usize = 6;

/// Changes a file of its own until told to stop, and returns what that must hold.
fn write(rig: &Rig, name: &str, mut random: Rng, is_over: &AtomicBool) -> Vec<u8> {
    let file = File::options().read(true).write(true).create_new(true).open(rig.at(name)).unwrap();
    let mut expected = Vec::new();
    while !is_over.load(Ordering::Relaxed) {
        let offset = random.usize(0..4 * MIB).min(expected.len());
        match random.u8(0..40) {
            0 => {
                expected.truncate(offset);
                file.set_len(offset as u64).unwrap();
            }
            1 => tag(&rig.at(name), random.choice(["hot", "warm", "cold"]).unwrap()),
            2..10 => file.sync_all().unwrap(),
            10..14 => {
                rustix::fs::fadvise(&file, 0, None, Advice::DontNeed).unwrap();
                assert_holds(&rig.at(name), &expected);
            }
            _ => {
                let most = random.choice([KIB, 64 * KIB, MIB]).unwrap();
                let bytes = noise(random.u64(..), random.usize(1..most));
                expected.resize(expected.len().max(offset + bytes.len()), 0);
                expected[offset..][..bytes.len()].copy_from_slice(&bytes);
                file.write_all_at(&bytes, offset as u64).unwrap();
            }
        }
    }
    file.sync_all().unwrap();
    expected
}

/// Each is within the tolerance, and is healed before the next.
fn cause_mishaps(rig: &Rig, mut random: Rng) {
    let (mut members, mut spare) = (Vec::from_iter(0..6), 6);
    for _ in 0..MISHAPS {
        random.shuffle(&mut members);
        let [one, other, ..] = members[..] else { unreachable!() };
        match random.u8(0..4) {
            0 => rig.delete([one, other]),
            1 => {
                rig.delete([one]);
                rig.sh("udlrcfs scrub mnt || (($? == 3))");
            }
            2 => {
                rig.delete([other]);
                rig.sh(&format!("udlrcfs backend replace mnt d{one}/pool d{spare}/pool"));
                std::mem::swap(&mut members[0], &mut spare);
            }
            _ => {
                rig.sh(&format!("udlrcfs backend add mnt d{spare}/pool; udlrcfs restripe mnt"));
                rig.sh(&format!("udlrcfs backend remove mnt d{one}/pool"));
                std::mem::swap(&mut members[0], &mut spare);
            }
        }
        eventually("it has healed", || {
            let status = rig.status();
            status["health"] == "healthy" && status["is_verified"] == true
        });
    }
}

#[test]
fn no_schedule_of_writers_and_upkeep_fails_a_call_or_loses_a_byte() {
    let seeds = std::env::var("UDLRCFS_STRESS_SEEDS").unwrap_or("0..1".into());
    let (from, to) = seeds.split_once("..").expect("UDLRCFS_STRESS_SEEDS is FROM..TO");
    for seed in from.parse().unwrap()..to.parse().unwrap() {
        println!("UDLRCFS_STRESS_SEEDS={seed}..{}", seed + 1);
        // Small disks make for small stripes and journals, and so for many commits and checkpoints.
        let rig = &Rig::on_disks(&["size=96M"; 6], "");
        rig.plug_in(6, "size=64M");
        let (mut random, is_over) = (Rng::with_seed(seed), &AtomicBool::new(false));
        let expected = std::thread::scope(|scope| {
            let mut start = |index: usize| {
                let random = random.fork();
                scope.spawn(move || write(rig, &index.to_string(), random, is_over))
            };
            let writers = Vec::from_iter((0..WRITERS).map(&mut start));
            let outcome = scope.spawn(move || cause_mishaps(rig, random)).join();
            is_over.store(true, Ordering::Relaxed);
            outcome.unwrap();
            Vec::from_iter(writers.into_iter().map(|writer| writer.join().unwrap()))
        });
        rig.crash();
        rig.mount();
        for (index, bytes) in expected.iter().enumerate() {
            assert_holds(&rig.at(index.to_string()), bytes);
        }
        rig.sh("udlrcfs scrub mnt").says("Mended 0 stripes");
    }
}
