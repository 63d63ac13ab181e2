//! Snapshots, clones and clean mounts, step by step.

use std::sync::Arc;

use parking_lot::Mutex;

use super::model::Model;
use super::scene::{MOUNT_STEPS, Scene, copy, create, work_on};
use crate::config::{Heal, MAX_SNAPSHOTS, Period};
use crate::error::Error;
use crate::ids::Ino;
use crate::layout::{COLD, HOT};
use crate::members::Feature;
use crate::meta::{Kind, Timestamp};
use crate::pool::{
    Allocate, AttributeChanges, CLASS_XATTR, CopyRange, Goal, NewNode, PageCache, Pool, Rename,
    Sequence, XattrMode, utc_text,
};
use crate::upkeep::Upkeep;

const MIB: usize = 1 << 20;
const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;
/// Monday, 2026-01-05.
const MONDAY: i64 = 1_767_571_200;
const FILE: NewNode = NewNode { kind: Kind::File, permissions: 0o644, umask: 0, uid: 0, gid: 0 };

fn roomy() -> Scene {
    Scene::sized(&[256 << 20; 6])
}

fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn file_of(pool: &Pool, name: &str, bytes: &[u8]) -> Ino {
    let file = create(pool, name.as_bytes()).unwrap();
    pool.write(file, 0, bytes.to_vec().into()).unwrap();
    file
}

fn contents(pool: &Pool, path: &str) -> Vec<u8> {
    pool.read(pool.resolve(path.as_ref()).unwrap(), 0, usize::MAX).unwrap().into()
}

fn used_bytes(pool: &Pool) -> usize {
    pool.state().tree.stripes.live_bytes() as usize
}

fn settle(upkeep: &Upkeep) {
    upkeep.wait(&mut |_| true).unwrap();
}

fn checkpoints(scene: &Scene) -> Vec<String> {
    let own = |it: &crate::backend::simulated::Simulated| {
        Vec::from_iter(
            it.disk.lock().objects.keys().filter(|it| it.contains("checkpoint")).cloned(),
        )
    };
    scene.disks.iter().flat_map(own).collect()
}

/// With its files, and unmounted cleanly.
fn closed_scene() -> (Scene, Model) {
    let scene = Scene::new(6);
    let pool = scene.mount();
    let model = work_on(&pool, 1);
    pool.close(|| Ok(())).unwrap();
    (scene, model)
}

#[test]
fn nothing_in_a_snapshot_can_be_changed() {
    let pool = roomy().mount();
    let live = file_of(&pool, "file", b"bytes");
    let root = Ino::ROOT.within(pool.create_snapshot(Some("s")).unwrap().id);
    let (file, before) = (live.within(root.snapshot()), Model::of(&pool).unwrap());
    let (zeroes, snapshots) = (Allocate::PUNCH, &b".snapshots"[..]);
    let outcomes = [
        pool.write(file, 0, "x".into()),
        pool.allocate(file, 0, 1, zeroes),
        pool.set_attributes(file, AttributeChanges::default()).map(drop),
        pool.set_attributes(Ino::SNAPSHOTS, AttributeChanges::default()).map(drop),
        pool.set_xattr(file, b"user.a", b"", XattrMode::Set, |_| true),
        pool.remove_xattr(file, b"user.a"),
        copy(&pool, (live, 0), (file, 0), 1).map(drop),
        pool.create_node(root, Some(b"new"), FILE).map(drop),
        pool.create_node(Ino::SNAPSHOTS, Some(b"new"), FILE).map(drop),
        pool.link(file, Ino::ROOT, b"new").map(drop),
        pool.link(live, root, b"new").map(drop),
        pool.unlink(root, b"file"),
        pool.rmdir(Ino::SNAPSHOTS, b"s"),
        pool.rmdir(Ino::ROOT, snapshots),
        pool.rename((root, b"file"), (Ino::ROOT, b"a longer name"), Rename::Replace),
        pool.rename((Ino::ROOT, b"file"), (root, b"a longer name"), Rename::Replace),
        pool.rename((Ino::ROOT, snapshots), (Ino::ROOT, b"a longer name"), Rename::Replace),
        pool.rename((Ino::ROOT, b"file"), (Ino::ROOT, snapshots), Rename::Exchange),
    ];
    for (index, outcome) in outcomes.into_iter().enumerate() {
        assert!(matches!(outcome, Err(Error::InSnapshot)), "{index}: {outcome:?}");
    }
    assert!(Model::of(&pool).unwrap() == before);

    pool.delete_snapshots(&["s".into()]).unwrap();
    pool.create_snapshot(Some("s")).unwrap();
    assert!(matches!(pool.read(file, 0, 1), Err(Error::Stale)));
}

