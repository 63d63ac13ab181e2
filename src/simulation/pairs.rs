//! Pairs of faults that random lives reach rarely or never, and the way out of each.

use std::sync::Arc;
use std::time::Duration;

use super::machine::Machine;
use super::model::Model;
use super::scene::{Scene, create, work_on};
use super::truth;
use super::world::open;
use crate::backend::LABEL;
use crate::config::Heal;
use crate::control::{Advice, BackendState, Health, Remedy, Status};
use crate::ids::Ino;
use crate::layout::MAX_BACKENDS;
use crate::pool::{Access, AttributeChanges};
use crate::testing::CLOCK_LEAD;
use crate::upkeep::Upkeep;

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
    pool.unlink(Ino::ROOT, b"file").unwrap();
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
        let unmounted = machine.copy().open(Access::ReadOnly).unwrap();
        assert_eq!(Status::of(&unmounted).next, Some(Advice::MountDegraded));
        upkeep.repair(quietly).unwrap();
        for old in &paths[..2] {
            upkeep.replace_backend(old, &machine.plug_in(3 << 20, &mut random), quietly).unwrap();
        }
        upkeep.repair(quietly).unwrap();
        assert_eq!(truth::status(&upkeep).health, Health::Healthy);
        upkeep.pool.unlink(Ino::ROOT, b"late").unwrap();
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
    assert_eq!(upkeep.scrub(&mut |_| true).unwrap().damaged_metadata_copies, 0);
    upkeep.pool.prepare_to_close().and_then(|()| upkeep.close()).unwrap();
}

#[test]
fn the_last_whole_tree_is_not_unmounted() {
    for (rotten, has_stale_copy) in
        [("checkpoint", false), ("checkpoint", true), ("journal", false)]
    {
        let scene = Scene::new(3);
        let upkeep = Upkeep::new(scene.mount());
        upkeep.wait(&mut |_| true).unwrap();
        scene.disks[0].disk.lock().foreign_bytes = if has_stale_copy { 3 << 20 } else { 0 };
        let model = work_on(&upkeep.pool, 1);
        for mut disk in scene.disks[usize::from(has_stale_copy)..].iter().map(|it| it.disk.lock()) {
            let objects = disk.objects.iter_mut().filter(|(name, _)| name.contains(rotten));
            objects.for_each(|(_, bytes)| Arc::make_mut(bytes).fill(0));
            disk.foreign_bytes = disk.total_bytes;
        }
        for _ in 0..2 {
            assert!(upkeep.scrub(&mut |_| true).unwrap_err().to_string().contains("every copy"));
            assert!(upkeep.pool.prepare_to_close().is_err());
        }
        scene.each_disk(|disk| disk.foreign_bytes = 0);
        upkeep.pool.prepare_to_close().and_then(|()| upkeep.close()).unwrap();
        assert!(Model::of(&scene.mount()).unwrap() == model);
    }
}

#[test]
fn a_stripe_that_compaction_has_emptied_keeps_its_parity_until_the_commit() {
    let scene = Scene::new(6);
    let upkeep = Upkeep::new(scene.mount());
    let (pool, file) = (&*upkeep.pool, create(&upkeep.pool, b"file").unwrap());
    pool.write(file, 0, vec![1; 60_000].into()).unwrap();
    upkeep.wait(&mut |_| true).unwrap();
    pool.set_attributes(file, AttributeChanges { size: Some(10_000), ..Default::default() })
        .unwrap();
    pool.sync().unwrap();
    while upkeep.step(Heal::Auto) {}
    assert!(upkeep.tally().compacted == 1 && pool.state().has_unsaved_changes());
    scene.each_disk(|disk| disk.foreign_bytes = disk.total_bytes);
    assert!(pool.sync().is_err() && !pool.is_overdrawn());
    drop(upkeep);
    scene.disks[..2].iter().for_each(|it| it.disk.lock().is_mounted = false);
    assert_eq!(scene.mount().read(file, 0, usize::MAX).unwrap(), vec![1; 10_000]);
}

#[test]
fn the_tree_is_not_unmounted_once_its_only_whole_copy_has_gone() {
    let scene = Scene::new(3);
    let upkeep = Upkeep::new(scene.mount());
    let model = work_on(&upkeep.pool, 1);
    upkeep.wait(&mut |_| true).unwrap();
    for mut disk in scene.disks[..2].iter().map(|it| it.disk.lock()) {
        let objects = disk.objects.iter_mut().filter(|(name, _)| name.contains("checkpoint"));
        objects.for_each(|(_, bytes)| Arc::make_mut(bytes).fill(0));
    }
    scene.each_disk(|disk| disk.foreign_bytes = disk.total_bytes);
    let _ = upkeep.scrub(&mut |_| true);
    upkeep.pool.prepare_to_close().unwrap();
    scene.disks[2].disk.lock().is_mounted = false;
    upkeep.pool.tend_backends(Heal::Auto);
    assert!(upkeep.pool.prepare_to_close().unwrap_err().to_string().contains("every copy"));
    scene.each_disk(|disk| disk.foreign_bytes = 0);
    upkeep.pool.prepare_to_close().and_then(|()| upkeep.close()).unwrap();
    assert!(Model::of(&scene.mount()).unwrap() == model);
}

#[test]
fn a_disk_with_the_label_of_a_dead_one_keeps_its_own_shards() {
    let scene = Scene::new(3);
    let pool = scene.mount();
    let file = create(&pool, b"file").unwrap();
    pool.write(file, 0, vec![1; 500_000].into()).unwrap();
    pool.close(|| Ok(())).unwrap();
    let label = scene.disks[1].disk.lock().objects[LABEL].clone();
    scene.disks[0].disk.lock().objects.insert(LABEL.into(), label);
    let upkeep = Upkeep::new(scene.mount());
    scene.disks[1].disk.lock().is_mounted = false;
    (0..3).for_each(|_| _ = upkeep.pool.tend_backends(Heal::Auto));
    assert_eq!(truth::status(&upkeep).unreadable_files, 0);
    drop(upkeep);

    let upkeep = Upkeep::new(scene.mount());
    upkeep.wait(&mut |_| true).unwrap();
    let mut reasons = truth::status(&upkeep).backends.into_iter().filter_map(|it| it.reason);
    assert!(reasons.any(|reason| reason.contains("move the file `label`")));
    upkeep.close().unwrap();
    scene.disks[0].disk.lock().objects.remove(LABEL);
    assert_eq!(scene.mount().read(file, 0, usize::MAX).unwrap(), vec![1; 500_000]);
}

#[test]
fn no_replacement_is_advised_that_a_full_disk_would_stop() {
    let scene = Scene::new(3);
    let upkeep = Upkeep::new(scene.mount());
    work_on(&upkeep.pool, 1);
    scene.disks[0].disk.lock().is_mounted = false;
    upkeep.wait(&mut |_| true).unwrap();
    upkeep.mount_point.set("/mnt".into()).unwrap();
    assert!(matches!(truth::status(&upkeep).next, Some(Advice::Replace { .. })));
    scene.disks[1].disk.lock().foreign_bytes = 3 << 20;
    let paths = vec![scene.config.backends[1].location.clone()];
    assert_eq!(truth::status(&upkeep).next, Some(Advice::MakeRoom { paths, alternatives: vec![] }));
}
