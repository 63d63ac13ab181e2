//! Sequences of faults that random lives reach rarely or never.

use std::sync::Arc;

use super::model::Model;
use super::scene::{MOUNT_STEPS, Scene, create, work_on};
use super::world::{configuration, open};
use crate::backend::simulated::{Disk, PAGE_BYTES};
use crate::config::Heal;
use crate::control::{Health, Status};
use crate::ids::Ino;
use crate::meta::{Record, Timestamp};
use crate::pool::{Access, AttributeChanges};
use crate::upkeep::Upkeep;

/// The steps in which a mount promises its epoch, and does nothing more.
const PROMISE_STEPS: u32 = 3;

/// The pool goes on without the first disk, and whatever that holds does not keep it from returning.
fn assert_rejoins(scene: &Scene, case: &str) {
    scene.disks[0].disk.lock().is_mounted = false;
    let model = work_on(&scene.mount(), 2);
    scene.disks[0].disk.lock().is_mounted = true;
    let pool = scene.try_mount().unwrap_or_else(|error| panic!("{case}: {error}"));
    assert!(Model::of(&pool).unwrap() == model, "{case}");
}

#[test]
fn a_remount_writes_nothing_while_read_only_and_loses_nothing_if_interrupted() {
    let quietly = &mut |_| true;
    for (steps, starts_read_only) in (0..MOUNT_STEPS).flat_map(|it| [(it, false), (it, true)]) {
        let scene = Scene::new(6);
        let mut upkeep = Upkeep::new(scene.mount());
        let model = work_on(&upkeep.pool, steps.into());
        if starts_read_only {
            drop(upkeep);
            upkeep = Upkeep::new(open(&scene.config, &scene.disks, Access::ReadOnly).unwrap());
        }
        upkeep.change_access(Access::ReadOnly).unwrap();
        scene.disks[5].disk.lock().replace(Default::default());
        let objects =
            || Vec::from_iter(scene.disks.iter().map(|it| it.disk.lock().objects.clone()));
        let before = objects();
        upkeep.wait(quietly).unwrap();
        upkeep.scrub(quietly).unwrap();
        assert!(create(&upkeep.pool, b"refused").is_err() && objects() == before);

        scene.interrupt(steps, || drop(upkeep.change_access(Access::ReadWrite)));
        assert!(Model::of(&scene.copy().mount()).unwrap() == model);
        upkeep.wait(quietly).unwrap();
        let model = work_on(&upkeep.pool, 99);
        upkeep.wait(quietly).unwrap();
        assert_eq!(Status::of(&upkeep).can_lose, 2);
        drop(upkeep);
        assert!(Model::of(&scene.mount()).unwrap() == model);
    }
}

#[test]
fn a_disk_that_outlives_the_others_during_a_mount_may_rot_afterwards() {
    for (disks, steps) in [2, 3, 6].into_iter().flat_map(|n| (0..MOUNT_STEPS).map(move |s| (n, s)))
    {
        let scene = Scene::new(disks);
        let model = work_on(&scene.mount(), 1);
        scene.interrupt_a_mount(steps);
        scene.each_disk(Disk::lose_power);
        for (name, bytes) in &mut scene.disks[0].disk.lock().objects {
            if name.contains("/meta/") {
                Arc::make_mut(bytes).fill(0);
            }
        }
        let pool = scene.mount();
        assert!(pool.members.can_commit(), "{disks} disks, {steps} steps");
        assert!(Model::of(&pool).unwrap() == model, "{disks} disks, {steps} steps");
    }
}

#[test]
fn a_writer_that_returns_after_another_began_to_mount_loses_no_commit() {
    let mut resumed = 0;
    for steps in 0..MOUNT_STEPS {
        let scene = Scene::new(3);
        let first = scene.mount();
        let mut model = work_on(&first, 1);
        scene.lose_reach(&first, steps);
        while first.tend_backends(Heal::Auto) {}
        if first.members.can_commit() {
            model = work_on(&first, 2);
            resumed += 1;
        }
        drop(first);
        assert!(Model::of(&scene.mount()).unwrap() == model, "{steps} steps");
    }
    assert!((1..MOUNT_STEPS).contains(&resumed), "{resumed}");
}

#[test]
fn a_writer_that_returns_with_unsaved_changes_may_crash_at_any_step() {
    for (others, own) in (0..MOUNT_STEPS).flat_map(|a| (0..MOUNT_STEPS).map(move |b| (a, b))) {
        let scene = Scene::new(3);
        let first = scene.mount();
        work_on(&first, 1);
        let changes = AttributeChanges { uid: Some(7), ..Default::default() };
        first.set_attributes(Ino::ROOT, changes).unwrap();
        scene.lose_reach(&first, others);
        scene.interrupt(own, || {
            first.tend_backends(Heal::Auto);
            drop(first);
        });

        assert_rejoins(&scene, &format!("{others} and {own} steps"));
    }
}

#[test]
fn a_returning_writer_may_fail_once_take_a_late_change_and_crash_in_its_second_try() {
    for (failed, own) in (0..MOUNT_STEPS).flat_map(|a| (0..MOUNT_STEPS).map(move |b| (a, b))) {
        let scene = Scene::new(3);
        let first = scene.mount();
        work_on(&first, 1);
        scene.lose_reach(&first, PROMISE_STEPS);
        scene.interrupt(failed, || _ = first.tend_backends(Heal::Auto));
        let late = Record::Touch { ino: Ino::ROOT, time: Timestamp::now(), modified: true };
        first.emit(late).unwrap();
        scene.interrupt(own, || {
            first.tend_backends(Heal::Auto);
            drop(first);
        });
        assert_rejoins(&scene, &format!("{failed} and {own} steps"));
    }
}

