//! Backends that lie, and copies of a pool that are both written.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fastrand::Rng;

use super::fuzz::{forged_label, forged_log};
use super::model::Model;
use super::scene::{Scene, create, work_on};
use super::transforms::BOTH;
use crate::backend::LABEL;
use crate::backend::simulated::Objects;
use crate::control::{Health, Status};
use crate::crypto::{Salt, Slot};
use crate::error::Error;
use crate::pool::{Goal, Pool};
use crate::upkeep::Upkeep;
use crate::wire;

const HEADER_BYTES: usize = 128;
const STORED_BLOCK_BYTES: usize = 4096 + 16;

fn shards(scene: &Scene, disk: usize) -> Objects {
    let mut objects = scene.disks[disk].disk.lock().objects.clone();
    objects.retain(|name, _| name.contains("shards"));
    objects
}

fn write_noise(pool: &Pool, name: &[u8], seed: u64) {
    let mut bytes = vec![0; 400_000];
    Rng::with_seed(seed).fill(&mut bytes);
    create(pool, name).and_then(|file| pool.write(file, 0, bytes.into())).unwrap();
    pool.flush(Goal::Seal).unwrap();
}

/// Falsifies each shard of a disk in one way. `twin` has other bytes under the same names.
fn falsify(scene: &Scene, twin: &Scene, disk: usize, way: u8) {
    let (own, theirs) =
        (shards(scene, disk), Objects::from_iter((0..6).flat_map(|it| shards(twin, it))));
    for ((name, bytes), other) in own.iter().zip(own.values().cycle().skip(1)) {
        let (header, mut blocks) = (&bytes[..HEADER_BYTES], bytes[HEADER_BYTES..].to_vec());
        match way {
            0 => blocks.chunks_mut(STORED_BLOCK_BYTES).for_each(|block| block[0] ^= 1),
            // Adding a multiple of its polynomial changes no CRC, whatever it is bound to.
            1 => blocks.chunks_mut(STORED_BLOCK_BYTES).for_each(|block| {
                let before = wire::checksum(block);
                let multiple = (u128::from(0x9a6c_9329_ac4b_c9b5_u64) << 1 | 1).to_le_bytes();
                block.iter_mut().zip(multiple).for_each(|(byte, term)| *byte ^= term);
                assert_eq!(wire::checksum(block), before);
            }),
            2 => blocks.rotate_left(STORED_BLOCK_BYTES),
            3 => blocks.truncate(STORED_BLOCK_BYTES / 2),
            4 => blocks = other[HEADER_BYTES..].into(),
            _ => blocks = theirs[name][HEADER_BYTES..].into(),
        }
        scene.disks[disk]
            .disk
            .lock()
            .objects
            .insert(name.clone(), Arc::new([header, &blocks].concat()));
    }
}

/// Two copies of a pool, which have since been given other files.
fn twins() -> [(Scene, Model); 2] {
    let scene = Scene::new(6).with(BOTH);
    Upkeep::new(scene.mount()).close().unwrap();
    [1, 2].map(|seed| {
        let copy = scene.copy();
        let upkeep = Upkeep::new(copy.mount());
        write_noise(&upkeep.pool, b"noise", seed);
        let model = Model::of(&upkeep.pool).unwrap();
        upkeep.close().unwrap();
        (copy, model)
    })
}

#[test]
fn falsified_blocks_are_repaired_and_never_get_into_a_rebuilt_shard() {
    let [(sound, model), (twin, _)] = twins();
    for (way, first) in (0..6).flat_map(|way| (0..6).map(move |first| (way, first))) {
        let (scene, second) = (sound.copy(), (first + 1 + usize::from(way) % 5) % 6);
        falsify(&scene, &twin, first, way);
        match way % 2 {
            0 => falsify(&scene, &twin, second, way + 1),
            _ => scene.disks[second].disk.lock().replace(Objects::new()),
        }
        let upkeep = Upkeep::new(scene.mount());
        assert!(Model::of(&upkeep.pool).unwrap() == model, "way {way}, disk {first}");
        upkeep.repair(&mut |_| true).and_then(|()| upkeep.scrub(&mut |_| true)).unwrap();
        assert_eq!(Status::of(&upkeep).health, Health::Healthy);
        assert!(
            (0..6).all(|disk| shards(&scene, disk) == shards(&sound, disk)),
            "way {way}, disk {first}"
        );
    }
}

