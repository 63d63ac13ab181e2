//! Pools whose disks are full of metadata. No monitor runs here, so nothing depends on its timing.

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::scene::{MOUNT_STEPS, Scene, create};
use super::world::open;
use crate::backend::simulated::Disk;
use crate::config::Heal;
use crate::control::{Advice, Health, Status};
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::members::{Event, Members};
use crate::pool::{Access, Allocate, AttributeChanges, CLASS_XATTR, Goal, Pool, Rename, XattrMode};
use crate::upkeep::Upkeep;

const DISK_BYTES: u64 = 1 << 20;

fn name(index: u64, length: usize) -> Vec<u8> {
    format!("{index:0length$}").into()
}

/// Repeats a change until the pool refuses it, and returns how often it was made.
fn until_full<T>(mut change: impl FnMut(u64) -> Result<T>) -> u64 {
    let refusal = |index| change(index).err().map(|error| (index, error));
    let (count, error) = (0..200_000).find_map(refusal).expect("it is never refused");
    assert!(matches!(error, Error::NoSpace), "{error}");
    count
}

fn fill(pool: &Pool, name: &[u8]) {
    let file = create(pool, name).unwrap();
    until_full(|index| pool.write(file, index * 10_000, vec![1; 10_000].into()));
}

/// Lets another program take the rest of a disk.
fn leave_free(disk: &mut Disk, bytes: u64) {
    disk.foreign_bytes += disk.free_bytes().saturating_sub(bytes);
}

/// The health once upkeep is done, and how many backends can be lost.
fn settled(upkeep: &Upkeep) -> (Health, usize) {
    upkeep.settle(Heal::Auto, &mut |_| true).unwrap();
    let status = Status::of(upkeep);
    (status.health, status.can_lose)
}

fn names(pool: &Pool) -> Vec<Box<[u8]>> {
    let state = pool.state();
    let names = state.tree.entries(Ino::ROOT, 0).unwrap().map(|(_, name, _)| Box::from(name));
    Vec::from_iter(BTreeSet::from_iter(names))
}

/// Syncs, and ends the process without an unmount. Returns the names that must survive.
fn crash(pool: Pool) -> Vec<Box<[u8]>> {
    pool.sync().unwrap();
    names(&pool)
}

fn assert_can_be_emptied(scene: &Scene, expected: &[Box<[u8]>]) {
    let pool = scene.mount();
    assert!(pool.members.all().iter().all(|member| member.can_write()));
    assert!(names(&pool) == expected);
    expected.iter().for_each(|name| pool.unlink(Ino::ROOT, name).unwrap());
    let again = create(&pool, b"again").unwrap();
    pool.write(again, 0, vec![1; 100_000].into()).unwrap();
    pool.sync().unwrap();
}

#[test]
fn names_fill_a_pool_only_so_far_that_it_can_be_emptied() {
    for length in [6, 60, 255] {
        let scene = Scene::sized(&[DISK_BYTES; 3]);
        let pool = scene.mount();
        let count = until_full(|index| create(&pool, &name(index, length)));
        assert!(count * (length as u64 + 100) > DISK_BYTES / 5, "only {count} of {length} bytes");
        assert_can_be_emptied(&scene, &crash(pool));
    }
}

#[test]
fn every_change_that_grows_the_tree_is_refused_in_time() {
    type Growth = fn(&Pool, u64) -> Result<()>;
    /// The first file has data, and `index` names a file as long as there are any.
    fn file(index: u64) -> Ino {
        Ino(Ino::ROOT.0 + 1 + index)
    }
    let growths: [Growth; 5] = [
        |pool, index| {
            let (from, to) = (name(index, 6), name(index, 255));
            pool.rename((Ino::ROOT, &from), (Ino::ROOT, &to), Rename::Replace)
        },
        |pool, index| pool.link(file(0), Ino::ROOT, &name(index, 99)).map(drop),
        |pool, index| pool.set_xattr(file(index), b"user.a", &[7; 9000], XattrMode::Set, |_| true),
        |pool, index| {
            pool.set_xattr(file(index), CLASS_XATTR.as_bytes(), b"hot", XattrMode::Set, |_| true)
        },
        |pool, index| pool.allocate(file(0), 2 * index, 1, Allocate::PUNCH),
    ];
    for grow in growths {
        let scene = Scene::sized(&[DISK_BYTES; 3]);
        let pool = scene.mount();
        pool.write(create(&pool, &name(0, 6)).unwrap(), 0, vec![1; 100_000].into()).unwrap();
        let count = until_full(|index| create(&pool, &name(index + 1, 6)));
        (count - 100..count).for_each(|it| pool.unlink(Ino::ROOT, &name(it, 6)).unwrap());
        assert!(until_full(|index| grow(&pool, index)) > 0);
        assert_can_be_emptied(&scene, &crash(pool));
    }
}

