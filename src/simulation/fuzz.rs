//! Pools whose labels, frames and shards are mutated, mostly behind checksums that still hold. Whatever
//! is then done with them may fail, but must not panic, spin, or outgrow a cap on memory.

use std::sync::Arc;

use fastrand::Rng;
use rustix::process::{Resource, Rlimit, setrlimit};

use super::scene::{Scene, create, work_on};
use super::world::open;
use crate::backend::LABEL;
use crate::control::{self, Request};
use crate::pool::Access;
use crate::upkeep::Upkeep;
use crate::wire;

const MEMORY_CAP_BYTES: u64 = 512 << 20;
const SECONDS_FOR_A_SEED: u64 = 20;
const SEEDS_FOR_A_POOL: u64 = 20;
/// Before the body of a label, and the records of a frame.
const HEADER_BYTES: usize = 24;

fn mutate(bytes: &mut Vec<u8>, random: &mut Rng) {
    for _ in 0..random.usize(1..=3) {
        let at = random.usize(..=bytes.len());
        let one = at..bytes.len().min(at + 1);
        let edge = (u64::MAX >> random.u32(..64)).saturating_sub(random.u64(..3));
        let earlier = bytes[random.usize(..=at)..at].to_vec();
        let (range, new) = match random.u8(..8) {
            0 | 1 => (one, vec![random.u8(..8)]),
            2 => (one, vec![random.u8(..)]),
            3..=5 => (one, wire::encode(&edge)),
            6 => (at..random.usize(at..=bytes.len()), Vec::new()),
            _ => (at..at, earlier),
        };
        bytes.splice(range, new);
    }
}

fn length_at_20(bytes: &[u8]) -> usize {
    (u32::from_le_bytes(bytes[20..24].try_into().unwrap()) & !(1 << 31)) as usize
}

pub fn forged_label(label: &[u8], random: &mut Rng) -> Vec<u8> {
    let mut body = label[HEADER_BYTES..][..length_at_20(label)].to_vec();
    mutate(&mut body, random);
    let mut forged = [&label[..20], &(body.len() as u32).to_le_bytes(), &body].concat();
    forged.extend(wire::checksum(&forged).to_le_bytes());
    forged.repeat(2)
}

/// Changes the records, the commit number or the last flag of one frame.
pub fn forged_log(name: &str, mut log: &[u8], random: &mut Rng) -> Vec<u8> {
    let (key, target) = (wire::checksum(name.as_bytes()), random.usize(..log.len().max(1)));
    let (mut forged, mut passed) = (Vec::new(), 0);
    while log.len() >= HEADER_BYTES {
        let frame;
        (frame, log) = log.split_at(HEADER_BYTES + length_at_20(log));
        let (mut commit, mut records) = (frame[12..20].to_vec(), frame[HEADER_BYTES..].to_vec());
        let mut flag = u32::from(frame[23] >> 7) << 31;
        match (passed..passed + frame.len()).contains(&target).then(|| random.u8(..10)) {
            None => {}
            Some(0) => commit = (u64::MAX >> random.u32(..64)).to_le_bytes().into(),
            Some(1) => flag ^= 1 << 31,
            Some(_) => mutate(&mut records, random),
        }
        passed += frame.len();
        let checked =
            [&commit[..], &(records.len() as u32 | flag).to_le_bytes(), &records].concat();
        let checksum = wire::bound_checksum(key, forged.len() as u64, &checked);
        forged.extend([&frame[..4], &checksum.to_le_bytes(), &checked].concat());
    }
    forged
}

