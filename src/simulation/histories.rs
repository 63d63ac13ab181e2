//! Stale disks, copies and damaged metadata, and the history that the pool then believes.

use std::sync::Arc;

use super::machine::Machine;
use super::model::Model;
use super::scene::{MOUNT_STEPS, Scene, create, work_on};
use super::world::open;
use crate::backend::LABEL;
use crate::backend::simulated::Disk;
use crate::config::Heal;
use crate::control::{Advice, Health, Status};
use crate::members::Label;
use crate::pool::Access;
use crate::upkeep::Upkeep;

#[test]
fn rot_in_the_only_copy_of_the_newest_checkpoint_costs_nothing() {
    let mut lone_copies = 0;
    for steps in 0..MOUNT_STEPS {
        let scene = Scene::new(3);
        let model = work_on(&scene.mount(), 1);
        scene.interrupt_a_mount(steps);
        let is_newest = |name: &String| name.contains("checkpoint-2");
        // The others have made room, and no label of theirs names it.
        for disk in scene.disks[1..].iter().map(|it| &it.disk) {
            let label = Label::decode(&disk.lock().objects[LABEL], None).unwrap();
            if label.head.unwrap().history.epoch_number() < 2 {
                disk.lock().objects.retain(|name, _| !is_newest(name));
            }
        }
        for (_, bytes) in scene.disks[0].disk.lock().objects.iter_mut().filter(|it| is_newest(it.0))
        {
            Arc::make_mut(bytes).fill(0);
            lone_copies += 1;
        }
        let pool = scene.mount();
        assert!(pool.members.can_commit() && Model::of(&pool).unwrap() == model, "{steps} steps");
    }
    assert!(lone_copies > 0);
}

#[test]
fn bad_sectors_in_every_copy_of_the_metadata_cost_nothing_unless_they_coincide() {
    let scene = Scene::new(2);
    let pool = scene.mount();
    (0..200).for_each(|index| _ = create(&pool, format!("{index:0100}").as_bytes()).unwrap());
    let model = work_on(&pool, 1);
    pool.close(|| Ok(())).unwrap();
    for (page, it) in scene.disks.iter().enumerate() {
        let disk = &mut *it.disk.lock();
        let metadata = disk.objects.keys().filter(|name| name.contains("/meta/"));
        disk.bad_pages.extend(metadata.map(|name| (name.clone(), 2 * page)));
    }
    let upkeep = Upkeep::new(scene.mount());
    assert!(Model::of(&upkeep.pool).unwrap() == model);
    upkeep.repair(&mut |_| true).unwrap();
    assert_eq!(Status::of(&upkeep).health, Health::Healthy);
}

#[test]
fn disks_that_come_up_late_have_their_say_against_a_copy() {
    let scene = Scene::new(6);
    let (model, copy) = (work_on(&scene.mount(), 1), scene.copy());
    work_on(&copy.mount(), 2);
    scene.disks[0].disk.lock().replace(copy.disks[0].disk.lock().objects.clone());
    scene.disks[3..].iter().for_each(|it| it.disk.lock().is_mounted = false);
    let upkeep = Upkeep::new(scene.mount());
    scene.each_disk(|disk| disk.is_mounted = true);
    assert!(upkeep.repair(&mut |_| true).unwrap_err().to_string().contains("diverged"));
    assert!(matches!(Status::of(&upkeep).next, Some(Advice::ChooseSide { .. })));
    drop(upkeep);
    assert!(open(&scene.config, &scene.disks, Access::Forced).is_err());
    scene.disks[0].disk.lock().replace(Default::default());
    assert!(Model::of(&scene.mount()).unwrap() == model);
}

#[test]
fn old_copies_without_their_labels_stand_in_for_dead_disks() {
    let scene = Scene::new(6);
    let pool = scene.mount();
    let model = work_on(&pool, 1);
    pool.close(|| Ok(())).unwrap();
    let (old, newer) = (scene.copy(), scene.mount());
    let file = create(&newer, b"newer").unwrap();
    newer.close(|| Ok(())).unwrap();
    for (disk, old) in scene.disks.iter().zip(&old.disks).skip(2) {
        disk.disk.lock().replace(old.disk.lock().objects.clone());
    }
    assert!(scene.try_mount().err().unwrap().to_string().contains("`label`"));
    scene.disks[2..].iter().for_each(|it| drop(it.disk.lock().objects.remove(LABEL)));
    let upkeep = Upkeep::new(open(&scene.config, &scene.disks, Access::Forced).unwrap());
    upkeep.repair(&mut |_| true).unwrap();
    assert_eq!(Status::of(&upkeep).health, Health::Healthy);
    assert!(upkeep.pool.state().stat(file).is_ok());
    assert!(
        model.files().all(|(ino, bytes)| upkeep.pool.read(ino, 0, usize::MAX).unwrap() == bytes)
    );
}

#[test]
fn the_members_come_from_the_history_that_is_chosen() {
    let scene = Scene::new(6);
    let pool = scene.mount();
    let copy = scene.copy();
    drop(copy.mount());
    pool.dismiss(&pool.members.all()[5]).unwrap();
    let model = work_on(&pool, 1);
    drop(pool);
    scene.disks[0].disk.lock().replace(copy.disks[0].disk.lock().objects.clone());
    let pool = scene.mount();
    assert!(pool.members.all().len() == 5 && Model::of(&pool).unwrap() == model);
}