#[test]
fn past_the_tolerance_falsified_blocks_give_errors_and_no_wrong_bytes() {
    let [(sound, model), (twin, _)] = twins();
    let (file, bytes) = model.files().next().unwrap();
    for way in 0..6 {
        let scene = sound.copy();
        (0..2).for_each(|disk| falsify(&scene, &twin, disk, way));
        scene.disks[2].disk.lock().replace(Objects::new());
        let upkeep = Upkeep::new(scene.mount());
        let _ = (upkeep.repair(&mut |_| true), upkeep.scrub(&mut |_| true));
        assert_eq!(Status::of(&upkeep).health, Health::DataUnreadable);
        let is_lost = |at: &usize| match upkeep.pool.read(file, *at as u64, 1000) {
            Ok(found) => found != bytes[*at..][..1000] && panic!("wrong bytes at {at}, way {way}"),
            Err(error) => matches!(error, Error::Unreadable(_)) || panic!("{error}"),
        };
        assert!((0..bytes.len()).step_by(1000).filter(is_lost).count() > 0);
    }
}

#[test]
fn forged_metadata_is_never_believed() {
    let sound = Scene::new(6).with(BOTH);
    let model = work_on(&sound.mount(), 1);
    for seed in 0..60 {
        let (scene, part) = (sound.copy(), [LABEL, "checkpoint", "journal"][seed as usize % 3]);
        for disk in &scene.disks[..2] {
            for (name, bytes) in
                disk.disk.lock().objects.iter_mut().filter(|(it, _)| it.contains(part))
            {
                let (random, name) =
                    (&mut Rng::with_seed(seed), name.split_once('/').unwrap_or_default().1);
                *bytes = Arc::new(if part == LABEL {
                    forged_label(bytes, random)
                } else {
                    forged_log(name, bytes, random)
                });
            }
        }
        assert!(Model::of(&scene.mount()).unwrap() == model, "seed {seed}");
    }
}

/// What decides the key and the nonce of each label and frame, with its message.
fn messages(objects: &Objects) -> Vec<(Vec<u8>, Vec<u8>)> {
    let (_, _, salt): (u64, Vec<Slot>, Salt) = wire::decode(&mut &objects[LABEL][24..]).unwrap();
    let mut found = vec![(wire::encode(&salt), objects[LABEL].to_vec())];
    for (name, log) in objects.iter().filter(|(name, _)| name.contains("meta")) {
        let mut rest = &log[..];
        while let Some(field) = rest.get(20..24) {
            let length = u32::from_le_bytes(field.try_into().unwrap()) & !(1 << 31);
            let frame = rest.split_off(..24 + length as usize).unwrap();
            // Even under another name, as a copy of a running machine would have the same.
            found.push((frame[24..36].into(), [name.as_bytes(), frame].concat()));
        }
    }
    found
}

#[test]
fn two_copies_that_are_both_written_never_share_a_key_and_a_nonce() {
    let scene = Scene::new(3).with(BOTH);
    work_on(&scene.mount(), 1);
    let (mut seen, mut salts, mut stored) = (BTreeMap::new(), BTreeMap::new(), Vec::new());
    for copy in [scene.copy(), scene.copy()] {
        let pool = copy.mount();
        let before = pool.state().tree.stripes.last_id();
        for round in 0..4 {
            write_noise(&pool, &[b'0' + round], 7);
            for (what, message) in
                copy.disks.iter().flat_map(|it| messages(&it.disk.lock().objects))
            {
                assert!(*seen.entry(what).or_insert(message.clone()) == message);
            }
            pool.rewrite_metadata().unwrap();
        }
        let fresh = Vec::from_iter(
            pool.state().tree.stripes.descriptions().into_iter().filter(|it| it.id > before),
        );
        for stripe in &fresh {
            assert_eq!(salts.insert(wire::encode(&stripe.transform.key_salt()), stripe.id), None);
            let shard = stripe.shards().next().unwrap();
            let object = &shards(&copy, shard.backend.0.into())[&pool.store.object_name(shard.id)];
            stored.push(object[HEADER_BYTES..][..16].to_vec());
        }
    }
    // Both have used the same ids for the same bytes, and no two stripes look alike.
    assert!(seen.len() > 40 && 2 * BTreeSet::from_iter(salts.values()).len() == salts.len());
    assert_eq!(BTreeSet::from_iter(&stored).len(), stored.len());
}