/// Rewrites one object in the same way on some disks. Returns whether a checksum was forged.
fn damage(scene: &Scene, random: &mut Rng) -> bool {
    let part =
        random.choice([LABEL, LABEL, "checkpoint", "checkpoint", "journal", "shards"]).unwrap();
    let names = Vec::from_iter(
        scene.disks[0].disk.lock().objects.keys().filter(|it| it.contains(part)).cloned(),
    );
    let Some(name) = random.choice(names) else { return false };
    let (is_forged, seed) = (part != "shards" && random.u8(..8) > 0, random.u64(..));
    let count = if random.bool() { scene.disks.len() } else { random.usize(1..=scene.disks.len()) };
    for disk in &scene.disks[..count] {
        let (mut disk, random) = (disk.disk.lock(), &mut Rng::with_seed(seed));
        let Some(object) = disk.objects.get_mut(&name).map(Arc::make_mut) else { continue };
        match part {
            LABEL if is_forged => *object = forged_label(object, random),
            _ if is_forged => *object = forged_log(&name, object, random),
            // Half the time in the header alone.
            _ => {
                let rest = object.split_off(if random.bool() {
                    object.len().min(128)
                } else {
                    object.len()
                });
                mutate(object, random);
                object.extend(rest);
            }
        }
    }
    is_forged
}

/// Returns whether it opened for writing.
fn exercise(scene: &Scene) -> bool {
    let mut is_writable = false;
    for access in [Access::Salvage, Access::ReadWrite] {
        let Ok(pool) = open(&scene.config, &scene.disks, access) else { continue };
        let upkeep = Upkeep::new(pool);
        let pool = &upkeep.pool;
        let inos = pool.state().tree.inos();
        for ino in inos {
            let _ = pool.read(ino, 0, 1 << 20);
            let _ = pool.state().stat(ino);
            let _ = control::execute(&upkeep, Request::Inspect { ino: ino.0 }, &mut |_| true);
        }
        let _ = create(pool, b"new").and_then(|file| pool.write(file, 0, vec![1; 50_000].into()));
        is_writable = pool.sync().is_ok() && access == Access::ReadWrite;
        for request in [Request::Status, Request::Scrub, Request::Repair, Request::Wait] {
            let _ = control::execute(&upkeep, request, &mut |_| true);
        }
        let _ = upkeep.close();
    }
    is_writable
}

/// With a checkpoint, a journal after it, and stripes.
fn sound_pool(seed: u64) -> Scene {
    let scene = Scene::new(2 + (seed % 5) as usize)
        .with(["", "compression = 'zstd'", super::transforms::BOTH][seed as usize % 3]);
    let upkeep = Upkeep::new(scene.mount());
    work_on(&upkeep.pool, seed);
    upkeep.close().unwrap();
    work_on(&scene.mount(), seed + 1);
    scene
}

fn cap(resource: Resource, limit: u64) {
    setrlimit(resource, Rlimit { current: Some(limit), maximum: None }).unwrap();
}

#[test]
fn no_bytes_on_a_backend_bring_the_process_down() {
    // Limits hold for a whole process, so this test gets its own.
    if std::env::var_os("UDLRCFS_CAPPED").is_none() {
        let mut alone = std::process::Command::new(std::env::current_exe().unwrap());
        alone.args(["no_bytes_on_a_backend", "--nocapture"]).env("UDLRCFS_CAPPED", "1");
        // Or the allocator would have reserved more than the cap before that is set.
        alone.env("MIMALLOC_ARENA_RESERVE", "32MiB");
        let ran = alone.output().unwrap();
        let said = String::from_utf8_lossy(&ran.stdout);
        println!("{}", said.lines().rfind(|line| line.starts_with("seed")).unwrap_or_default());
        return assert!(
            ran.status.success(),
            "{}: {}",
            ran.status,
            String::from_utf8_lossy(&ran.stderr)
        );
    }
    cap(Resource::Data, MEMORY_CAP_BYTES);
    let (mut sound, mut opened) = (None, 0);
    for seed in super::seeds() {
        println!("seed {seed}; {opened} forged pools have opened so far");
        let used = rustix::time::clock_gettime(rustix::time::ClockId::ProcessCPUTime).tv_sec;
        cap(Resource::Cpu, used as u64 + SECONDS_FOR_A_SEED);
        sound.take_if(|_| seed % SEEDS_FOR_A_POOL == 0);
        let scene = sound.get_or_insert_with(|| sound_pool(seed / SEEDS_FOR_A_POOL)).copy();
        opened += u64::from(damage(&scene, &mut Rng::with_seed(seed)) & exercise(&scene));
    }
    assert!(opened > 0 || super::seeds().count() < 100, "no forgery got past the checksums");
}
