//! Key slots under crashes, absent backends and old labels.

use std::sync::Arc;

use super::model::Model;
use super::scene::{MOUNT_STEPS, Scene, work_on};
use super::transforms::{BOTH, KEY, with_key};
use super::world::open;
use crate::backend::LABEL;
use crate::backend::simulated::Objects;
use crate::config::Heal;
use crate::crypto::{Cost, MasterKey, Salt, Secret, Slot};
use crate::error::Result;
use crate::pool::{Access, Pool};
use crate::wire;

const NEW_KEY: &str = "the second key";

fn secret(key: &str) -> Secret {
    Secret::read(key.as_bytes()).unwrap()
}

fn open_with(scene: &Scene, key: &'static str, access: Access) -> Result<Pool> {
    open(&with_key(scene.config.clone(), key), &scene.disks, access)
}

fn refusal(scene: &Scene, key: &'static str, access: Access) -> String {
    open_with(scene, key, access).err().unwrap().to_string()
}

fn opens(scene: &Scene, key: &'static str, model: &Model) -> bool {
    match open_with(scene, key, Access::ReadOnly) {
        Ok(pool) => assert!(Model::of(&pool).unwrap() == *model),
        Err(error) if error.to_string().starts_with("wrong key") => return false,
        Err(error) => panic!("{error}"),
    }
    true
}

fn objects(scene: &Scene) -> Vec<Objects> {
    scene.disks.iter().map(|it| it.disk.lock().objects.clone()).collect()
}

fn change_key(pool: &Pool) -> Result<()> {
    pool.add_key(&secret(NEW_KEY)).and_then(|_| pool.remove_key(0, &secret(NEW_KEY)))
}

#[test]
fn a_crash_at_any_step_of_a_change_locks_nobody_out() {
    let mut outcomes = std::collections::BTreeSet::new();
    for (count, steps) in
        [2, 3, 6].into_iter().flat_map(|it| (0..3 * MOUNT_STEPS).map(move |steps| (it, steps)))
    {
        let scene = Scene::new(count).with(BOTH);
        let pool = scene.mount();
        let (model, mut is_added, mut is_removed) = (work_on(&pool, 1), false, false);
        scene.interrupt(steps, || {
            is_added = pool.add_key(&secret(NEW_KEY)).is_ok();
            // Someone may go on although the first has failed.
            is_removed = pool.remove_key(0, &secret(NEW_KEY)).is_ok();
            drop(pool);
        });
        scene.each_disk(|disk| disk.lose_power());
        let tolerate = scene.config.layout.tolerate;
        for wiped in [0..0, 0..tolerate, count - tolerate..count] {
            let copy = scene.copy();
            copy.disks[wiped].iter().for_each(|it| it.disk.lock().replace(Objects::new()));
            let (old, new) = (opens(&copy, KEY, &model), opens(&copy, NEW_KEY, &model));
            assert!(
                (old || is_added) && (new || !is_added) && !(old && is_removed),
                "{count} disks, {steps} steps"
            );
            // A mount with either leaves one that works.
            drop(open_with(&copy, if old { KEY } else { NEW_KEY }, Access::ReadWrite).unwrap());
            assert!(opens(&copy, KEY, &model) == old && (opens(&copy, NEW_KEY, &model) || !new));
            outcomes.insert((old, new));
        }
    }
    assert_eq!(outcomes.len(), 3);
}

#[test]
fn backends_that_were_away_bring_no_removed_slot_back() {
    let scene = Scene::new(6).with(BOTH);
    let pool = scene.mount();
    let model = work_on(&pool, 1);
    let set_away =
        |is_away: bool| scene.disks[..2].iter().for_each(|it| it.disk.lock().is_mounted = !is_away);
    set_away(true);
    pool.tend_backends(Heal::Auto);
    change_key(&pool).unwrap();
    assert_eq!(pool.backends_with_other_keys().len(), 2);
    drop(pool);
    set_away(false);

    // The two that are behind, and only two of those that know better.
    let quorum = scene.copy();
    quorum.disks[4..].iter().for_each(|it| it.disk.lock().is_mounted = false);
    let before = objects(&scene);
    for access in [Access::Salvage, Access::ReadWrite, Access::Forced] {
        for it in [&scene, &quorum] {
            assert!(
                open_with(it, KEY, access).err().unwrap().to_string().contains("no longer has")
            );
        }
    }
    assert!(objects(&scene) == before && opens(&quorum, NEW_KEY, &model));
    assert_eq!(
        open_with(&scene, NEW_KEY, Access::ReadWrite).unwrap().backends_with_other_keys(),
        [""; 0]
    );
    assert!(refusal(&scene, KEY, Access::ReadOnly).contains("opens no slot"));
}

#[test]
fn a_key_that_is_in_two_slots_outlasts_the_removal_of_one() {
    let scene = Scene::new(3).with(BOTH);
    let pool = scene.mount();
    let (model, old) = (work_on(&pool, 1), objects(&scene).remove(0));
    assert_eq!(pool.add_key(&secret(NEW_KEY)).unwrap(), 1);
    assert!(pool.remove_key(0, &secret(KEY)).unwrap_err().to_string().contains("lock you out"));
    pool.add_key(&secret(KEY)).and_then(|_| pool.remove_key(0, &secret(KEY))).unwrap();
    drop(pool);
    scene.disks[0].disk.lock().replace(old);
    assert!(opens(&scene, KEY, &model));
}

#[test]
fn forged_slots_and_plain_labels_neither_open_a_pool_nor_keep_it_shut() {
    let scene = Scene::new(6).with(BOTH);
    let pool = scene.mount();
    let (model, id) = (work_on(&pool, 1), pool.members.pool);
    drop(pool);
    let forge = |disk: usize, features: u64, body: Vec<u8>| {
        let mut label = [
            &b"udlrcfs\0\x01\0\0\0"[..],
            &features.to_le_bytes(),
            &(body.len() as u32).to_le_bytes(),
            &body,
        ]
        .concat();
        label.extend(wire::checksum(&label).to_le_bytes());
        scene.disks[disk].disk.lock().objects.insert(LABEL.into(), Arc::new(label.repeat(2)));
    };
    let slots = [
        Cost { memory_kib: u32::MAX, ..Cost::USUAL },
        Cost { passes: u32::MAX, ..Cost::USUAL },
        Cost::TRIFLING,
    ]
    .map(|cost| {
        let mut slot =
            Slot::new(&MasterKey::fresh(id), &secret("the forger's"), Cost::TRIFLING, 0).unwrap();
        slot.cost = cost;
        slot
    });
    forge(0, 8, wire::encode(&(id, &slots[..], Salt::fresh())));
    forge(1, 0, wire::encode(&(id, 1, u32::MAX, None::<u8>)));
    assert!(opens(&scene, KEY, &model));
    assert!(refusal(&scene, NEW_KEY, Access::ReadWrite).contains("2 more past the limits"));
    assert!(open_with(&scene, "the forger's", Access::Salvage).is_err());
    assert!(scene.mount().backends_with_other_keys().len() <= 2);

    (0..6).for_each(|disk| forge(disk, 0, wire::encode(&(id, disk, 1, None::<u8>))));
    let before = objects(&scene);
    assert!(scene.try_mount().err().unwrap().to_string().contains("is not encrypted"));
    assert!(objects(&scene) == before);
}