#[test]
fn a_file_without_a_name_is_in_no_snapshot_of_that_time() {
    let upkeep = Upkeep::new(roomy().mount());
    let pool = &*upkeep.pool;
    let [deleted, unnamed] = [Some(&b"deleted"[..]), None].map(|name| {
        let file = pool.create_node(Ino::ROOT, name, FILE).unwrap().ino;
        pool.write(file, 0, noise(1, MIB).into()).map(|()| file).unwrap()
    });
    pool.create_snapshot(Some("named")).unwrap();
    pool.unlink(Ino::ROOT, b"deleted").unwrap();
    let later = pool.create_snapshot(Some("later")).unwrap().id;
    pool.write(deleted, 0, noise(2, 1000).into()).unwrap();
    pool.link(unnamed, Ino::ROOT, b"linked").unwrap();
    assert!([deleted, unnamed].iter().all(|it| pool.read(it.within(later), 0, 1).is_err()));
    pool.unlink(Ino::ROOT, b"linked").unwrap();
    [deleted, unnamed].into_iter().for_each(|it| _ = pool.forget(it, 2));
    settle(&upkeep);
    assert_eq!(
        (used_bytes(pool), contents(pool, ".snapshots/named/deleted")),
        (MIB, noise(1, MIB))
    );
    pool.delete_snapshots(&["named".into()]).unwrap();
    settle(&upkeep);
    assert_eq!(used_bytes(pool), 0);
}

#[test]
fn compaction_keeps_clones_and_snapshots_shared() {
    let scene = roomy();
    let upkeep = Upkeep::new(scene.mount());
    let pool = &*upkeep.pool;
    let mut bytes = noise(1, MIB);
    let original = file_of(pool, "original", &bytes);
    file_of(pool, "filler", &noise(2, 5 * MIB));
    let (clone, part) = (create(pool, b"clone").unwrap(), create(pool, b"part").unwrap());
    assert_eq!(copy(pool, (original, 0), (clone, 0), u64::MAX).unwrap(), MIB as u64);
    assert_eq!(copy(pool, (original, 777), (part, 5), 9999).unwrap(), 9999);
    pool.unlink(Ino::ROOT, b"filler").unwrap();
    pool.create_snapshot(Some("s")).unwrap();
    pool.unlink(Ino::ROOT, b"original").unwrap();
    pool.write(clone, 1000, noise(3, 100).into()).unwrap();
    settle(&upkeep);
    assert!(upkeep.tally().compacted > 0);
    upkeep.close().unwrap();

    let pool = &scene.mount();
    assert_eq!((used_bytes(pool), pool.state().tree.stripes.dead_bytes()), (MIB + 100, 0));
    assert!(
        ["original", "clone"]
            .iter()
            .all(|it| contents(pool, &format!(".snapshots/s/{it}")) == bytes)
    );
    assert_eq!(contents(pool, "part")[5..], bytes[777..][..9999]);
    bytes[1000..1100].copy_from_slice(&noise(3, 100));
    assert!(contents(pool, "clone") == bytes);
}

#[test]
fn a_clone_that_is_made_during_a_compaction_follows_it() {
    let mut scene = roomy();
    let racing = Arc::new(parking_lot::Mutex::new(None::<(Arc<Pool>, Ino, Ino)>));
    let taken = Arc::clone(&racing);
    scene.disks[0].interference = Some(Arc::new(move || {
        let race = taken.lock().take();
        race.inspect(|(pool, from, to)| _ = copy(pool, (*from, 0), (*to, 0), u64::MAX).unwrap());
    }));
    let upkeep = Upkeep::new(scene.mount());
    let pool = &upkeep.pool;
    let [original, _] =
        [("original", 1), ("filler", 5)].map(|it| file_of(pool, it.0, &noise(1, it.1 * MIB)));
    let [early, late] = [b"a", b"b"].map(|name| create(pool, name).unwrap());
    copy(pool, (original, 0), (early, 0), u64::MAX).unwrap();
    pool.unlink(Ino::ROOT, b"filler").and_then(|()| pool.sync()).unwrap();
    *racing.lock() = Some((Arc::clone(pool), original, late));
    while upkeep.step(Heal::Auto) {}
    assert_eq!((upkeep.tally().compacted > 0, used_bytes(pool)), (true, MIB));
    assert!(contents(pool, "b") == noise(1, MIB));
}

