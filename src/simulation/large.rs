//! What must not grow with the pool, in calls, steps and bytes. Benchmarks have the times.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use object_store::memory::InMemory;

use super::scene::{Scene, create};
use super::stand_ins;
use super::world::configuration;
use crate::backend::Bucket;
use crate::backend::simulated::Objects;
use crate::config::Heal;
use crate::control::{BackendState, Health, Status};
use crate::ids::{BackendId, Ino, StripeId};
use crate::layout::{Shard, Stripe};
use crate::pool::{Access, CLASS_XATTR, Goal, Pool, XattrMode};
use crate::store::Flaw;
use crate::upkeep::Upkeep;

const DISK_BYTES: u64 = 1 << 30;

/// Six disks with a real file, and then stand-ins with these ids.
fn scene_with(ids: impl Iterator<Item = u64>) -> (Scene, Vec<Arc<Stripe>>) {
    let scene = Scene::sized(&[DISK_BYTES; 6]);
    let pool = scene.mount();
    pool.write(create(&pool, b"real").unwrap(), 0, vec![1; 100_000].into()).unwrap();
    pool.flush(Goal::Seal).unwrap();
    let stripes = stand_ins::add(&pool, ids);
    for shard in stripes.iter().flat_map(|stripe| stripe.shards()) {
        let mut disk = scene.disks[usize::from(shard.backend.0)].disk.lock();
        disk.objects.insert(pool.store.object_name(shard.id), Arc::default());
    }
    (scene, stripes)
}

/// Ids of one folder, as a pool gets after many mounts.
fn crowding_one_folder(count: u64) -> impl Iterator<Item = u64> {
    (0..count).map(|index| (index / 200) << 16 | (index % 200))
}

fn tag(pool: &Pool, file: Ino, class: &str) {
    pool.set_xattr(file, CLASS_XATTR.as_bytes(), class.as_bytes(), XattrMode::Set, |_| true)
        .unwrap();
}

fn listed_shards(scene: &Scene) -> u64 {
    scene.disks[0].disk.lock().listed_shards.load(Ordering::Relaxed)
}

fn delete(scene: &Scene, pool: &Pool, shard: Shard) {
    let mut disk = scene.disks[usize::from(shard.backend.0)].disk.lock();
    disk.objects.remove(&pool.store.object_name(shard.id)).unwrap();
}

#[test]
fn mounting_reading_syncing_status_and_unmounting_take_the_same_calls_at_any_size() {
    let calls = [6, 10_000].map(|count| {
        let (scene, _) = scene_with(0..count);
        scene.each_disk(|disk| disk.calls = 0);
        let upkeep = Upkeep::new(scene.mount());
        let pool = &*upkeep.pool;
        let file = pool.resolve("real".as_ref()).unwrap();
        assert_eq!(pool.read(file, 0, 3).unwrap(), [1; 3][..]);
        pool.write(file, 0, vec![2; 3].into()).and_then(|()| pool.sync()).unwrap();
        let status = Status::as_known(&upkeep);
        assert_eq!(
            (status.health, status.is_verified, status.can_lose),
            (Health::Healthy, false, 2)
        );
        assert_eq!(status.stripes, count + 1);
        // This is all that a report goes through.
        assert_eq!(upkeep.assessment().risk.margins().count(), 1);
        upkeep.close().unwrap();
        assert_eq!(listed_shards(&scene), 0);
        scene.disks.iter().map(|it| it.disk.lock().calls).sum::<u64>()
    });
    assert_eq!(calls[0], calls[1]);
}

#[test]
fn the_inventory_goes_a_page_at_a_time_and_only_what_it_finds_degrades_the_pool() {
    let (scene, stripes) = scene_with(crowding_one_folder(5500));
    let upkeep = Upkeep::new(scene.mount());
    let shard = stripes[5000].shards().next().unwrap();
    delete(&scene, &upkeep.pool, shard);
    let mut steps = 0;
    while let Status { is_verified: false, health, inventory, .. } = Status::as_known(&upkeep) {
        assert!(health == Health::Healthy && inventory.is_some_and(|it| it.done < it.total));
        let before = listed_shards(&scene);
        assert!(upkeep.step(Heal::Off));
        assert!(listed_shards(&scene) - before <= 1000);
        steps += 1;
    }
    let status = Status::as_known(&upkeep);
    assert_eq!((steps, status.health, status.damaged_stripes), (7, Health::Degraded, 1));
    assert_eq!(status.backends[usize::from(shard.backend.0)].absent_shards, 1);
}

