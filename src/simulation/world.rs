//! One life of a pool: operations, upkeep, faults, crashes, and the checks after each.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;

use super::machine::Machine;
use super::model::{MAX_WRITE_BYTES, Model};
use super::sharing::Mix;
use super::ssd::{self, Ssd};
use super::{faults, transforms};
use crate::backend::simulated::{Interference, Objects, Simulated};
use crate::config::{Config, Heal};
use crate::control::{CacheReport, Health, Status};
use crate::members::Feature;
use crate::pool::{Access, Goal, Pool};
use crate::upkeep::Upkeep;

const STEPS: usize = 250;
/// So small that stripes, journals and the disks themselves fill within one life.
const DISK_BYTES: u64 = 3 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    NeverSync(&'static str),
    FreeBeforeCommit,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub operations: u64,
    /// Operations in the midst of a write to a backend.
    pub interleaved: u64,
    pub faults: u64,
    pub recoveries: u64,
    /// Recoveries that rightly lost unsynced changes.
    pub rollbacks: u64,
    pub healed: u64,
    pub regrouped: u64,
    pub compacted: u64,
    pub cache_hit_bytes: u64,
}

/// The one who uses the pool. The disks call on it too, while the pool waits for them.
struct User {
    pool: Weak<Pool>,
    /// The tree after each operation since the last sync. A crash must leave one of them.
    states: Vec<Model>,
    mix: Mix,
    random: Rng,
    interleaved: u64,
    failure: Option<String>,
}

impl User {
    fn operate(&mut self, pool: &Pool, mix: Mix) -> Result<(), String> {
        let mut model = self.states[self.states.len() - 1].clone();
        model.operate_in(mix, pool, &mut self.random)?;
        self.states.push(model);
        Ok(())
    }
}

pub struct World<'a> {
    config: Config,
    disks: Vec<Simulated>,
    cache: Option<Caching>,
    pasts: Vec<Objects>,
    /// The disks that faults have struck since the last full heal.
    afflicted: BTreeSet<usize>,
    user: Arc<Mutex<User>>,
    random: Rng,
    bug: Option<Bug>,
    totals: &'a mut Totals,
}

/// Only mounts have it. The checks of the tolerance do without.
struct Caching {
    /// For its configuration.
    machine: Machine,
    disk: Simulated,
    ssd: Ssd,
}

impl Caching {
    fn new(seed: u64) -> Self {
        let machine = Machine::with_cache(&[0, 0], "", &mut Rng::with_seed(seed));
        let disk = Simulated::new(!seed, ssd::DISK_BYTES);
        Self { machine, ssd: Ssd::new(Arc::clone(&disk.disk), seed), disk }
    }
}

pub fn configuration(disks: usize, settings: &str) -> Config {
    let listed: Vec<_> = (0..disks).map(|index| index.to_string()).collect();
    let config =
        Config::parse(Path::new("/dirs.toml"), &format!("backends = {listed:?}\n{settings}"));
    transforms::with_key(
        Config { quiet_period: Duration::ZERO, ..config.unwrap() },
        transforms::KEY,
    )
}

pub fn open(config: &Config, disks: &[Simulated], access: Access) -> crate::error::Result<Pool> {
    let disks = Vec::from_iter(disks.iter().map(Simulated::again));
    Pool::open_over(config, move |index| Box::new(disks[index].again()), access)
}

fn work(upkeep: &Upkeep, steps: usize) {
    for _ in 0..steps {
        upkeep.step(Heal::Auto);
    }
}

fn interference(user: &Arc<Mutex<User>>) -> Interference {
    let user = Arc::clone(user);
    Arc::new(move || {
        // If the user is busy, this write is part of its own operation.
        if let Some(mut user) = user.try_lock()
            && let Some(pool) = user.pool.upgrade()
            && user.random.u8(0..24) == 0
            && pool.admits_at_once(MAX_WRITE_BYTES)
        {
            user.interleaved += 1;
            // The first snapshot or clone waits for the work that is under way.
            let is_marked =
                [Feature::SNAPSHOTS, Feature::CLONES].iter().all(|&it| pool.has_feature(it));
            let mix = if is_marked { user.mix } else { Mix::Plain };
            user.failure = user.operate(&pool, mix).err().or(user.failure.take());
            if user.random.bool() && pool.members.can_commit() {
                let _ = pool.flush(Goal::Relieve);
            }
        }
    })
}