#[test]
fn shared_bytes_take_the_hottest_live_class_and_those_of_snapshots_are_cold() {
    let upkeep = Upkeep::new(roomy().mount());
    let pool = &*upkeep.pool;
    let class = || {
        settle(&upkeep);
        pool.state().tree.stripes.descriptions()[0].classes[0].to_string()
    };
    let (cold, hot) = (file_of(pool, "cold", &noise(1, MIB)), create(pool, b"hot").unwrap());
    pool.set_xattr(hot, CLASS_XATTR.as_bytes(), b"hot", XattrMode::Set, |_| true).unwrap();
    assert_eq!(class(), COLD);
    copy(pool, (cold, 0), (hot, 0), u64::MAX).unwrap();
    pool.create_snapshot(None).unwrap();
    assert_eq!(class(), HOT);
    pool.unlink(Ino::ROOT, b"hot").unwrap();
    assert_eq!(class(), COLD);
}

#[test]
fn a_full_pool_still_mounts_and_deletes_its_snapshots() {
    let scene = Scene::new(3);
    let upkeep = Upkeep::new(scene.mount());
    let pool = &*upkeep.pool;
    let names = (0..).map(|it| format!("{it:0200}"));
    let files =
        Vec::from_iter(names.map_while(|name| create(pool, name.as_bytes()).ok()).take(300));
    let fill = |pool: &Pool| {
        (0..)
            .take_while(|at| pool.write(files[0], at * 10_000, noise(1, 10_000).into()).is_ok())
            .count()
    };
    let fitted = fill(pool);
    // Each round copies every inode, although the live tree stays the same.
    let touch = |&file: &Ino| pool.set_attributes(file, AttributeChanges::default()).is_ok();
    let mut taken = Vec::new();
    while let Ok(snapshot) = pool.create_snapshot(None) {
        taken.push(snapshot.name.clone());
        files.iter().all(touch);
    }
    assert!(taken.len() > 1 && !files.iter().all(touch));
    pool.sync().unwrap();
    drop(upkeep);

    let upkeep = Upkeep::new(scene.mount());
    upkeep.pool.delete_snapshots(&taken).unwrap();
    let empty = AttributeChanges { size: Some(0), ..Default::default() };
    upkeep.pool.set_attributes(files[0], empty).unwrap();
    assert!(fill(&upkeep.pool) > fitted * 9 / 10);
}

#[test]
fn the_limit_is_refused_by_name_and_holds_over_a_remount() {
    let scene = roomy();
    let pool = scene.mount();
    for index in 0..MAX_SNAPSHOTS {
        pool.take_snapshot(Some(&index.to_string())).unwrap();
    }
    pool.close(|| Ok(())).unwrap();
    let pool = scene.mount();
    assert!(pool.create_snapshot(None).is_err_and(|it| it.to_string().contains("16384 snapshots")));
    assert_eq!(pool.list_snapshots().len(), MAX_SNAPSHOTS);
}

#[test]
fn a_hundred_snapshots_of_small_changes_add_little_to_the_checkpoint() {
    let scene = roomy();
    let pool = scene.mount();
    let files = Vec::from_iter((0..5000).map(|it| file_of(&pool, &it.to_string(), b"first")));
    let length = || {
        pool.flush(Goal::Seal).and_then(|()| pool.trim_journal_beyond(0)).unwrap();
        scene.disks[0]
            .disk
            .lock()
            .objects
            .iter()
            .find(|it| it.0.contains("checkpoint"))
            .unwrap()
            .1
            .len()
    };
    let (before, mut random) = (length(), fastrand::Rng::with_seed(1));
    for _ in 0..100 {
        pool.create_snapshot(None).unwrap();
        (0..5)
            .for_each(|_| pool.write(*random.choice(&files).unwrap(), 0, "later".into()).unwrap());
    }
    let after = length();
    assert!(after < before * 120 / 100, "{after} for {before}");
    assert!((after..2 * after).contains(&(pool.state().tree.checkpoint_bytes() as usize)));
}