#[test]
fn closing_during_the_inventory_leaves_no_folder_open() {
    let (scene, _) = scene_with(crowding_one_folder(2500));
    let upkeep = Upkeep::new(scene.mount());
    let open_scans = || Arc::strong_count(&scene.disks[0].disk.lock().listed_shards) - 1;
    (0..2).for_each(|_| assert!(upkeep.step(Heal::Off)));
    assert_eq!(open_scans(), 1);
    upkeep.close().unwrap();
    assert_eq!(open_scans(), 0);
}

#[test]
fn an_interrupted_wait_goes_on_with_the_inventory() {
    let (scene, _) = scene_with(crowding_one_folder(5500));
    let upkeep = Upkeep::new(scene.mount());
    let mut tasks = BTreeSet::new();
    let mut stop_at_inventory = |it: crate::upkeep::Progress| {
        tasks.insert(it.task.clone());
        it.task != "inventory"
    };
    assert!((0..10).any(|_| upkeep.settle(Heal::Off, &mut stop_at_inventory).is_ok()));
    assert!(tasks.contains("inventory") && Status::as_known(&upkeep).is_verified);
    assert_eq!(listed_shards(&scene), 5501);
}

#[test]
fn shards_that_are_written_during_a_listing_are_neither_missed_nor_swept() {
    let (scene, _) = scene_with(crowding_one_folder(3000));
    let upkeep = Upkeep::new(scene.mount());
    let pool = &*upkeep.pool;
    let real = pool.stripes_from(StripeId::FIRST).next().unwrap().0;
    delete(&scene, pool, real.shards().next().unwrap());
    (0..2).for_each(|_| assert!(upkeep.step(Heal::Auto)));
    // One is healed, and others are sealed, after the listing has passed their place.
    let file = pool.resolve("real".as_ref()).unwrap();
    pool.read(file, 0, 1).unwrap();
    pool.write(file, 100_000, vec![3; 100_000].into())
        .and_then(|()| pool.flush(Goal::Seal))
        .unwrap();
    while upkeep.step(Heal::Auto) {}
    let status = Status::as_known(&upkeep);
    assert_eq!(
        (status.health, status.is_verified, status.background.healed),
        (Health::Healthy, true, 1)
    );
    assert_eq!(pool.read(file, 199_999, 9).unwrap(), [3][..]);
    assert_eq!(pool.store.flaw_count(), 0);
}

#[test]
fn a_deleted_folder_is_noticed_before_any_other_is_listed() {
    let (scene, _) = scene_with(0..5000);
    scene.disks[3].disk.lock().objects.retain(|name, _| !name.contains("/shards/0f/"));
    let upkeep = Upkeep::new(scene.mount());
    upkeep.step(Heal::Off);
    let status = Status::as_known(&upkeep);
    assert_eq!((status.health, status.backends[3].absent_shards), (Health::Degraded, 256));
    assert_eq!((status.is_verified, listed_shards(&scene)), (false, 0));
}

#[test]
fn healing_starts_with_the_first_step_and_the_pool_is_never_called_healthy_meanwhile() {
    let (scene, _) = scene_with(0..30_000);
    let upkeep = Upkeep::new(scene.mount());
    scene.disks[2].disk.lock().replace(Objects::new());
    while upkeep.pool.tend_backends(Heal::Auto) {}
    let status = Status::as_known(&upkeep);
    assert_eq!((status.backends[2].state, status.can_lose), (BackendState::Rebuilding, 1));
    upkeep.step(Heal::Auto);
    assert_eq!(upkeep.tally().healed, 1);
    assert!(upkeep.pool.store.flaw_count() < 10_000);
}

#[test]
fn only_reading_on_through_the_small_files_of_a_directory_fetches_their_neighbours() {
    let scene = Scene::sized(&[DISK_BYTES; 3]);
    let pool = scene.mount();
    let files = many_files(&pool, 3);
    for (&file, bytes) in files.iter().zip([1000, 1000, 1 << 20]) {
        pool.write(file, 0, vec![1; bytes].into()).unwrap();
    }
    pool.flush(Goal::Seal).unwrap();
    let prefetches_after = |index: usize| {
        assert_eq!(pool.read(files[index], 0, 1).unwrap(), [1][..]);
        scene.disks.iter().map(|it| it.disk.lock().prefetches).sum::<u64>()
    };
    assert_eq!([0, 0, 2, 1, 2, 0].map(prefetches_after), [0, 0, 0, 1, 1, 2]);
}