#[test]
fn scattered_bytes_fill_a_pool_with_their_extents() {
    let scene = Scene::sized(&[DISK_BYTES; 3]);
    let pool = scene.mount();
    let file = create(&pool, b"sparse").unwrap();
    assert!(until_full(|index| pool.write(file, 2 * index, "x".into())) > 1000);
    assert_can_be_emptied(&scene, &crash(pool));
}

#[test]
fn a_full_pool_takes_changes_that_need_no_room_and_may_crash_after_any() {
    let scene = Scene::sized(&[DISK_BYTES; 3]);
    let pool = scene.mount();
    until_full(|index| create(&pool, &name(index, 200)));
    for uid in 0..20_000 {
        let changes = AttributeChanges { uid: Some(uid), ..Default::default() };
        pool.set_attributes(Ino::ROOT, changes).unwrap();
        if uid % 1000 == 0 {
            assert!(scene.copy().mount().members.can_commit(), "after {uid} changes");
        }
    }
    assert_can_be_emptied(&scene, &crash(pool));
}

#[test]
fn what_crashes_in_checkpoints_leave_behind_makes_way() {
    let full = Scene::sized(&[4 * DISK_BYTES; 3]);
    let pool = full.mount();
    until_full(|index| create(&pool, &name(index, 255)));
    let expected = crash(pool);
    // A disk that outlasts the others gets a label that they lack.
    for (steps, lead) in (0..MOUNT_STEPS).flat_map(|steps| [(steps, 0), (steps, 3)]) {
        let scene = full.copy();
        for leader in [0, 1, 0, 2] {
            scene.each_disk(|disk| disk.power = Some(steps));
            scene.disks[leader].disk.lock().power = Some(steps + lead);
            drop(scene.try_mount());
            scene.each_disk(|disk| disk.power = None);
            scene.each_disk(Disk::write_back);
        }
        assert_can_be_emptied(&scene, &expected);
    }
}

#[test]
fn a_full_disk_that_missed_deletions_catches_up_with_a_larger_tree() {
    let scene = Scene::sized(&[DISK_BYTES; 3]);
    let upkeep = Upkeep::new(scene.mount());
    let (pool, absent) = (&*upkeep.pool, &scene.disks[0].disk);
    fill(pool, b"large");
    absent.lock().is_mounted = false;
    pool.tend_backends(Heal::Auto);
    pool.unlink(Ino::ROOT, b"large").unwrap();
    until_full(|index| create(pool, &name(index, 255)));
    leave_free(&mut absent.lock(), 100_000);
    absent.lock().is_mounted = true;
    assert_eq!(settled(&upkeep), (Health::Healthy, 1));
}

#[test]
fn a_mirror_takes_no_more_names_than_its_smaller_half_can_hold() {
    let scene = Scene::sized(&[DISK_BYTES, 8 * DISK_BYTES]);
    let pool = scene.mount();
    until_full(|index| create(&pool, &name(index, 255)));
    let expected = crash(pool);
    scene.disks[1].disk.lock().replace(Default::default());
    assert!(names(&scene.mount()) == expected);
}

#[test]
fn a_disk_too_small_for_the_names_counts_as_lost_until_they_are_fewer() {
    let scene = Scene::sized(&[DISK_BYTES, 8 * DISK_BYTES, 8 * DISK_BYTES]);
    let upkeep = Upkeep::new(scene.mount());
    let pool = &*upkeep.pool;
    until_full(|index| create(pool, &name(index, 255)));
    assert_eq!(settled(&upkeep), (Health::Degraded, 0));
    assert!(scene.disks[0].disk.lock().free_bytes() > DISK_BYTES / 2, "journals fill it");
    let unmounted = scene.copy();
    let unmounted = open(&unmounted.config, &unmounted.disks, Access::ReadOnly).unwrap();
    assert_eq!(Status::of(&Upkeep::new(unmounted)).can_lose, 0);

    names(pool).iter().for_each(|name| pool.unlink(Ino::ROOT, name).unwrap());
    assert_eq!(settled(&upkeep), (Health::Healthy, 1));
}