impl<'a> World<'a> {
    pub fn live(seed: u64, bug: Option<Bug>, totals: &'a mut Totals) -> Result<(), String> {
        let mut random = Rng::with_seed(seed);
        let count = random.choice([2, 3, 4, 6, 6, 6, 8, 12, 18]).unwrap();
        let config = configuration(count, transforms::settings_for(seed));
        let mut disks: Vec<_> =
            (0..count).map(|_| Simulated::new(random.u64(..), DISK_BYTES)).collect();
        let states = vec![Model::of(&open(&config, &disks, Access::ReadWrite).unwrap()).unwrap()];
        let user = User {
            pool: Weak::new(),
            states,
            mix: Mix::of(seed),
            random: random.fork(),
            interleaved: 0,
            failure: None,
        };
        let user = Arc::new(Mutex::new(user));
        for disk in &mut disks {
            disk.interference = Some(interference(&user));
            disk.disk.lock().never_syncs =
                if let Some(Bug::NeverSync(word)) = bug { Some(word) } else { None };
        }
        let pasts = disks.iter().map(|it| it.disk.lock().objects.clone()).collect();
        let mut world = Self {
            config,
            disks,
            cache: (seed % 4 >= 2).then(|| Caching::new(seed)),
            pasts,
            afflicted: BTreeSet::new(),
            user,
            random,
            bug,
            totals,
        };
        world.run()?;
        world.totals.interleaved += world.user.lock().interleaved;
        Ok(())
    }

    fn run(&mut self) -> Result<(), String> {
        let mut upkeep = self.mount()?;
        for _ in 0..STEPS {
            self.step(&upkeep)?;
            self.cache.iter_mut().for_each(|it| it.ssd.step(&upkeep));
            self.user.lock().failure.take().map_or(Ok(()), Err)?;
            let is_dark = self.disks.iter().any(|it| it.disk.lock().power == Some(0));
            if is_dark || self.random.u8(0..100) == 0 {
                if !is_dark && self.random.bool() {
                    self.sync(|| upkeep.close().is_ok());
                }
                self.crash(upkeep);
                upkeep = self.mount()?;
            }
        }
        self.crash(upkeep);
        let upkeep = self.mount()?;
        self.heal_fully(&upkeep)?;
        self.cache.iter_mut().try_for_each(|it| it.ssd.check_recovery(&upkeep))
    }

    fn open_to_write(&self) -> crate::error::Result<Pool> {
        let Some(Caching { machine, disk, .. }) = &self.cache else {
            return open(&self.config, &self.disks, Access::ReadWrite);
        };
        let Config { cache, heat, .. } = machine.config();
        let disks = Vec::from_iter(self.disks.iter().chain([disk]).map(Simulated::again));
        open(&Config { cache, heat, ..self.config.clone() }, &disks, Access::ReadWrite)
    }

    fn step(&mut self, upkeep: &Upkeep) -> Result<(), String> {
        let pool = &*upkeep.pool;
        let is_powered = self.disks.iter().all(|it| it.disk.lock().power.is_none());
        match self.random.u8(0..100) {
            0..50 => {
                self.totals.operations += 1;
                let user = &mut *self.user.lock();
                user.operate(pool, user.mix)?;
            }
            50..58 => self.sync(|| pool.sync().is_ok()),
            58..61 => self.sync(|| pool.flush(Goal::Seal).is_ok()),
            61..63 => drop(pool.flush(Goal::Relieve)),
            // As far as another thread has come when the next commit begins.
            63 => drop(pool.queue_full_stripes()),
            64..66 => drop(pool.trim_journal_beyond(0)),
            66..72 => drop(pool.tend_backends(Heal::Auto)),
            72..86 => {
                upkeep.hurry();
                work(upkeep, self.random.usize(1..8));
            }
            86..90 => self.strike(),
            90..92 => {
                let index = self.random.usize(0..self.disks.len());
                self.pasts[index] = self.disks[index].disk.lock().objects.clone();
            }
            92..96 if is_powered => self.schedule_power_loss(),
            96..98 if is_powered => self.check_reads(pool, "a running pool")?,
            98 if is_powered => self.heal_fully(upkeep)?,
            _ => {}
        }
        if self.bug == Some(Bug::FreeBeforeCommit) {
            pool.collect_garbage_up_to(u64::MAX);
        }
        Ok(())
    }

    /// If `save` succeeds, no state from before the call may come back.
    fn sync(&self, save: impl FnOnce() -> bool) {
        let promised = self.user.lock().states.len() - 1;
        if save() {
            self.user.lock().states.drain(..promised);
        }
    }

    fn strike(&mut self) {
        let mut index = self.random.usize(0..self.disks.len());
        if self.afflicted.len() == self.config.layout.tolerate {
            index = *self.random.choice(&self.afflicted).unwrap();
        }
        self.afflicted.insert(index);
        self.totals.faults += 1;
        faults::strike(&mut self.disks[index].disk.lock(), &self.pasts[index], &mut self.random);
    }

