//! What the cache chooses, and what it does for repairs and must not do for scrubs.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use fastrand::Rng;

use super::machine::Machine;
use super::scene::create;
use super::{ssd, stand_ins};
use crate::backend::simulated::{Disk, Objects};
use crate::control::{Health, Inspection, Status};
use crate::ids::Ino;
use crate::layout::{BLOCK_BYTES, Stripe};
use crate::pool::{Access, CLASS_XATTR, Goal, Reading, XattrMode};
use crate::upkeep::Upkeep;

/// Four shards, of which the cache takes ten.
const STRIPE_BYTES: usize = 160 << 10;

struct Bench {
    machine: Machine,
    upkeep: Arc<Upkeep>,
    count: u64,
}

#[derive(Clone, Copy)]
struct File {
    ino: Ino,
    length: usize,
}

impl File {
    fn bytes(self) -> Vec<u8> {
        let mut bytes = vec![0; self.length];
        Rng::with_seed(self.ino.0).fill(&mut bytes);
        bytes
    }
}

impl Bench {
    fn new(settings: &str) -> Self {
        let machine = Machine::with_cache(&[6 << 20; 6], settings, &mut Rng::with_seed(1));
        let bench = Self { upkeep: machine.mount(Access::ReadWrite).unwrap(), machine, count: 0 };
        assert_eq!(bench.upkeep.pool.store.capacity().stripe_bytes, STRIPE_BYTES);
        bench.fill();
        bench
    }

    /// In stripes of its own.
    fn write(&mut self, stripes: usize) -> File {
        let pool = &self.upkeep.pool;
        self.count += 1;
        let ino = create(pool, self.count.to_string().as_bytes()).unwrap();
        let file = File { ino, length: stripes * STRIPE_BYTES };
        pool.write(ino, 0, file.bytes().into()).and_then(|()| pool.flush(Goal::Seal)).unwrap();
        self.fill();
        file
    }

    fn read(&self, file: File, times: usize) {
        for _ in 0..times {
            self.upkeep.pool.note_open(file.ino);
            assert!(self.upkeep.pool.read(file.ino, 0, file.length).unwrap() == file.bytes());
            self.fill();
        }
    }

    fn tag(&self, file: File, class: &str) {
        let (name, value) = (CLASS_XATTR.as_bytes(), class.as_bytes());
        self.upkeep.pool.set_xattr(file.ino, name, value, XattrMode::Set, |_| true).unwrap();
    }

    fn fill(&self) {
        while self.upkeep.fill_some() {}
    }

    fn wait(&self) {
        self.upkeep.wait(&mut |_| true).unwrap();
    }

    fn remount(&mut self, access: Access) {
        self.upkeep.close().unwrap();
        self.upkeep = self.machine.mount(access).unwrap();
    }

    fn cached_shards(&self, file: File) -> usize {
        let cached = Inspection::of(&self.upkeep, file.ino).unwrap().cached_bytes;
        cached.unwrap() as usize * 4 / STRIPE_BYTES
    }

    fn copies(&self) -> Objects {
        self.machine.disk(ssd::PATH).lock().objects.clone()
    }

    fn backend_read_bytes(&self) -> u64 {
        self.upkeep.pool.members.traffic.read_bytes.load(Ordering::Relaxed)
    }

    fn first_stripe(&self) -> Arc<Stripe> {
        self.upkeep.pool.state().tree.stripes.descriptions().remove(0)
    }

    /// Changes a shard of the first stripe on its backend, or else its copy.
    fn change(&self, number: usize, in_cache: bool, change: impl FnOnce(&mut Disk, &str)) {
        let (pool, shard) = (&self.upkeep.pool, self.first_stripe().shards().nth(number).unwrap());
        let path = if in_cache {
            ssd::PATH.into()
        } else {
            pool.members.get(shard.backend).unwrap().location()
        };
        change(&mut self.machine.disk(&path).lock(), &pool.store.object_name(shard.id));
    }