#[test]
fn shards_leave_a_small_disk_as_the_tree_grows() {
    let scene = Scene::sized(&[2, 16, 16].map(|size| size * DISK_BYTES));
    let upkeep = Upkeep::new(scene.mount());
    let pool = &*upkeep.pool;
    for index in 0..3000 {
        let file = create(pool, &name(index, 60)).unwrap();
        pool.write(file, 0, vec![index as u8; 3000].into()).unwrap();
        if index % 100 == 99 {
            assert_eq!(settled(&upkeep), (Health::Healthy, 1), "after {index} files");
        }
    }
}

#[test]
fn healing_leaves_room_for_the_metadata() {
    let scene = Scene::sized(&[DISK_BYTES; 3]);
    let upkeep = Upkeep::new(scene.mount());
    fill(&upkeep.pool, b"large");
    until_full(|index| create(&upkeep.pool, &name(index, 255)));
    scene.disks[0].disk.lock().replace(Default::default());
    leave_free(&mut scene.disks[0].disk.lock(), DISK_BYTES / 2);
    assert_eq!(settled(&upkeep), (Health::Degraded, 0));
    assert!(Status::of(&upkeep).advice.unwrap().contains("too full"));
    let expected = names(&upkeep.pool);
    drop(upkeep);
    assert_can_be_emptied(&scene, &expected);
}

#[test]
fn names_do_not_take_the_room_of_bytes_that_were_accepted() {
    let scene = Scene::sized(&[8 * DISK_BYTES; 3]);
    let pool = scene.mount();
    let file = create(&pool, b"file").unwrap();
    scene.each_disk(|disk| leave_free(disk, DISK_BYTES));
    pool.tend_backends(Heal::Auto);
    pool.write(file, 0, vec![1; 200_000].into()).unwrap();
    until_full(|index| create(&pool, &name(index, 255)));
    assert_can_be_emptied(&scene, &crash(pool));
}

#[test]
fn deleted_space_is_there_at_once_even_if_a_reader_is_still_at_work() {
    let scene = Scene::sized(&[DISK_BYTES; 3]);
    let pool = scene.mount();
    let file = create(&pool, b"file").unwrap();
    fill(&pool, b"large");
    let pin = pool.state().pin();
    pool.unlink(Ino::ROOT, b"large").unwrap();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            std::thread::sleep(Duration::from_millis(100));
            drop(pin);
        });
        pool.allocate(file, 0, 500_000, Allocate::PLAIN).unwrap();
    });
}

#[test]
fn a_pool_full_of_names_renames_over_a_longer_one() {
    let scene = Scene::sized(&[DISK_BYTES; 3]);
    let pool = scene.mount();
    create(&pool, b"short").unwrap();
    until_full(|index| create(&pool, &name(index, 255)));
    pool.rename((Ino::ROOT, b"short"), (Ino::ROOT, &name(0, 255)), Rename::Replace).unwrap();
    assert_eq!(pool.state().find(Ino::ROOT, b"short").unwrap(), None);
}

#[test]
fn backends_that_fall_behind_while_leftovers_are_deleted_keep_their_journals() {
    let mut scene = Scene::sized(&[DISK_BYTES; 3]);
    let members = Arc::new(OnceLock::<Arc<Members>>::new());
    let doomed = Arc::clone(&members);
    // As when another thread's commit finds every disk full.
    scene.disks[0].interference = Some(Arc::new(move || {
        doomed
            .get()
            .inspect(|members| members.all().iter().for_each(|it| it.apply(Event::MissedCommit)));
    }));
    let pool = scene.mount();
    create(&pool, b"synced").unwrap();
    pool.sync().unwrap();
    let unfinished = pool.members.pool.qualify("meta/checkpoint-0-0000000000000000-0");
    scene.disks[0].disk.lock().objects.insert(unfinished, Arc::default());
    scene.each_disk(|disk| leave_free(disk, 0));
    pool.tend_backends(Heal::Auto);
    members.get_or_init(|| Arc::clone(&pool.members));
    assert!(pool.trim_journal_beyond(0).is_err());

    let later = scene.copy();
    later.each_disk(|disk| disk.foreign_bytes = 0);
    later.disks[0].disk.lock().replace(Default::default());
    assert!(names(&later.mount()) == names(&pool));
}

