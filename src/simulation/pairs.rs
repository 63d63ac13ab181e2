//! Pairs of faults that random lives reach rarely or never, and the way out of each.

use std::sync::Arc;
use std::time::Duration;

use super::machine::Machine;
use super::model::Model;
use super::scene::{MOUNT_STEPS, Scene, create, work_on};
use super::truth;
use super::world::open;
use crate::backend::LABEL;
use crate::backend::simulated::Disk;
use crate::config::Heal;
use crate::control::{Advice, BackendState, Health, Remedy, Status};
use crate::ids::Ino;
use crate::layout::MAX_BACKENDS;
use crate::members::Label;
use crate::pool::Access;
use crate::testing::CLOCK_LEAD;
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
            let label = Label::decode(&disk.lock().objects[LABEL]).unwrap();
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
fn a_new_backend_saves_the_bytes_that_full_ones_cannot() {
    let mut random = fastrand::Rng::with_seed(1);
    let machine = Machine::new(&[3 << 20; 3], &mut random);
    let upkeep = machine.mount(Access::ReadWrite).unwrap();
    let file = create(&upkeep.pool, b"file").unwrap();
    upkeep.pool.write(file, 0, vec![1; 500_000].into()).unwrap();
    machine.each_disk(|disk| disk.foreign_bytes = disk.free_bytes() - 20_000);
    assert!(upkeep.pool.sync().is_err());
    upkeep.add_backend(&machine.plug_in(3 << 20, &mut random), &mut |_| true).unwrap();
    upkeep.pool.sync().unwrap();
    assert_eq!(truth::status(&upkeep).can_lose, 0);
    drop(upkeep);
    let pool = &machine.open(Access::ReadOnly).unwrap().pool;
    assert_eq!(pool.read(file, 0, usize::MAX).unwrap(), vec![1; 500_000]);
}

#[test]
fn a_crash_while_a_deletion_waits_for_room_brings_the_file_back_readable() {
    let scene = Scene::new(6);
    let upkeep = Upkeep::new(scene.mount());
    let (pool, file) = (&*upkeep.pool, create(&upkeep.pool, b"file").unwrap());
    pool.write(file, 0, vec![1; 1 << 20].into()).unwrap();
    upkeep.wait(&mut |_| true).unwrap();
    // Other programs take at once whatever is freed.
    scene.each_disk(|disk| disk.foreign_bytes = disk.total_bytes);
    pool.remove(Ino::ROOT, b"file", false).unwrap();
    assert!(pool.sync().is_err() && pool.is_overdrawn());
    assert_eq!(Status::of(&upkeep).can_lose, 0);
    drop(upkeep);
    scene.each_disk(|disk| disk.foreign_bytes = 0);
    let upkeep = Upkeep::new(scene.mount());
    assert_eq!(upkeep.pool.read(file, 0, usize::MAX).unwrap(), vec![1; 1 << 20]);
    upkeep.wait(&mut |_| true).unwrap();
    assert!(upkeep.tally().healed > 0 && Status::of(&upkeep).can_lose == 2);
}

#[test]
fn the_widest_pool_replaces_a_backend_by_the_commands_that_it_names() {
    let (mut random, quietly) = (fastrand::Rng::with_seed(1), &mut |_| true);
    let machine = Machine::new(&[3 << 20; MAX_BACKENDS], &mut random);
    let upkeep = machine.mount(Access::ReadWrite).unwrap();
    let model = work_on(&upkeep.pool, 1);
    let (old, new) = (machine.listed().remove(0), machine.plug_in(3 << 20, &mut random));
    machine.disk(&old).lock().is_mounted = false;
    let refusal = upkeep.replace_backend(&old, &new, quietly).unwrap_err().to_string();
    let operands =
        Vec::from_iter(refusal.lines().skip(1).filter_map(|it| it.split(' ').next_back()));
    upkeep.remove_backend(operands[0], quietly).unwrap();
    upkeep.add_backend(operands[1], quietly).unwrap();
    assert_eq!(truth::status(&upkeep).health, Health::Healthy);
    assert!(Model::of(&upkeep.pool).unwrap() == model);
}