    fn rot(&self, number: usize, in_cache: bool, block: usize) {
        self.change(number, in_cache, |disk, name| {
            Arc::make_mut(disk.objects.get_mut(name).unwrap())[200 + block * (BLOCK_BYTES + 8)] ^=
                1;
        });
    }
}

#[test]
fn tags_come_first_and_then_heat_for_each_byte() {
    let mut bench = Bench::new("");
    let [large, small, tagged] = [3, 1, 1].map(|stripes| bench.write(stripes));
    let held = |bench: &Bench| [large, small, tagged].map(|file| bench.cached_shards(file));
    assert_eq!(held(&bench), [10, 0, 0]);
    bench.read(large, 12);
    bench.read(small, 10);
    assert_eq!(held(&bench), [6, 4, 0]);
    bench.tag(tagged, "hot");
    bench.fill();
    assert_eq!(held(&bench), [2, 4, 4]);
    bench.read(large, 100);
    assert_eq!(held(&bench), [6, 0, 4]);
    bench.tag(tagged, "auto");
    bench.fill();
    assert_eq!(held(&bench)[2], 0);
}

#[test]
fn passes_evict_nothing_and_copies_outlast_a_remount() {
    let mut bench = Bench::new("");
    let files = [3, 1, 1, 2, 1].map(|stripes| bench.write(stripes));
    let before = bench.copies();
    for _ in 0..2 {
        files.iter().for_each(|&file| bench.read(file, 1));
        bench.upkeep.scrub(&mut |_| true).unwrap();
        bench.wait();
        assert!(bench.copies() == before);
        bench.remount(Access::ReadWrite);
    }
    // Before the cache has even been opened.
    let read_bytes = bench.backend_read_bytes();
    bench.upkeep.pool.read(files[0].ino, 0, STRIPE_BYTES).unwrap();
    assert_eq!(bench.backend_read_bytes(), read_bytes);
}

#[test]
fn what_is_written_or_read_anyway_is_not_read_again() {
    let mut bench = Bench::new("");
    let read_bytes = bench.backend_read_bytes();
    let file = bench.write(2);
    assert_eq!((bench.cached_shards(file), bench.backend_read_bytes()), (8, read_bytes));
    bench.machine.disk(ssd::PATH).lock().replace(Objects::new());
    (0..4).for_each(|_| bench.fill());
    assert_eq!(bench.cached_shards(file), 0);
    bench.upkeep.pool.note_open(file.ino);
    for offset in (0..file.length - BLOCK_BYTES).step_by(BLOCK_BYTES) {
        bench.upkeep.pool.read(file.ino, offset as u64, BLOCK_BYTES).unwrap();
    }
    bench.fill();
    let stored_bytes = file.length / BLOCK_BYTES * (BLOCK_BYTES + 8);
    assert_eq!(bench.backend_read_bytes() - read_bytes, stored_bytes as u64);
    assert_eq!(bench.cached_shards(file), 8);
    bench.read(file, 1);
    assert_eq!(bench.backend_read_bytes() - read_bytes, stored_bytes as u64);
}

#[test]
fn a_few_short_reads_buy_no_shard_from_a_bucket() {
    let mut bench = Bench::new("");
    let [peeked, read, tagged] = [1, 1, 1].map(|stripes| bench.write(stripes));
    bench.machine.listed().iter().for_each(|it| bench.machine.disk(it).lock().is_remote = true);
    bench.machine.disk(ssd::PATH).lock().replace(Objects::new());
    (0..4).for_each(|_| bench.fill());
    let peek = |times| {
        for _ in 0..times {
            bench.upkeep.pool.note_open(peeked.ino);
            bench.upkeep.pool.read(peeked.ino, 0, 1).unwrap();
            bench.fill();
        }
    };
    let read_bytes = bench.backend_read_bytes();
    peek(20);
    assert_eq!(bench.backend_read_bytes() - read_bytes, 20 * (BLOCK_BYTES as u64 + 8));
    peek(50);
    assert!(bench.cached_shards(peeked) > 0);
    bench.read(read, 1);
    assert_eq!(bench.cached_shards(read), 4);
    bench.tag(tagged, "hot");
    bench.fill();
    assert_eq!(bench.cached_shards(tagged), 4);
}