#[test]
fn a_disk_that_gains_nothing_from_losing_shards_keeps_most_of_them() {
    let scene = Scene::sized(&[16 * DISK_BYTES; 3]);
    let upkeep = Upkeep::new(scene.mount());
    let (pool, held) = (&*upkeep.pool, &scene.disks[0].disk);
    pool.write(create(pool, b"file").unwrap(), 0, vec![1; 8 << 20].into()).unwrap();
    settled(&upkeep);
    let shards = || held.lock().objects.keys().filter(|name| name.contains("shards")).count();
    let before = shards();
    for _ in 0..200 {
        leave_free(&mut held.lock(), 500_000);
        pool.tend_backends(Heal::Auto);
        upkeep.step(Heal::Auto);
    }
    assert!((before / 2..before).contains(&shards()), "{} of {before}", shards());
}

#[test]
fn an_allocation_that_cannot_fit_is_refused_without_compacting() {
    let scene = Scene::sized(&[8 * DISK_BYTES; 3]);
    let upkeep = Upkeep::new(scene.mount());
    let pool = &*upkeep.pool;
    let file = create(pool, b"file").unwrap();
    pool.write(file, 0, vec![1; 1 << 20].into()).unwrap();
    pool.sync().unwrap();
    pool.write(file, 1000, vec![2; 30_000].into()).unwrap();
    let refusal = pool.allocate(file, 0, 1 << 40, Allocate::PLAIN);
    assert!(matches!(refusal, Err(Error::NoSpace)) && upkeep.tally().compacted == 0);
}

#[test]
fn a_change_of_class_that_finds_no_room_is_reported_until_it_is_done() {
    let scene = Scene::sized(&[DISK_BYTES; 6]);
    let upkeep = Upkeep::new(scene.mount());
    let pool = &upkeep.pool;
    fill(pool, b"data");
    let file = pool.resolve("data".as_ref()).unwrap();
    pool.sync().unwrap();
    pool.set_xattr(file, CLASS_XATTR.as_bytes(), b"hot", XattrMode::Set, |_| true).unwrap();
    assert_eq!(settled(&upkeep), (Health::Healthy, 2));
    let status = Status::of(&upkeep);
    assert!(matches!(status.next, Some(Advice::MakeRoomToRegroup { paths }) if !paths.is_empty()));
    assert_eq!(status.background.no_room_to_regroup, status.background.to_regroup);

    scene.each_disk(|disk| disk.total_bytes *= 4);
    upkeep.repair(&mut |_| true).unwrap();
    let status = Status::of(&upkeep);
    assert_eq!((status.next, status.background.to_regroup), (None, 0));

    // Each stripe that cools makes room for the next.
    scene.each_disk(|disk| leave_free(disk, 305_000));
    pool.set_xattr(file, CLASS_XATTR.as_bytes(), b"cold", XattrMode::Set, |_| true).unwrap();
    upkeep.wait(&mut |_| true).unwrap();
    assert_eq!(upkeep.tally().to_regroup, 0);
}

#[test]
fn all_that_was_accepted_is_saved_after_losses_within_the_tolerance() {
    for (count, lost, class) in [(3, 1, "warm"), (5, 2, "cold"), (6, 2, "hot"), (6, 2, "warm")] {
        let scene = Scene::sized(&vec![2 * DISK_BYTES; count]);
        let pool = scene.mount();
        let file = create(&pool, b"file").unwrap();
        pool.set_xattr(file, CLASS_XATTR.as_bytes(), class.as_bytes(), XattrMode::Set, |_| true)
            .unwrap();
        let length = pool.store.capacity().available_bytes as usize / 2;
        pool.write(file, 0, vec![1; length].into()).unwrap();
        scene.disks[..lost].iter().for_each(|it| it.disk.lock().is_mounted = false);
        pool.tend_backends(Heal::Auto);
        assert!(pool.sync().is_ok(), "{lost} of {count} lost, {class}");
        drop(pool);
        assert!(scene.mount().read(file, 0, usize::MAX).unwrap() == vec![1; length]);
    }
}

#[test]
fn bytes_that_fit_in_a_narrow_stripe_keep_their_tolerance_however_full_the_pool() {
    let scene = Scene::new(6);
    let pool = scene.mount();
    scene.disks[..2].iter().for_each(|it| it.disk.lock().is_mounted = false);
    let file = create(&pool, b"file").unwrap();
    pool.write(file, 0, vec![1; 3000].into()).unwrap();
    pool.sync().unwrap();
    scene.each_disk(|disk| leave_free(disk, 300_000));
    pool.tend_backends(Heal::Auto);
    assert_eq!(pool.store.capacity().available_bytes, 0);
    pool.flush(Goal::Seal).unwrap();
    assert_eq!((pool.stripe_count(), pool.store.flaw_count()), (1, 0));
}