#[test]
fn no_backend_takes_a_snapshot_before_its_label_has_the_flag() {
    for steps in 0..MOUNT_STEPS {
        let (scene, _) = closed_scene();
        let pool = scene.mount();
        scene.interrupt(steps, || drop(pool.create_snapshot(Some("a-long-name"))));
        drop(pool);
        for disk in &scene.disks {
            let objects = &disk.disk.lock().objects;
            let has_it = objects.values().any(|it| it.windows(11).any(|it| it == b"a-long-name"));
            assert!(!has_it || objects["label"][12] & 1 == 1, "{steps}");
        }
    }
    let (scene, _) = closed_scene();
    scene.disks[0].disk.lock().is_mounted = false;
    scene.mount().create_snapshot(None).unwrap();
    scene.disks[0].disk.lock().is_mounted = true;
    let pool = scene.mount();
    assert!(pool.members.all().iter().all(|it| it.has_feature(Feature::SNAPSHOTS)));
    assert!(!pool.members.uses(Feature::CLONES));
}

#[test]
fn a_clean_mount_writes_no_checkpoint_and_repeats_no_inode_number() {
    let (scene, model) = closed_scene();
    let (before, mut highest) = (checkpoints(&scene), Ino::ROOT);
    for _ in 0..4 {
        let pool = scene.mount();
        assert!(Model::of(&pool).unwrap() == model && pool.members.can_commit());
        let unsaved = create(&pool, b"unsaved").unwrap();
        assert!(unsaved.0 > std::mem::replace(&mut highest, unsaved).0 + 100_000);
        assert_eq!(checkpoints(&scene), before);
    }
    let model = work_on(&scene.mount(), 2);
    let pool = scene.mount();
    assert!(Model::of(&pool).unwrap() == model && checkpoints(&scene) != before);
    assert!(scene.disks.iter().all(|it| it.disk.lock().objects["label"][12] == 0));
}

#[test]
fn a_clean_mount_that_is_cut_short_loses_nothing() {
    for (first, second) in (0..6).flat_map(|first| (0..6).map(move |second| (first, second))) {
        let (scene, model) = closed_scene();
        scene.interrupt_a_mount(first);
        scene.interrupt_a_mount(second);
        assert!(Model::of(&scene.mount()).unwrap() == model);
    }
}

#[test]
fn a_clean_mount_mends_a_rotten_copy_of_the_checkpoint_wherever_it_is() {
    for index in 0..6 {
        let (scene, _) = closed_scene();
        let name = &checkpoints(&scene)[index];
        Arc::make_mut(scene.disks[index].disk.lock().objects.get_mut(name).unwrap())[30] ^= 1;
        assert_eq!(scene.mount().count_damaged_metadata().unwrap(), 0);
    }
}

#[test]
fn a_long_checkpoint_is_not_verified_or_left_until_each_copy_has_been_read_to_its_end() {
    let scene = roomy();
    let pool = scene.mount();
    for index in 0..200 {
        let file = create(&pool, index.to_string().as_bytes()).unwrap();
        pool.set_xattr(file, b"user.a", &[0; 60_000], XattrMode::Set, |_| true).unwrap();
    }
    pool.close(|| Ok(())).unwrap();
    let name = &checkpoints(&scene)[5];
    Arc::make_mut(scene.disks[5].disk.lock().objects.get_mut(name).unwrap()).pop();
    let upkeep = Upkeep::new(scene.mount());
    upkeep.pool.members.all().iter().for_each(|it| it.skip_inventory());
    assert!(!upkeep.has_taken_stock() && checkpoints(&scene)[5] == *name);
    upkeep.close().unwrap();
    assert!(checkpoints(&scene)[5] != *name);
}

#[test]
fn a_long_checkpoint_loads_from_copies_that_are_each_rotten_in_other_places() {
    let scene = roomy();
    let pool = scene.mount();
    let files =
        Vec::from_iter((0..300).map(|it| create(&pool, it.to_string().as_bytes()).unwrap()));
    for file in &files {
        pool.set_xattr(*file, b"user.a", &noise(file.0, 60_000), XattrMode::Set, |_| true).unwrap();
    }
    pool.close(|| Ok(())).unwrap();
    for (index, name) in checkpoints(&scene).iter().enumerate() {
        let mut disk = scene.disks[index].disk.lock();
        let bytes = Arc::make_mut(disk.objects.get_mut(name).unwrap());
        bytes.iter_mut().skip(3_500_000 + index * 700_000).step_by(5 * MIB).for_each(|it| *it ^= 1);
    }
    let pool = scene.mount();
    assert!(files.iter().all(|it| pool.xattr(*it, b"user.a").unwrap() == noise(it.0, 60_000)));
    assert_eq!(pool.count_damaged_metadata().unwrap(), 0);
}