#[test]
fn a_removal_whose_checkpoint_failed_can_be_finished() {
    let scene = Scene::new(3);
    let pool = scene.mount();
    scene.each_disk(|disk| disk.foreign_bytes = disk.total_bytes);
    assert!(pool.dismiss(&pool.members.all()[2]).is_err() && pool.save_roster().is_err());
    scene.each_disk(|disk| disk.foreign_bytes = 0);
    pool.save_roster().unwrap();
    drop(pool);
    let config = configuration(2, "");
    assert_eq!(open(&config, &scene.disks, Access::ReadWrite).unwrap().members.all().len(), 2);
}

#[test]
fn a_checkpoint_deletes_only_what_is_older() {
    let scene = Scene::new(2);
    let pool = scene.mount();
    work_on(&pool, 1);
    let successors = pool.members.pool.qualify("meta/checkpoint-2-0000000000000000-0");
    scene.each_disk(|disk| drop(disk.objects.insert(successors.clone(), Arc::default())));
    pool.trim_journal_beyond(0).unwrap();
    let disk = scene.disks[0].disk.lock();
    let left: Vec<_> = disk.objects.keys().filter(|name| name.contains("/meta/")).collect();
    assert!(matches!(left[..], [own, other] if own.ends_with("-1") && *other == successors));
}

#[test]
fn a_copy_that_cannot_be_read_is_replaced_even_at_the_edge_of_the_quorum() {
    let scene = Scene::new(3);
    let pool = scene.mount();
    work_on(&pool, 1);
    scene.disks[2].disk.lock().is_mounted = false;
    pool.tend_backends(Heal::Auto);
    scene.disks[1].disk.lock().never_reads = Some("checkpoint");
    assert_eq!(pool.count_damaged_metadata().unwrap(), 1);
    pool.rewrite_metadata().unwrap();
    scene.disks[1].disk.lock().never_reads = None;
    assert_eq!(pool.count_damaged_metadata().unwrap(), 0);
}

#[test]
fn memory_may_run_out_at_any_call_and_no_backend_is_blamed() {
    let mut disturbed = 0;
    for calls in (0..150).flat_map(|first| [first..first + 1, first..u32::MAX]) {
        let scene = Scene::new(4);
        let upkeep = Upkeep::new(scene.mount());
        let (pool, mut random) = (&*upkeep.pool, fastrand::Rng::with_seed(2));
        let mut model = work_on(pool, 1);
        (0..40).for_each(|_| model.operate(pool, &mut random).unwrap());

        scene.each_disk(|disk| disk.shortage = calls.clone());
        let outcomes = [pool.sync(), Model::of(pool).map(drop), pool.trim_journal_beyond(0)];
        let scrubbed = upkeep.scrub(&mut |_| true);
        disturbed += u32::from(scrubbed.is_err() || outcomes.iter().any(Result::is_err));
        assert!(pool.members.all().iter().all(|it| it.is_attached()), "calls {calls:?}");

        let damaged_copies = scrubbed.map_or(0, |found| found.damaged_metadata_copies);
        assert_eq!(damaged_copies, 0, "calls {calls:?}");

        scene.each_disk(|disk| disk.shortage = 0..0);
        upkeep.settle(Heal::Auto, &mut |_| true).unwrap();
        let status = Status::of(&upkeep);
        assert_eq!((status.health, upkeep.tally().healed), (Health::Healthy, 0), "calls {calls:?}");
        drop(upkeep);
        assert!(Model::of(&scene.mount()).unwrap() == model, "calls {calls:?}");
    }
    assert!((40..300).contains(&disturbed), "{disturbed}");
}

/// The name and length of the one journal on a disk.
fn journal_on(scene: &Scene, index: usize) -> (String, usize) {
    let disk = scene.disks[index].disk.lock();
    let journal = disk.objects.iter().find(|(name, _)| name.contains("journal"));
    journal.map(|(name, bytes)| (name.clone(), bytes.len())).unwrap()
}

#[test]
fn a_bad_sector_at_the_end_of_a_journal_is_no_torn_tail() {
    for (bad_disks, opens) in [(1, true), (3, false)] {
        let scene = Scene::new(3);
        let model = work_on(&scene.mount(), 1);
        for index in 0..bad_disks {
            let (name, length) = journal_on(&scene, index);
            scene.disks[index].disk.lock().bad_pages.insert((name, (length - 1) / PAGE_BYTES));
        }
        let refusal = scene.try_mount().err().map(|error| error.to_string());
        assert_eq!(refusal.is_none(), opens, "{refusal:?}");
        assert!(refusal.is_none_or(|it| it.contains("could not be read")));
        scene.each_disk(|disk| disk.bad_pages.clear());
        assert!(Model::of(&scene.mount()).unwrap() == model);
    }
}

#[test]
fn a_forced_epoch_does_not_settle_journals_that_it_has_never_read() {
    let scene = Scene::new(3);
    let pool = scene.mount();
    scene.disks[2].disk.lock().is_mounted = false;
    pool.tend_backends(Heal::Auto);
    work_on(&pool, 1);
    drop(pool);
    scene.each_disk(|disk| disk.is_mounted = !disk.is_mounted);
    work_on(&open(&scene.config, &scene.disks, Access::Forced).unwrap(), 2);
    scene.each_disk(|disk| disk.is_mounted = true);
    scene.disks[..2].iter().for_each(|it| it.disk.lock().never_reads = Some("journal"));
    let refusal = open(&scene.config, &scene.disks, Access::Forced).err().unwrap().to_string();
    assert!(refusal.contains("could not be read"), "{refusal}");
}
