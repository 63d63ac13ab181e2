//! Merging short stripes and rewriting fragmented files: their gain, their cost, and their end.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::scene::{Scene, create};
use crate::config::Heal;
use crate::control::Status;
use crate::ids::Ino;
use crate::pool::{Goal, Pool};
use crate::upkeep::Upkeep;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

fn mounted() -> (Scene, Arc<Upkeep>, Ino) {
    let scene = Scene::sized(&[1 << 30; 6]);
    let upkeep = Upkeep::new(scene.mount());
    let file = create(&upkeep.pool, b"file").unwrap();
    (scene, upkeep, file)
}

fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}

fn written_bytes(pool: &Pool) -> usize {
    pool.members.traffic.written_bytes.load(Ordering::Relaxed) as usize
}

/// Does all the upkeep that is due, and returns the bytes that it wrote.
fn settle(upkeep: &Upkeep) -> usize {
    let before = written_bytes(&upkeep.pool);
    upkeep.wait(&mut |_| true).unwrap();
    written_bytes(&upkeep.pool) - before
}

/// Reads a file in order, as the kernel would, and returns in how many extents it lies.
fn stream(pool: &Arc<Pool>, file: Ino, expected: &[u8]) -> u64 {
    for (offset, part) in (0..).step_by(MIB).zip(expected.chunks(MIB)) {
        let runs = pool.read_ahead(1, file, offset, MIB as u32);
        assert!(pool.read_using(&runs, file, offset, MIB).unwrap() == part);
    }
    pool.end_stream(1);
    pool.state().tree.extents(file, 0..u64::MAX).count() as u64
}

#[test]
fn a_writer_of_any_pace_ends_up_with_about_as_few_stripes_as_a_fast_one() {
    let bytes = noise(95 * MIB);
    for commit_bytes in [600 * KIB, 3 * MIB, 9 * MIB] {
        let (_scene, upkeep, file) = mounted();
        for (offset, part) in (0..).step_by(commit_bytes).zip(bytes.chunks(commit_bytes)) {
            upkeep.pool.write(file, offset, part.to_vec().into()).unwrap();
            upkeep.pool.sync().unwrap();
        }
        assert!(settle(&upkeep) < bytes.len() * 3 / 2 * 5 / 4, "{commit_bytes}");
        let stripes = Status::as_known(&upkeep).stripes;
        // Six would do, and three of a size are too few to merge.
        assert!(stripes <= 6 + 3, "{commit_bytes}: {stripes}");
        stream(&upkeep.pool, file, &bytes);
        assert_eq!(settle(&upkeep), 0);
    }
}

#[test]
fn a_trickle_does_not_have_the_same_bytes_copied_again_and_again() {
    let (_scene, upkeep, file) = mounted();
    let copied: usize = (0..200)
        .map(|index| {
            upkeep.pool.write(file, (index * 100 * KIB) as u64, noise(100 * KIB).into()).unwrap();
            upkeep.pool.flush(Goal::Seal).unwrap();
            settle(&upkeep)
        })
        .sum();
    assert!(copied < 5 * 200 * 100 * KIB * 3 / 2, "{copied}");
    assert!(Status::as_known(&upkeep).stripes <= 12);
}

fn write_shuffled(pool: &Pool, file: Ino, bytes: &[u8]) {
    let mut offsets = Vec::from_iter((0..bytes.len()).step_by(64 * KIB));
    fastrand::Rng::with_seed(2).shuffle(&mut offsets);
    for batch in offsets.chunks(255) {
        for &offset in batch {
            pool.write(file, offset as u64, bytes[offset..][..64 * KIB].to_vec().into()).unwrap();
        }
        pool.flush(Goal::Seal).unwrap();
    }
}

#[test]
fn waiting_leaves_alone_a_fragmented_file_that_is_in_use() {
    let ((_scene, upkeep, file), bytes) = (mounted(), noise(48 * MIB));
    write_shuffled(&upkeep.pool, file, &bytes);
    stream(&upkeep.pool, file, &bytes);
    let mut change_it = |_| upkeep.pool.write(file, 0, bytes[..1].to_vec().into()).is_ok();
    upkeep.wait(&mut change_it).unwrap();
    assert!(upkeep.tally().defragmented <= 1);
}

#[test]
fn defragmenting_leaves_most_of_the_free_space_free() {
    let (scene, bytes) = (Scene::sized(&[64 << 20; 6]), noise(100 * MIB));
    let upkeep = Upkeep::new(scene.mount());
    let (pool, file) = (&upkeep.pool, create(&upkeep.pool, b"file").unwrap());
    write_shuffled(pool, file, &bytes);
    settle(&upkeep);
    stream(pool, file, &bytes);
    let free_bytes = pool.usage().free_bytes;
    while upkeep.step(Heal::Auto) {
        assert!(pool.usage().free_bytes > free_bytes * 2 / 3);
    }
    assert!(upkeep.tally().defragmented > 40);
}

#[test]
fn merging_neither_reads_without_room_nor_writes_without_gain() {
    let (scene, upkeep, file) = mounted();
    let pool = &upkeep.pool;
    for index in 0..4 {
        pool.write(file, (index * MIB) as u64, noise(MIB).into()).unwrap();
        pool.flush(Goal::Seal).unwrap();
    }
    scene.each_disk(|disk| disk.foreign_bytes = disk.free_bytes() - (60 << 20));
    settle(&upkeep);
    assert_eq!(pool.members.traffic.reads.load(Ordering::Relaxed), 0);
    scene.each_disk(|disk| {
        disk.foreign_bytes = 0;
        disk.never_reads = Some("00000002.");
    });
    assert_eq!((settle(&upkeep), settle(&upkeep), upkeep.tally().compacted), (0, 0, 0));
}

#[test]
fn a_fragmented_file_is_rewritten_once_it_has_been_read_in_order() {
    let ((_scene, upkeep, file), bytes) = (mounted(), noise(48 * MIB));
    let pool = &upkeep.pool;
    write_shuffled(pool, file, &bytes);
    pool.read(file, 0, 4096).unwrap();
    assert!(settle(&upkeep) < MIB);

    assert!(stream(pool, file, &bytes) > 400);
    assert!(settle(&upkeep) < bytes.len() * 3 / 2 * 11 / 10);
    assert!(stream(pool, file, &bytes) <= 8);
    assert_eq!((settle(&upkeep), pool.state().tree.stripes.dead_bytes() as usize / MIB), (0, 0));
}

#[test]
fn a_sparse_file_that_lies_in_order_is_left_alone() {
    let ((_scene, upkeep, file), mut bytes) = (mounted(), vec![0; 20 * MIB]);
    for offset in (0..bytes.len()).step_by(64 * KIB) {
        bytes[offset + 60 * KIB..][..4 * KIB].fill(1);
        upkeep.pool.write(file, (offset + 60 * KIB) as u64, vec![1; 4 * KIB].into()).unwrap();
    }
    settle(&upkeep);
    assert_eq!((stream(&upkeep.pool, file, &bytes), settle(&upkeep)), (320, 0));
}