#[test]
fn a_disk_from_a_copy_does_not_shut_out_the_backends_that_have_joined_since() {
    let (mut random, quietly) = (fastrand::Rng::with_seed(1), &mut |_| true);
    let machine = Machine::new(&[3 << 20; 3], &mut random);
    let upkeep = machine.mount(Access::ReadWrite).unwrap();
    let (copy, paths) = (machine.copy(), machine.listed());
    drop(copy.open(Access::ReadWrite));
    for old in &paths[1..] {
        upkeep.replace_backend(old, &machine.plug_in(3 << 20, &mut random), quietly).unwrap();
    }
    work_on(&upkeep.pool, 1);
    upkeep.close().unwrap();
    machine.disk(&paths[0]).lock().replace(copy.disk(&paths[0]).lock().objects.clone());
    assert!(machine.open(Access::Forced).err().unwrap().to_string().contains("diverged"));
}

#[test]
fn nothing_is_forced_on_a_stale_disk_once_newer_ones_are_in_reach() {
    for are_read_only in [false, true] {
        let scene = Scene::new(3);
        work_on(&scene.mount(), 1);
        scene.disks[2].disk.lock().is_mounted = false;
        let model = work_on(&scene.mount(), 2);
        scene.each_disk(|disk| disk.is_mounted = !disk.is_mounted);
        let upkeep = Upkeep::new(scene.mount());
        for mut disk in scene.disks[..2].iter().map(|it| it.disk.lock()) {
            (disk.is_mounted, disk.is_read_only) = (true, are_read_only);
        }
        assert!(upkeep.repair(&mut |_| true).unwrap_err().to_string().contains("has not seen"));
        scene.disks[..2].iter().for_each(|it| it.disk.lock().is_mounted = false);
        assert!(upkeep.repair(&mut |_| true).is_err());
        assert!(matches!(Status::of(&upkeep).next, Some(Advice::ChooseSide { .. })));
        drop(upkeep);
        scene.each_disk(|disk| disk.is_mounted = true);
        assert!(Model::of(&scene.mount()).unwrap() == model);
    }
}

#[test]
fn a_backend_that_has_joined_since_a_copy_was_made_is_not_outvoted_by_it() {
    for is_unmounted in [false, true] {
        let (mut random, quietly) = (fastrand::Rng::with_seed(1), &mut |_| true);
        let machine = Machine::new(&[3 << 20; 2], &mut random);
        let upkeep = machine.mount(Access::ReadWrite).unwrap();
        let (copy, paths) = (machine.copy(), machine.listed());
        drop(copy.open(Access::ReadWrite));
        upkeep.add_backend(&machine.plug_in(3 << 20, &mut random), quietly).unwrap();
        (1..3).for_each(|seed| _ = work_on(&upkeep.pool, seed));
        if is_unmounted {
            upkeep.close().unwrap();
        }
        drop(upkeep);
        for path in &paths {
            machine.disk(path).lock().replace(copy.disk(path).lock().objects.clone());
        }
        assert!(machine.open(Access::ReadWrite).err().unwrap().to_string().contains("diverged"));
    }
}

#[test]
fn a_disk_that_knows_of_more_members_makes_no_quorum_of_the_old_ones() {
    let (mut random, quietly) = (fastrand::Rng::with_seed(1), &mut |_| true);
    let machine = Machine::new(&[3 << 20; 3], &mut random);
    let upkeep = machine.mount(Access::ReadWrite).unwrap();
    let disks = Vec::from_iter(machine.listed().iter().map(|path| machine.disk(path)));
    disks[2].lock().is_mounted = false;
    for _ in 0..2 {
        upkeep.add_backend(&machine.plug_in(3 << 20, &mut random), quietly).unwrap();
    }
    disks[0].lock().is_mounted = false;
    let model = work_on(&upkeep.pool, 1);
    drop(upkeep);
    machine.each_disk(|disk| disk.is_mounted = false);
    disks[2].lock().is_mounted = true;
    let upkeep = machine.mount(Access::ReadWrite).unwrap();
    // An epoch that has failed to begin must change nothing about this.
    disks[2].lock().power = Some(4);
    assert!(upkeep.pool.force().is_err());
    disks[2].lock().power = None;
    disks[0].lock().is_mounted = true;
    upkeep.pool.await_backends(Heal::Auto, || true);
    assert!(!upkeep.pool.members.can_commit());
    drop(upkeep);
    machine.each_disk(|disk| disk.is_mounted = true);
    assert!(Model::of(&machine.mount(Access::ReadWrite).unwrap().pool).unwrap() == model);
}

#[test]
fn a_replacement_that_fails_as_it_joins_costs_no_quorum() {
    for (own_steps, other_steps) in
        (0..MOUNT_STEPS).flat_map(|own| (0..MOUNT_STEPS).map(move |it| (own, it)))
    {
        let mut random = fastrand::Rng::with_seed(1);
        let machine = Machine::new(&[3 << 20; 3], &mut random);
        let upkeep = machine.mount(Access::ReadWrite).unwrap();
        let (dead, new) = (machine.listed().remove(0), machine.plug_in(3 << 20, &mut random));
        machine.disk(&dead).lock().is_mounted = false;
        machine.each_disk(|disk| disk.power = Some(other_steps));
        machine.disk(&new).lock().power = Some(own_steps);
        let _ = upkeep.replace_backend(&dead, &new, &mut |_| true);
        drop(upkeep);
        machine.each_disk(|disk| disk.power = None);
        machine.each_disk(Disk::lose_power);
        let upkeep = machine.mount(Access::ReadWrite).unwrap();
        assert!(upkeep.pool.members.can_commit(), "{own_steps} and {other_steps} steps");
    }
}