    /// Disks work in parallel, so each gets a little further than another.
    fn schedule_power_loss(&mut self) {
        let steps = self.random.u32(0..25);
        for it in &self.disks {
            it.disk.lock().power = Some(steps + self.random.u32(0..5));
        }
    }

    /// The process ends. Mostly the machine does too, and sometimes again while recovering.
    fn crash(&mut self, upkeep: Arc<Upkeep>) {
        let tally = upkeep.tally();
        self.totals.healed += tally.healed;
        self.totals.regrouped += tally.regrouped;
        self.totals.compacted += tally.compacted;
        self.totals.cache_hit_bytes +=
            upkeep.pool.store.cache.as_ref().map_or(0, |it| CacheReport::of(it).hit_bytes);
        drop(upkeep);
        loop {
            let loses_cache = self.random.u8(0..4) > 0;
            for it in &self.disks {
                let mut disk = it.disk.lock();
                disk.power = None;
                if loses_cache {
                    disk.lose_power();
                }
            }
            (0..self.random.u8(0..5) / 2).for_each(|_| self.strike());
            if self.random.u8(0..4) > 0 {
                return;
            }
            self.schedule_power_loss();
            if let Ok(pool) = self.open_to_write() {
                let upkeep = Upkeep::new(pool);
                work(&upkeep, 20);
            }
        }
    }

    fn mount(&mut self) -> Result<Arc<Upkeep>, String> {
        // A mirror with an offline half is read-only, and rightly adopts nothing.
        if self.disks.len() == 2 {
            self.disks.iter().for_each(|it| faults::relent(&mut it.disk.lock()));
        }
        let pool = self.open_to_write().map_err(|e| format!("mount: {e}"))?;
        if !pool.members.can_commit() {
            return Err("no quorum within the tolerance".into());
        }
        let found = Model::of(&pool).map_err(|error| format!("after recovery: {error}"))?;
        let upkeep = Upkeep::new(pool);
        let mut user = self.user.lock();
        let position = user.states.iter().rposition(|state| *state == found);
        let position =
            position.ok_or("the recovered tree is none that existed since the last sync")?;
        self.totals.recoveries += 1;
        self.totals.rollbacks += u64::from(position + 1 < user.states.len());
        (user.states, user.pool) = (vec![found], Arc::downgrade(&upkeep.pool));
        drop(user);
        self.check_remaining_tolerance()?;
        Ok(upkeep)
    }

    fn check_reads(&self, pool: &Pool, what: &str) -> Result<(), String> {
        let found = Model::of(pool).map_err(|error| format!("{what}: {error}"))?;
        (self.user.lock().states.last() == Some(&found))
            .then_some(())
            .ok_or(format!("{what} has another tree"))
    }

    /// A copy of the pool must read the same with all afflicted disks wiped, and more up to the tolerance.
    fn check_remaining_tolerance(&mut self) -> Result<(), String> {
        let mut wiped = self.afflicted.clone();
        while wiped.len() < self.config.layout.tolerate {
            wiped.insert(self.random.usize(0..self.disks.len()));
        }
        let copies: Vec<_> =
            self.disks.iter().map(|it| Simulated::holding(it.disk.lock().clone())).collect();
        wiped.iter().for_each(|&index| copies[index].disk.lock().replace(Objects::new()));
        let what = format!("a copy without {wiped:?}");
        self.check_reads(
            &open(&self.config, &copies, Access::ReadOnly).map_err(|e| format!("{what}: {e}"))?,
            &what,
        )
    }

    fn heal_fully(&mut self, upkeep: &Upkeep) -> Result<(), String> {
        let (user, pool) = (Arc::clone(&self.user), &*upkeep.pool);
        self.disks.iter().for_each(|it| faults::relent(&mut it.disk.lock()));
        let idle_user = user.lock();
        upkeep.scrub(&mut |_| true).map_err(|error| format!("scrub: {error}"))?;
        let status = Status::of(upkeep);
        if status.health != Health::Healthy {
            return Err(format!("it has not healed: {status:?}"));
        }
        idle_user.states[idle_user.states.len() - 1].check_accounts(pool)?;
        let stripes = pool.state().tree.stripes.descriptions();
        for (index, it) in self.disks.iter().enumerate() {
            let mut disk = it.disk.lock();
            disk.write_back();
            let own = stripes
                .iter()
                .flat_map(|it| it.shards())
                .filter(|it| usize::from(it.backend.0) == index);
            let expected: BTreeSet<_> = own.map(|shard| pool.store.object_name(shard.id)).collect();
            if !disk.objects.keys().filter(|name| name.contains("shards")).eq(&expected) {
                return Err(format!("backend {index} has orphans, or lacks shards"));
            }
        }
        drop(idle_user);
        self.sync(|| true);
        self.afflicted.clear();
        self.check_remaining_tolerance()
    }
}