#[test]
fn the_flags_come_back_if_the_labels_that_had_them_are_lost() {
    let scene = roomy();
    scene.mount().close(|| Ok(())).unwrap();
    let pool = scene.mount();
    let labels =
        Vec::from_iter(scene.disks.iter().map(|it| it.disk.lock().objects["label"].clone()));
    let file = file_of(&pool, "file", &noise(1, MIB));
    copy(&pool, (file, 0), (create(&pool, b"clone").unwrap(), 0), u64::MAX).unwrap();
    pool.create_snapshot(None).unwrap();
    drop(pool);
    for (it, label) in scene.disks.iter().zip(labels) {
        it.disk.lock().objects.insert("label".into(), label);
    }
    drop(scene.mount());
    assert!(scene.disks.iter().all(|it| it.disk.lock().objects["label"][12] == 3));
}

#[test]
fn a_snapshot_that_a_crash_undoes_never_gives_its_inode_numbers_to_another() {
    let (scene, _) = closed_scene();
    let mut ids = std::collections::BTreeSet::new();
    for count in [1, 1, 3, 9, 1, 4, 1] {
        let pool = scene.mount();
        assert!((0..count).all(|_| ids.insert(pool.take_snapshot(None).unwrap().id)));
    }
}

#[test]
fn a_copy_touches_no_page_that_has_other_bytes_and_a_short_one_ends_at_a_page() {
    let pool = roomy().mount();
    let (source, target) =
        (file_of(&pool, "source", &[1; 9000]), create(&pool, b"target").unwrap());
    (0..300).for_each(|at| pool.write(source, 20_000 + 30 * at, "x".into()).unwrap());
    let copied = |size, start, length| {
        pool.set_attributes(target, AttributeChanges { size: Some(size), ..Default::default() })
            .unwrap();
        let (from, to) = ((source, 0), (target, start));
        pool.copy_range(CopyRange { from, to, length, page_bytes: 4096 }).ok()
    };
    assert_eq!(
        [copied(0, 0, 5000), copied(5000, 0, 5000), copied(4096, 4100, 10)],
        [5000, 5000, 10].map(Some)
    );
    assert_eq!([copied(5001, 0, 5000), copied(0, 0, u64::MAX)], [4096, 6 * 4096].map(Some));
    assert_eq!([copied(1, 1, 5000), copied(5001, 4096, 904)], [None, None]);
}

/// A pool with a schedule, and a clock that a test sets.
struct Scheduled {
    scene: Scene,
    upkeep: Arc<Upkeep>,
}

impl Scheduled {
    fn keeping(keep: &[(Period, usize)]) -> Self {
        Self::on(roomy(), keep)
    }

    fn on(mut scene: Scene, keep: &[(Period, usize)]) -> Self {
        scene.config.snapshots.keep = keep.into();
        let upkeep = Upkeep::new(scene.mount());
        create(&upkeep.pool, b"file").unwrap();
        Self { scene, upkeep }
    }

    fn tick(&self, seconds: i64) {
        self.upkeep.follow_schedule(Timestamp { seconds, nanoseconds: 0 }).unwrap();
    }

    fn change_and_tick(&self, seconds: i64) {
        let pool = &self.upkeep.pool;
        pool.write(pool.resolve("file".as_ref()).unwrap(), 0, utc_text(seconds).into()).unwrap();
        self.tick(seconds);
    }

    fn remount(&mut self) {
        self.upkeep.close().unwrap();
        self.upkeep = Upkeep::new(self.scene.mount());
    }

    fn names(&self) -> Vec<String> {
        let short = |name: String| name.trim_start_matches("2026-").replace("-00-00Z", "");
        self.upkeep.pool.list_snapshots().into_iter().map(|it| short(it.name)).collect()
    }
}

