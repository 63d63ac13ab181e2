//! Makes a pool as large as a real one without its bytes: the tree names full stripes, whose shards
//! are empty objects.

use std::sync::Arc;
use std::{env, fs};

use super::scene::create;
use crate::config::Config;
use crate::control::{Health, Status};
use crate::ids::{Ino, StripeId};
use crate::layout::{COLD, Geometry, Stripe};
use crate::meta::{Extent, Kind, Place, Record};
use crate::pool::{Access, Creation, NewNode, Pool};
use crate::upkeep::Upkeep;

/// About a gigabyte.
const STRIPES_PER_FILE: usize = 64;
const FILES_PER_STRIPE: usize = 256;

/// Adds stripes with these ids, from the start of the pool's epoch, which may seal no more.
pub fn add(pool: &Pool, ids: impl Iterator<Item = u64>) -> Vec<Arc<Stripe>> {
    let (layout, first_id) = (pool.store.layout(), pool.store.unused_id());
    let geometry = Geometry::fit(layout.shape, pool.store.capacity().stripe_bytes);
    let mut backends: Vec<_> = pool.members.all().iter().map(|member| member.id).collect();
    let mut random = fastrand::Rng::with_seed(first_id);
    let describe = |number| {
        random.shuffle(&mut backends);
        let identity = (StripeId(first_id + number), random.u64(..));
        let own = backends[..layout.shape.width()].to_vec();
        let classes = vec![layout.classes.get(COLD).name; layout.shape.k];
        Arc::new(Stripe::new(identity, layout.shape, geometry, own, &layout.classes, classes))
    };
    let stripes: Vec<_> = ids.map(describe).collect();
    for own in stripes.chunks(STRIPES_PER_FILE) {
        let ino = create(pool, format!("stand-in-{}", own[0].id.0).as_bytes()).unwrap();
        let length = geometry.data_bytes as u64;
        for (index, stripe) in (0..).zip(own) {
            let extent =
                Extent { offset: index * length, length, place: Place::Stripe(stripe.id, 0) };
            pool.emit(Record::Stripe(Arc::clone(stripe))).unwrap();
            pool.emit(Record::Map { ino, extent }).unwrap();
        }
    }
    pool.sync().unwrap();
    pool.trim_journal_beyond(0).unwrap();
    stripes
}

/// Shares out the last of the stripes among small files, a directory for each.
fn add_small_files(pool: &Pool, stripes: &[Arc<Stripe>], count: usize) {
    let stripes = &stripes[stripes.len() - count.div_ceil(FILES_PER_STRIPE)..];
    let make = |directory, name: String, kind| {
        let node = NewNode { kind, permissions: 0o755, umask: 0, uid: 1000, gid: 1000 };
        let ino = pool.create_node(directory, Some(name.as_bytes()), node).unwrap().ino;
        pool.forget(ino, 1);
        ino
    };
    for stripe in stripes {
        let directory = make(Ino::ROOT, format!("small-{}", stripe.id.0), Kind::Directory);
        let length = (stripe.geometry.data_bytes / FILES_PER_STRIPE) as u64;
        for index in 0..FILES_PER_STRIPE as u64 {
            let ino = make(directory, format!("IMG_20260101_{index:04}.jpg"), Kind::File);
            let place = Place::Stripe(stripe.id, (index * length) as u32);
            pool.emit(Record::Map { ino, extent: Extent { offset: 0, length, place } }).unwrap();
        }
        let large = pool.state().tree.uses_of(stripe.id)[0];
        let Extent { offset, length, .. } = large.extent;
        pool.emit(Record::Punch { ino: large.ino, offset, length }).unwrap();
    }
    pool.sync().and_then(|()| pool.trim_journal_beyond(0)).unwrap();
}

/// `UDLRCFS_STAND_INS=COUNT:DIRS_TOML` fills that pool instead of a throwaway one, for benchmarks.
/// `UDLRCFS_SMALL_STAND_INS=COUNT` is for its small files.
#[test]
fn a_pool_of_stand_ins_in_directories_is_verified_as_healthy() {
    let scratch = tempfile::tempdir().unwrap();
    fs::write(scratch.path().join("dirs.toml"), "backends = ['a', 'b', 'c']").unwrap();
    let small = format!("1000:{}/dirs.toml", scratch.path().display());
    let order = env::var("UDLRCFS_STAND_INS").unwrap_or(small);
    let (count, file) = order.split_once(':').unwrap();
    let config = Config::load(file.as_ref()).unwrap();
    let (pool, _) = Pool::open(config.clone(), Access::ReadWrite, Creation::IfUnused).unwrap();
    let stripes = add(&pool, 0..count.parse().unwrap());
    let small_files = env::var("UDLRCFS_SMALL_STAND_INS").map_or(1000, |it| it.parse().unwrap());
    add_small_files(&pool, &stripes, small_files);
    // A listing reads only the names, so hard links will do.
    let link_shards = |(index, backend): (usize, &crate::config::BackendConfig)| {
        for run in stripes.chunks(4096) {
            let shards = run.iter().flat_map(|stripe| stripe.shards());
            let own = shards.filter(|shard| usize::from(shard.backend.0) == index);
            let mut first = None;
            for path in own.map(|it| backend.path().unwrap().join(pool.store.object_name(it.id))) {
                let make = || match &first {
                    Some(first) => fs::hard_link(first, &path),
                    None => fs::write(&path, ""),
                };
                make()
                    .or_else(|_| fs::create_dir_all(path.parent().unwrap()).and_then(|()| make()))
                    .unwrap();
                first.get_or_insert(path);
            }
        }
    };
    crate::workers::for_each(config.backends.iter().enumerate(), 2, link_shards, drop);

    let status = Status::of(&Upkeep::new(pool));
    assert_eq!((status.health, status.is_verified), (Health::Healthy, true));
    assert!(status.stripes >= stripes.len() as u64);
}