#[test]
fn garbage_is_deleted_in_pieces() {
    let (scene, _) = scene_with(0..640);
    let pool = scene.mount();
    let names =
        Vec::from_iter(pool.state().tree.entries(Ino::ROOT, 0).unwrap().map(|it| it.1.to_vec()));
    names.iter().for_each(|name| pool.unlink(Ino::ROOT, name).unwrap());
    pool.sync().unwrap();
    assert_eq!(
        std::iter::from_fn(|| pool.collect_garbage().then_some(())).count(),
        641usize.div_ceil(32)
    );
}

#[test]
fn a_write_waits_for_the_room_that_an_earlier_mount_did_not_get_to_free() {
    let scene = Scene::new(3);
    let fill = |pool: &Pool| {
        let file = create(pool, b"file").unwrap();
        (0..).take_while(|at| pool.write(file, at * 10_000, vec![1; 10_000].into()).is_ok()).count()
    };
    let pool = scene.mount();
    let fitted = fill(&pool);
    pool.unlink(Ino::ROOT, b"file").and_then(|()| pool.sync()).unwrap();
    drop(pool);
    let again = fill(&Upkeep::new(scene.mount()).pool);
    assert!(again > fitted * 9 / 10, "{again} of {fitted}");
}

#[test]
fn a_tag_takes_effect_during_the_inventory() {
    let (scene, _) = scene_with(0..5000);
    let upkeep = Upkeep::new(scene.mount());
    tag(&upkeep.pool, upkeep.pool.resolve("real".as_ref()).unwrap(), "hot");
    (0..5).for_each(|_| assert!(upkeep.step(Heal::Auto)));
    assert_eq!((upkeep.tally().regrouped, Status::as_known(&upkeep).is_verified), (1, false));
}

#[test]
fn a_disk_that_is_unmounted_during_its_inventory_has_no_shard_called_absent() {
    let (scene, _) = scene_with(0..2000);
    let upkeep = Upkeep::new(scene.mount());
    (0..2).for_each(|_| assert!(upkeep.step(Heal::Off)));
    scene.disks[1].disk.lock().is_mounted = false;
    while upkeep.step(Heal::Off) {}
    assert_eq!(upkeep.pool.store.flaw_count(), 0);
    assert!(!upkeep.pool.members.all()[1].is_attached());
}

#[test]
fn the_inventory_finds_the_shards_and_the_orphans_in_buckets() {
    let config = configuration(2, "");
    let stores = [(); 2].map(|()| Arc::new(InMemory::new()));
    let open = || {
        let (stores, timeout) = (stores.clone(), config.io_timeout);
        let bucket =
            move |index: usize| Box::new(Bucket::in_store(stores[index].clone(), timeout)) as _;
        Upkeep::new(Pool::open_over(&config, bucket, Access::ReadWrite).unwrap())
    };
    let first = open();
    for name in [b"kept", b"gone"] {
        first.pool.write(create(&first.pool, name).unwrap(), 0, vec![1; 1 << 20].into()).unwrap();
        first.pool.flush(Goal::Seal).unwrap();
    }
    first.pool.unlink(Ino::ROOT, b"gone").and_then(|()| first.pool.sync()).unwrap();
    drop(first);
    let upkeep = open();
    upkeep.settle(Heal::Auto, &mut |_| true).unwrap();
    let status = Status::of(&upkeep);
    assert_eq!((status.health, status.background.healed), (Health::Healthy, 0));
    assert_eq!(((1 << 30) - status.backends[0].free_bytes) >> 20, 1);
}

/// What visiting every stripe finds: the damaged ones, the absent shards, and the least margin.
fn by_visiting(pool: &Pool) -> (u64, u64, usize) {
    let (mut damaged, mut absent, mut margin) = (0, 0, usize::MAX);
    for (stripe, _) in pool.stripes_from(StripeId::FIRST).filter(|it| it.1 > 0) {
        let flaw = |shard| pool.store.flaw(shard);
        let bad = stripe.shards().filter(|&it| !pool.store.is_present(it) || flaw(it).is_some());
        let bad: BTreeSet<BackendId> = bad.map(|shard| shard.backend).collect();
        damaged += u64::from(!bad.is_empty());
        absent += stripe.shards().filter(|&it| flaw(it) == Some(Flaw::Absent)).count() as u64;
        margin = margin.min(stripe.shape.tolerance().saturating_sub(bad.len()));
    }
    (damaged, absent, margin)
}