#[test]
fn the_schedule_keeps_the_last_of_each_period_and_all_that_a_command_took() {
    let keep = [(Period::Hour, 2), (Period::Day, 3), (Period::Week, 3), (Period::Month, 3)];
    let it = Scheduled::keeping(&keep);
    it.upkeep.pool.create_snapshot(Some("by command")).unwrap();
    (0..=(70 * 24 + 5) * 2).for_each(|half| it.change_and_tick(MONDAY + half * HOUR / 2));
    let expected = [
        "by command",
        "01-31T23",
        "02-28T23",
        "03-08T23",
        "03-14T23",
        "03-15T23",
        "03-16T04",
        "03-16T05",
    ];
    assert_eq!(it.names(), expected);
    assert_eq!(
        contents(&it.upkeep.pool, ".snapshots/2026-02-28T23-00-00Z/file"),
        b"2026-02-28T23:00:00Z"
    );
}

#[test]
fn the_schedule_writes_nothing_to_a_pool_that_has_not_changed_even_after_a_remount() {
    let mut it = Scheduled::keeping(&[(Period::Hour, 5)]);
    it.change_and_tick(MONDAY);
    it.upkeep.scrub(&mut |_| true).unwrap();
    for day in 1..3 {
        it.remount();
        it.tick(MONDAY + day * DAY);
        assert!(!it.upkeep.pool.state().has_unsaved_changes());
    }
    it.change_and_tick(MONDAY + 1);
    it.remount();
    it.tick(MONDAY + 400 * DAY);
    assert_eq!(it.names(), ["01-05T00", "2027-02-09T00"]);
}

#[test]
fn a_wrong_clock_neither_stops_the_schedule_nor_empties_its_history() {
    let it = Scheduled::keeping(&[(Period::Day, 5)]);
    (0..5).for_each(|day| it.change_and_tick(MONDAY + day * DAY));
    for boot in 0..10 {
        for seconds in [boot, i64::MAX, MONDAY + 4 * DAY + HOUR * boot] {
            it.change_and_tick(seconds);
        }
    }
    let names = it.names();
    assert_eq!(
        (names.len(), &*names[0], &*names[1], &*names[4]),
        (5, "01-07T00", "01-08T00", "01-09T09")
    );
}

#[test]
fn a_pool_that_is_full_of_names_says_so_and_its_schedule_still_lets_old_snapshots_go() {
    for (count, expected) in [(1, "snapshots-fill"), (2, "snapshots-fill schedule")] {
        let it = Scheduled::on(Scene::new(3), &[(Period::Hour, count)]);
        it.change_and_tick(MONDAY);
        (0..).find(|number| create(&it.upkeep.pool, format!("{number:0200}").as_bytes()).is_err());
        let outcome =
            it.upkeep.follow_schedule(Timestamp { seconds: MONDAY + HOUR, nanoseconds: 0 });
        assert_eq!(it.names(), [if outcome.is_ok() { "01-05T01" } else { "01-05T00" }]);
        let warnings = crate::control::Status::of(&it.upkeep).warnings;
        assert_eq!(Vec::from_iter(warnings.iter().map(|it| &*it.kind)).join(" "), expected);
    }
}

#[test]
fn the_schedule_sees_changes_that_only_the_kernel_has() {
    /// Has one changed page of the file, or none.
    struct Kernel(Arc<Pool>, Mutex<Option<&'static str>>);

    impl PageCache for Kernel {
        fn write_back(&self) -> Result<(), Error> {
            let file = self.0.resolve("file".as_ref())?;
            let store = |page: &'static str| self.0.write_back(file, 0, page.into(), Sequence(1));
            self.1.lock().take().map(store).transpose().map(drop)
        }
    }

    let it = Scheduled::keeping(&[(Period::Hour, 9)]);
    let (pool, kernel) = (&it.upkeep.pool, Arc::new(Kernel(it.upkeep.pool.clone(), None.into())));
    pool.page_cache.set(Arc::<Kernel>::downgrade(&kernel)).unwrap();
    let first_bytes =
        |name| pool.read(pool.resolve(format!(".snapshots/2026-{name}-00Z/file").as_ref())?, 0, 3);
    it.change_and_tick(MONDAY);
    *kernel.1.lock() = Some("one");
    it.tick(MONDAY + HOUR);
    assert_eq!(first_bytes("01-05T01-00").unwrap(), "one");
    it.tick(MONDAY + 2 * HOUR);
    *kernel.1.lock() = Some("two");
    it.change_and_tick(MONDAY + 2 * HOUR + 60);
    assert_eq!(first_bytes("01-05T02-01").unwrap(), "two");
    assert_eq!(it.names().len(), 3);
}