#[test]
fn heat_that_was_saved_in_the_future_fades_from_now() {
    let (scene, day) = (Scene::new(2), Duration::from_secs(86_400));
    CLOCK_LEAD.set(3650 * day);
    let pool = scene.mount();
    let file = create(&pool, b"file").unwrap();
    (0..32).for_each(|_| pool.note_open(file));
    pool.close(|| Ok(())).unwrap();
    for (lead, expected) in [(0, 32.0), (3, 4.0)] {
        CLOCK_LEAD.set(lead * day);
        let pool = scene.mount();
        // Setting the clock under a mount changes nothing.
        CLOCK_LEAD.set(100 * day);
        let heat = pool.xattr(file, b"user.udlrcfs.heat").unwrap();
        assert_eq!(str::from_utf8(&heat).unwrap().parse::<f64>().unwrap().round(), expected);
        pool.close(|| Ok(())).unwrap();
    }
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
fn full_disks_are_no_reason_to_waive_the_quorum() {
    let scene = Scene::new(6);
    work_on(&scene.mount(), 1);
    scene.disks[1..].iter().for_each(|it| it.disk.lock().foreign_bytes = 3 << 20);
    let upkeep = Upkeep::new(open(&scene.config, &scene.disks, Access::Forced).unwrap());
    let _ = upkeep.repair(&mut |_| true);
    assert!(!upkeep.pool.members.can_commit());
}

#[test]
fn a_backend_that_returns_full_stops_counting_at_the_next_commit() {
    let scene = Scene::new(6);
    work_on(&scene.mount(), 1);
    scene.disks[5].disk.lock().is_mounted = false;
    let upkeep = Upkeep::new(scene.mount());
    scene.disks[5].disk.lock().foreign_bytes = 3 << 20;
    scene.disks[5].disk.lock().is_mounted = true;
    upkeep.pool.tend_backends(Heal::Auto);
    work_on(&upkeep.pool, 2);
    let status = Status::of(&upkeep);
    assert!(matches!(
        (status.can_lose, status.next),
        (1, Some(Advice::MakeRoomForMetadata { .. }))
    ));
}

#[test]
fn a_full_pool_with_two_dead_disks_takes_replacements_of_the_same_size() {
    let (mut random, quietly) = (fastrand::Rng::with_seed(1), &mut |_| true);
    let machine = Machine::new(&[3 << 20; 6], &mut random);
    let upkeep = machine.mount(Access::ReadWrite).unwrap();
    let file = create(&upkeep.pool, b"file").unwrap();
    for index in 0..90 {
        upkeep.pool.write(file, index * 100_000, vec![1; 100_000].into()).unwrap();
    }
    upkeep.wait(quietly).unwrap();
    let dead = &machine.listed()[..2];
    dead.iter().for_each(|path| machine.disk(path).lock().is_mounted = false);
    for old in dead {
        upkeep.replace_backend(old, &machine.plug_in(3 << 20, &mut random), quietly).unwrap();
    }
    assert_eq!(truth::status(&upkeep).can_lose, 2);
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
        upkeep.pool.await_backends(Heal::Auto, || true);
        assert!(matches!(Status::of(&upkeep).next, Some(Advice::ChooseSide { .. })));
        drop(upkeep);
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

#[test]
fn a_dead_disk_and_a_full_one_are_replaced_by_way_of_the_only_remedy_that_is_offered() {
    for count in [3, 4] {
        let (mut random, quietly) = (fastrand::Rng::with_seed(1), &mut |_| true);
        let machine = Machine::new(&vec![3 << 20; count], &mut random);
        let upkeep = machine.mount(Access::ReadWrite).unwrap();
        let (model, paths) = (work_on(&upkeep.pool, 1), machine.listed());
        machine.disk(&paths[0]).lock().is_mounted = false;
        upkeep.wait(quietly).unwrap();
        machine.disk(&paths[1]).lock().foreign_bytes = 3 << 20;
        create(&upkeep.pool, b"late").unwrap();
        assert!(upkeep.pool.sync().is_err());
        let (full, alternatives) = (vec![paths[1].clone()], vec![Remedy::Force]);
        assert_eq!(Status::of(&upkeep).next, Some(Advice::MakeRoom { paths: full, alternatives }));
        upkeep.repair(quietly).unwrap();
        for old in &paths[..2] {
            upkeep.replace_backend(old, &machine.plug_in(3 << 20, &mut random), quietly).unwrap();
        }
        upkeep.repair(quietly).unwrap();
        assert_eq!(truth::status(&upkeep).health, Health::Healthy);
        upkeep.pool.remove(Ino::ROOT, b"late", false).unwrap();
        assert!(model.files().all(|(ino, it)| upkeep.pool.read(ino, 0, usize::MAX).unwrap() == it));
    }
}

#[test]
fn the_last_disk_of_a_mirror_is_called_full_and_not_missing() {
    let scene = Scene::new(2);
    let upkeep = Upkeep::new(scene.mount());
    work_on(&upkeep.pool, 1);
    scene.disks[0].disk.lock().is_mounted = false;
    scene.disks[1].disk.lock().foreign_bytes = 3 << 20;
    assert!(upkeep.repair(&mut |_| true).unwrap_err().to_string().contains("free space"));
    let status = Status::of(&upkeep);
    assert_eq!(status.backends[1].state, BackendState::Online);
    assert!(
        matches!(status.next, Some(Advice::MakeRoom { alternatives, .. }) if alternatives.is_empty())
    );
}

#[test]
fn a_pool_that_can_save_nothing_is_scrubbed_and_unmounted() {
    let scene = Scene::new(6);
    let upkeep = Upkeep::new(scene.mount());
    work_on(&upkeep.pool, 1);
    upkeep.wait(&mut |_| true).unwrap();
    scene.each_disk(|disk| disk.foreign_bytes = disk.total_bytes);
    assert!(upkeep.scrub(&mut |_| true).unwrap().stripes > 0);
    assert!(upkeep.pool.state().has_unsaved_changes());
    upkeep.pool.sync().and_then(|()| upkeep.close()).unwrap();
}
