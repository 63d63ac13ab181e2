//! What is compressed, and what that means for space.

use fastrand::Rng;

use super::scene::{Scene, create};
use crate::error::Error;
use crate::ids::Ino;
use crate::members::Feature;
use crate::pool::{Allocate, COMPRESSION_XATTR, Goal, Pool, XattrMode};
use crate::upkeep::Upkeep;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// With so many random bits in each byte.
fn bytes(length: usize, bits: u32, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; length];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes.iter().map(|byte| byte >> (8 - bits)).collect()
}

fn set(pool: &Pool, ino: Ino, value: &str) {
    pool.set_xattr(ino, COMPRESSION_XATTR.as_bytes(), value.as_bytes(), XattrMode::Set, |_| true)
        .unwrap();
}

fn settled_bytes(upkeep: &Upkeep) -> usize {
    upkeep.wait(&mut |_| true).unwrap();
    upkeep.pool.usage().used_bytes as usize
}

#[test]
fn the_labels_are_marked_before_anything_is_compressed() {
    let scene = Scene::new(3);
    let pool = scene.mount();
    assert!(!pool.members.uses(Feature::COMPRESSION));
    set(&pool, Ino::ROOT, "zstd");
    drop(pool);
    assert!(scene.mount().has_feature(Feature::COMPRESSION));
    assert!(Scene::new(3).with("compression = 'zstd'").mount().has_feature(Feature::COMPRESSION));
}

#[test]
fn small_files_are_compressed_together_but_not_with_one_that_is_off() {
    let upkeep = Upkeep::new(Scene::sized(&[64 << 20; 6]).with("compression = 'zstd'").mount());
    let (pool, each) = (&upkeep.pool, bytes(KIB, 8, 1));
    for index in 0..1024 {
        let file = create(pool, index.to_string().as_bytes()).unwrap();
        pool.write(file, 0, each.clone().into()).unwrap();
        (index % 8 == 0).then(|| set(pool, file, "off"));
    }
    assert!((128 * KIB..160 * KIB).contains(&settled_bytes(&upkeep)));
}

#[test]
fn space_is_counted_as_stored_and_copies_stay_compressed() {
    let upkeep = Upkeep::new(Scene::sized(&[64 << 20; 6]).mount());
    let (pool, mut expected) =
        (&upkeep.pool, [bytes(MIB / 2, 8, 1), bytes(3 * MIB, 1, 2)].concat());
    let file = create(pool, b"file").unwrap();
    set(pool, file, "zstd");
    pool.write(file, 0, expected.clone().into()).unwrap();
    let whole = settled_bytes(&upkeep);
    assert_eq!(whole + pool.state().tree.stripes.saved_bytes() as usize, expected.len());
    assert!(whole < 3 * MIB / 2);

    // A quarter of its stripe's contents, and most of what that stores.
    set(pool, file, "off");
    punch(pool, file, 0, MIB / 2);
    expected[..MIB / 2].fill(0);
    assert!(settled_bytes(&upkeep).abs_diff(whole - MIB / 2) < 32 * KIB);
    assert!(upkeep.tally().compacted > 0 && pool.read(file, 0, usize::MAX).unwrap() == expected);
}

#[test]
fn a_pool_takes_more_than_it_promises_and_a_full_one_can_be_overwritten() {
    let scene = Scene::sized(&[8 << 20; 6]).with(super::transforms::BOTH);
    let upkeep = Upkeep::new(scene.mount());
    let (pool, mut random) = (&upkeep.pool, Rng::with_seed(1));
    let (promised, file, mut expected) =
        (pool.usage().free_bytes as usize, create(pool, b"file").unwrap(), Vec::new());
    loop {
        let part = bytes(64 * KIB, 2, random.u64(..));
        match pool.write(file, expected.len() as u64, part.clone().into()) {
            Err(Error::NoSpace) => break,
            outcome => outcome.map(|()| expected.extend(part)).unwrap(),
        }
    }
    pool.flush(Goal::Seal).unwrap();
    assert!(expected.len() > 2 * promised && pool.usage().free_bytes < MIB as u64);
    assert!(pool.usage().used_bytes.abs_diff(promised as u64) < promised as u64 / 10);

    // Holes in every stripe, so that only compaction makes room.
    for (index, part) in expected.chunks_mut(96 * KIB).enumerate().step_by(4) {
        punch(pool, file, index * 96 * KIB, part.len());
        part.fill(0);
    }
    for _ in 0..600 {
        let (at, part) = (
            random.usize(..expected.len() / (96 * KIB) / 4) * 4 * 96 * KIB + 96 * KIB,
            bytes(64 * KIB, 2, random.u64(..)),
        );
        pool.write(file, at as u64, part.clone().into()).unwrap();
        expected[at..][..part.len()].copy_from_slice(&part);
    }
    upkeep.close().unwrap();
    drop(upkeep);
    assert!(scene.mount().read(file, 0, usize::MAX).unwrap() == expected);
}

fn punch(pool: &Pool, file: Ino, offset: usize, length: usize) {
    pool.allocate(file, offset as u64, length as u64, Allocate::PUNCH).unwrap();
}

#[test]
fn a_stripe_with_little_to_gain_holds_up_no_other() {
    let upkeep = Upkeep::new(Scene::sized(&[256 << 20; 6]).with("compression = 'zstd'").mount());
    let (pool, stripe_bytes) = (&upkeep.pool, upkeep.pool.store.capacity().stripe_bytes);
    let file = create(pool, b"file").unwrap();
    let contents =
        [bytes(128 * KIB, 8, 1), vec![0; stripe_bytes - 128 * KIB], bytes(stripe_bytes, 8, 2)];
    pool.write(file, 0, contents.concat().into()).unwrap();
    settled_bytes(&upkeep);
    // Less than is worth a copy, and yet most of what the stripe stores.
    punch(pool, file, 0, 112 * KIB);
    punch(pool, file, stripe_bytes, stripe_bytes / 2);
    assert!(
        settled_bytes(&upkeep) < stripe_bytes / 2 + 128 * KIB
            && pool.state().tree.stripes.dead_bytes() == 0
    );
}

#[test]
fn holes_in_compressed_pieces_promise_no_room() {
    let upkeep = Upkeep::new(Scene::sized(&[64 << 20; 6]).with("compression = 'zstd'").mount());
    let (pool, pieces) = (&upkeep.pool, 0..200);
    let file = create(pool, b"file").unwrap();
    let contents =
        pieces.clone().flat_map(|seed| [bytes(16 * KIB, 8, seed as u64), vec![0; 48 * KIB]]);
    pool.write(file, 0, Vec::from_iter(contents).concat().into()).unwrap();
    let before = settled_bytes(&upkeep);
    pieces.for_each(|piece| punch(pool, file, (64 * piece + 32) * KIB, 24 * KIB));
    assert!(settled_bytes(&upkeep) > before - before / 20);
}

#[test]
fn a_file_without_a_name_has_only_its_own_setting() {
    let pool = Scene::new(3).with("compression = 'zstd'").mount();
    let file = create(&pool, b"file").unwrap();
    pool.unlink(Ino::ROOT, b"file").unwrap();
    assert_eq!(pool.compression_of(&pool.state(), file).name(), "off");
}