#[test]
fn running_totals_agree_with_a_visit_to_every_stripe() {
    for (seed, disks) in [(1, 3), (2, 6), (3, 12), (4, 20)] {
        let (scene, mut random) =
            (Scene::sized(&vec![DISK_BYTES; disks]), fastrand::Rng::with_seed(seed));
        let upkeep = Upkeep::new(scene.mount());
        let pool = &*upkeep.pool;
        let stripes = stand_ins::add(pool, 0..640);
        for round in 0..200 {
            let shards = Vec::from_iter(random.choice(&stripes).unwrap().shards());
            let shard = random.choice(shards).unwrap();
            match random.u8(0..20) {
                0 => {
                    scene.disks[0].disk.lock().is_mounted = random.bool();
                    while pool.tend_backends(Heal::Auto) {}
                    pool.members.all()[0].skip_inventory();
                }
                1 => {
                    _ = pool
                        .unlink(
                            Ino::ROOT,
                            format!("stand-in-{}", stripes[round / 20 * 64].id.0).as_bytes(),
                        )
                        .and_then(|()| pool.sync())
                }
                2..6 => {
                    let all = stripes.iter().flat_map(|stripe| stripe.shards());
                    let flawed =
                        all.filter(|&it| pool.store.flaw(it).is_some()).nth(random.usize(0..5));
                    flawed.into_iter().for_each(|shard| pool.store.clear_flaw(shard));
                }
                6..10 => pool.store.note_flaw(shard, Flaw::Rotten),
                _ => pool.store.note_flaw(shard, Flaw::Absent),
            }
            let (status, (damaged, absent, margin)) =
                (Status::as_known(&upkeep), by_visiting(pool));
            let margin =
                margin.min(status.tolerate - usize::from(!pool.members.all()[0].is_in_step()));
            let found = status.backends.iter().map(|it| it.absent_shards).sum::<u64>();
            assert_eq!(
                (status.damaged_stripes, found, status.can_lose),
                (damaged, absent, margin),
                "{seed}, {round}"
            );
        }
    }
}

#[test]
fn unreadable_files_are_counted_in_steps_and_not_called_verified_before() {
    let (scene, _) = scene_with(0..64 * 300);
    let upkeep = Upkeep::new(scene.mount());
    while upkeep.step(Heal::Off) {}
    for (is_mounted, expected) in
        [(false, (Health::DataUnreadable, 301)), (true, (Health::Healthy, 0))]
    {
        scene.disks[..3].iter().for_each(|it| it.disk.lock().is_mounted = is_mounted);
        while upkeep.pool.tend_backends(Heal::Off) {}
        let first = Status::as_known(&upkeep);
        assert!(!first.is_verified && (100..200).contains(&first.unreadable_files));
        while upkeep.step(Heal::Off) {}
        let last = Status::as_known(&upkeep);
        assert_eq!((last.is_verified, (last.health, last.unreadable_files)), (true, expected));
    }
}

fn many_files(pool: &Pool, count: usize) -> Vec<Ino> {
    (0..count).map(|index| create(pool, index.to_string().as_bytes()).unwrap()).collect()
}

#[test]
fn after_a_backup_only_the_hottest_files_have_their_heat_saved() {
    let scene = Scene::sized(&[DISK_BYTES; 2]);
    let pool = scene.mount();
    let files = many_files(&pool, 20_000);
    (0..3).for_each(|_| pool.note_open(files[0]));
    (0..20).for_each(|_| files[1..=100].iter().for_each(|&file| pool.note_open(file)));
    files.iter().for_each(|&file| pool.note_open(file));
    pool.close(|| Ok(())).unwrap();
    let pool = scene.mount();
    let saved = &pool.state().tree.heat;
    assert_eq!(
        (saved.len(), saved[&files[0]].uses.round(), saved[&files[100]].uses.round()),
        (100 + 4096, 4.0, 21.0)
    );
}

#[test]
fn one_more_hot_file_is_promoted_without_a_look_at_the_others() {
    let scene = Scene::sized(&[DISK_BYTES; 2]);
    let mut config = scene.config.clone();
    config.heat.half_life = std::time::Duration::from_secs(3600);
    let upkeep = Upkeep::new(Scene { config, ..scene }.mount());
    let pool = &*upkeep.pool;
    let files = many_files(pool, 3000);
    (0..20).for_each(|_| files[1..].iter().for_each(|&file| pool.note_open(file)));
    while upkeep.step(Heal::Off) {}
    assert!(files[1..].iter().all(|&file| pool.state().level_of(file) == 2));

    // Any look at this one would demote it.
    tag(pool, files[1], "cold");
    (0..20).for_each(|_| pool.note_open(files[0]));
    let levels = || [files[0], files[1]].map(|file| pool.state().level_of(file));
    while levels()[0] == 0 {
        upkeep.step(Heal::Off);
        std::thread::sleep(std::time::Duration::from_millis(50));
    }
    assert_eq!(levels(), [2, 2]);
    upkeep.settle(Heal::Off, &mut |_| true).unwrap();
    assert_eq!(levels(), [2, 0]);
}