#[test]
fn the_busy_parts_of_an_image_are_found() {
    let mut bench = Bench::new("");
    let (image, mut reading) = (bench.write(12), Reading::default());
    let (pool, busy) = (&bench.upkeep.pool, 8 * STRIPE_BYTES as u64);
    let (mut random, mut read_bytes) = (Rng::with_seed(2), 0);
    for turn in 0..400 {
        // Far enough apart not to pass for eight streams.
        let elsewhere = random.u64(10 * STRIPE_BYTES as u64..image.length as u64 - 1);
        for offset in [elsewhere, busy + random.u64(..32 << 10)] {
            pool.note_read(image.ino, &mut reading, offset, 1);
        }
        read_bytes = bench.backend_read_bytes();
        pool.read(image.ino, busy, 1).unwrap();
        (turn < 399).then(|| bench.fill());
    }
    assert_eq!(bench.backend_read_bytes(), read_bytes);
}

#[test]
fn copies_follow_their_bytes_and_go_with_them() {
    let mut bench = Bench::new("");
    let [kept, deleted] = [1, 1].map(|stripes| bench.write(stripes));
    bench.upkeep.pool.write(kept.ino, 0, kept.bytes().into()).unwrap();
    bench.upkeep.pool.unlink(Ino::ROOT, b"2").unwrap();
    assert_eq!(bench.cached_shards(deleted), 4);
    bench.read(kept, 1);
    bench.wait();
    assert_eq!((bench.cached_shards(kept), bench.copies().len()), (4, 5));
}

#[test]
fn healing_takes_copies_before_it_reads_a_backend() {
    let mut bench = Bench::new("");
    let file = bench.write(1);
    for number in [0, 4] {
        bench.change(number, false, |disk, name| drop(disk.objects.remove(name)));
        bench.upkeep.pool.store.note_flaw(
            bench.first_stripe().shards().nth(number).unwrap(),
            crate::store::Flaw::Absent,
        );
        let read_bytes = bench.backend_read_bytes();
        bench.upkeep.pool.store.heal(&bench.first_stripe()).unwrap();
        assert_eq!(bench.backend_read_bytes(), read_bytes);
    }
    assert_eq!(bench.upkeep.scrub(&mut |_| true).unwrap().mended_stripes, 0);
    bench.read(file, 1);
}

#[test]
fn scrubs_and_regrouping_look_at_the_backends() {
    let mut bench = Bench::new("heal = 'off'");
    let file = bench.write(1);
    bench.rot(1, false, 3);
    let cold = bench.first_stripe();
    bench.tag(file, "hot");
    bench.wait();
    assert_eq!(bench.first_stripe(), cold);
    assert_eq!(bench.upkeep.scrub(&mut |_| true).unwrap().unmended_stripes, 0);
    bench.rot(2, false, 3);
    assert_eq!(bench.upkeep.scrub(&mut |_| true).unwrap().mended_stripes, 1);
}

#[test]
fn what_is_left_of_rotten_copies_saves_a_stripe() {
    let mut bench = Bench::new("");
    let file = bench.write(1);
    for number in 0..4 {
        bench.rot(number, false, 0);
        bench.rot(number, true, 1 + number);
    }
    let (stripe, pool) = (bench.first_stripe(), &bench.upkeep.pool);
    assert!(pool.read(file.ino, 0, file.length).unwrap() == file.bytes());
    // They are kept for as long as they are needed.
    bench.fill();
    assert!(pool.store.is_past_tolerance(&stripe) && bench.copies().len() == 5);
    bench.wait();
    bench.machine.disk(ssd::PATH).lock().replace(Objects::new());
    assert_eq!(bench.upkeep.scrub(&mut |_| true).unwrap().mended_stripes, 0);
    bench.read(file, 1);
}

#[test]
fn a_repair_saves_the_cached_files_of_a_pool_that_has_lost_too_much() {
    let mut bench = Bench::new("");
    let [saved, _, lost] = [2, 1, 1].map(|stripes| bench.write(stripes));
    bench.wait();
    bench.upkeep.close().unwrap();
    let before = bench.copies();
    bench.machine.listed()[..4]
        .iter()
        .for_each(|it| bench.machine.disk(it).lock().replace(Objects::new()));
    bench.upkeep = bench.machine.mount(Access::ReadWrite).unwrap();
    bench.read(saved, 5);
    let status = Status::of(&bench.upkeep);
    assert_eq!((status.unreadable_files, status.can_lose), (3, 0));
    assert!(
        status.warnings.iter().any(|it| it.kind == "cache-may-save") && bench.copies() == before
    );
    bench.upkeep.repair(&mut |_| true).unwrap();
    bench.machine.disk(ssd::PATH).lock().replace(Objects::new());
    bench.read(saved, 1);
    assert!(bench.upkeep.pool.read(lost.ino, 0, lost.length).is_err());
    assert!(Status::of(&bench.upkeep).unreadable.iter().all(|it| it.path != "/1"));
}

#[test]
fn a_copy_of_a_shard_that_a_scrub_corrects_is_given_up_even_without_a_mount() {
    let mut bench = Bench::new("");
    let file = bench.write(1);
    bench.wait();
    let (stripe, cache) = (bench.first_stripe(), bench.upkeep.pool.store.cache.as_ref().unwrap());
    // As after a fault of memory: other bytes, under checksums that hold.
    assert!(cache.add(&stripe, stripe.data_shard(2), vec![7; stripe.geometry.shard_bytes].into()));
    let copies = bench.copies();
    bench.change(2, false, |disk, name| {
        drop(disk.objects.insert(name.into(), copies[name].clone()))
    });
    bench.upkeep.close().unwrap();
    bench.upkeep = bench.machine.open(Access::ReadWrite).unwrap();
    assert_eq!(bench.upkeep.scrub(&mut |_| true).unwrap().mended_stripes, 1);
    assert_eq!(Status::of(&bench.upkeep).health, Health::Healthy);
    bench.remount(Access::ReadWrite);
    bench.read(file, 2);
}

#[test]
fn shards_that_cannot_be_read_are_not_tried_again_and_again() {
    let machine = Machine::with_cache(&[3 << 20; 16], "data = 12", &mut Rng::with_seed(1));
    let mut bench = Bench { upkeep: machine.mount(Access::ReadWrite).unwrap(), machine, count: 0 };
    let file = bench.write(2);
    bench.machine.disk(ssd::PATH).lock().replace(Objects::new());
    (0..bench.first_stripe().shards().count()).for_each(|number| bench.rot(number, false, 0));
    bench.tag(file, "hot");
    for _ in 0..4 {
        assert!((0..1000).any(|_| !bench.upkeep.fill_some()));
    }
    let read_bytes = bench.backend_read_bytes();
    bench.fill();
    assert!(read_bytes > 0 && bench.backend_read_bytes() == read_bytes);
}

#[test]
fn more_tagged_shards_than_can_wait_do_not_keep_it_searching() {
    let machine = Machine::with_cache(&[128 << 20; 6], "", &mut Rng::with_seed(1));
    let bench = Bench { upkeep: machine.mount(Access::ReadWrite).unwrap(), machine, count: 0 };
    bench.tag(File { ino: Ino::ROOT, length: 0 }, "hot");
    // The cache has some room, but not for one of these.
    stand_ins::add(&bench.upkeep.pool, 0..17_000);
    assert!((0..3000).any(|_| !bench.upkeep.fill_some()) && !bench.upkeep.fill_some());
}
