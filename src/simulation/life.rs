//! One life of a pool with an administrator, in which faults come together and may go past the
//! tolerance. Reports must stay true, and their advice must lead out.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::machine::Machine;
use super::model::Model;
use super::sharing::Mix;
use super::ssd::{self, Ssd};
use super::{transforms, truth};
use crate::backend::simulated::{Disk, Objects};
use crate::config::Heal;
use crate::control::{BackendState, Remedy, Status};
use crate::error::Error;
use crate::ids::Ino;
use crate::pool::{Access, Goal};
use crate::testing::CLOCK_LEAD;
use crate::upkeep::{Scrubbed, Upkeep};

pub const STEPS: usize = 30;
pub const LARGE_DISK_BYTES: u64 = 2 << 20;
/// The least is full from the start, and the next soon.
pub const DISK_BYTES: [u64; 4] = [280 << 10, 450 << 10, 1 << 20, LARGE_DISK_BYTES];

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub faults: u64,
    pub outages: u64,
    pub commands: u64,
    pub mounts: u64,
    /// By `replace_after`, to the end.
    pub replacements: u64,
    /// Mounts that rightly refused to choose between two histories.
    pub refusals: u64,
    pub advice_followed: u64,
    /// To faults past the tolerance.
    pub files_lost: u64,
}

pub struct Life<'a> {
    pub machine: Machine,
    pub mounted: Option<Arc<Upkeep>>,
    /// The tree after each operation since the last sync.
    states: Vec<Model>,
    /// What each disk held earlier, or what a copy of it holds, by the disk's id.
    pub backups: BTreeMap<u64, Objects>,
    /// The disks that faults have struck since the pool was last healthy, and whether each was
    /// restored from its backup.
    pub struck: BTreeMap<u64, bool>,
    /// How many that may be, with nothing lost.
    pub budget: usize,
    pub may_lose: bool,
    pub may_be_forced: bool,
    /// Room has been taken away since the last sync.
    pub may_lack_room: bool,
    pub replacement: Option<String>,
    /// What its administrator does for room, if there is a choice.
    pub favourite: Remedy,
    pub mix: Mix,
    pub random: Rng,
    pub totals: &'a mut Totals,
}

impl<'a> Life<'a> {
    pub fn live(seed: u64, mix: Mix, settings: &str, totals: &'a mut Totals) -> Result<(), String> {
        CLOCK_LEAD.set(Duration::ZERO);
        let mut random = Rng::with_seed(seed);
        let (count, are_equal) = (random.choice([2, 3, 3, 4, 5, 6, 6, 8]).unwrap(), random.bool());
        let size = |index| match are_equal || index < 2 {
            true => LARGE_DISK_BYTES,
            false => random.choice(DISK_BYTES).unwrap(),
        };
        let machine =
            Machine::with_spares(&Vec::from_iter((0..count).map(size)), 0, settings, &mut random);
        let mut life = Self { mix, ..Self::on(machine, seed, random, totals) };
        life.operate(15)?;
        for step in 0..STEPS {
            life.step().map_err(|failure| format!("step {step}: {failure}"))?;
        }
        life.recover()
    }

    pub fn live_with_cache(seed: u64, totals: &'a mut Totals) -> Result<(), String> {
        CLOCK_LEAD.set(Duration::ZERO);
        let mut random = Rng::with_seed(seed);
        let sizes = vec![LARGE_DISK_BYTES; random.choice([2, 3, 4, 6, 6, 8]).unwrap()];
        let machine = Machine::with_cache(&sizes, transforms::settings_for(seed), &mut random);
        let mut ssd = Ssd::new(machine.disk(ssd::PATH), seed);
        let mut life = Self::on(machine, seed, random, totals);
        life.operate(15)?;
        for step in 0..STEPS {
            ssd.step(&life.upkeep());
            life.step().map_err(|failure| format!("step {step}: {failure}"))?;
        }
        life.recover()?;
        ssd.check_recovery(&life.upkeep())
    }

    pub fn on(machine: Machine, seed: u64, random: Rng, totals: &'a mut Totals) -> Self {
        let upkeep = machine.mount(Access::ReadWrite).unwrap();
        Self {
            machine,
            states: vec![Model::of(&upkeep.pool).unwrap()],
            budget: upkeep.pool.members.tolerate(),
            mounted: Some(upkeep),
            backups: BTreeMap::new(),
            struck: BTreeMap::new(),
            may_lose: false,
            may_be_forced: false,
            may_lack_room: false,
            replacement: None,
            favourite: [Remedy::DeleteFiles, Remedy::AddBackend, Remedy::Force][seed as usize % 3],
            mix: Mix::of(seed),
            random,
            totals,
        }
    }

    pub fn step(&mut self) -> Result<(), String> {
        let choice = self.random.u8(0..100);
        tracing::info!(choice, struck = ?self.struck, "step");
        match choice {
            0..22 => self.operate(6)?,
            22..30 => _ = self.sync()?,
            30..40 => self.work(),
            40..54 => self.strike(),
            54..60 => self.scratch(),
            60..65 => self.back_up()?,
            65..72 => self.outage()?,
            72..80 => self.command()?,
            80..90 => self.remount()?,
            90..91 => self.swap_under_mount()?,
            91..95 => _ = self.scrub_and_check()?,
            95..97 => self.jump_clock()?,
            _ => self.recover()?,
        }
        Ok(())
    }

    pub fn upkeep(&self) -> Arc<Upkeep> {
        Arc::clone(self.mounted.as_ref().unwrap())
    }

    pub fn model(&self) -> &Model {
        self.states.last().unwrap()
    }

    pub fn operate(&mut self, count: usize) -> Result<(), String> {
        for _ in 0..count {
            let mut model = self.model().clone();
            model.operate_in(self.mix, &self.upkeep().pool, &mut self.random)?;
            self.states.push(model);
        }
        Ok(())
    }

    pub fn empty_file(&mut self, ino: Ino) {
        let mut model = self.model().clone();
        model.empty(&self.upkeep().pool, ino);
        self.states.push(model);
    }

    fn work(&mut self) {
        let upkeep = self.upkeep();
        upkeep.pool.tend_backends(Heal::Auto);
        upkeep.hurry();
        (0..self.random.usize(1..30)).for_each(|_| _ = upkeep.step(Heal::Auto));
    }

    /// Whether it succeeded.
    pub fn sync(&mut self) -> Result<bool, String> {
        let pool = &self.upkeep().pool;
        let was_dirty = pool.state().has_unsaved_changes();
        match pool.sync() {
            Ok(()) => {}
            Err(Error::NoSpace) if !self.may_lack_room && !self.is_any_filled() => {
                tracing::info!(status = ?Status::as_known(&self.upkeep()));
                return Err("accepted bytes find no room, though nobody has taken any".into());
            }
            Err(_) => return Ok(false),
        }
        self.states.drain(..self.states.len() - 1);
        self.may_lack_room = false;
        let members = pool.members.all();
        let paths = members.iter().filter(|it| it.site.is_some()).map(|it| it.location());
        let able = paths.filter(|path| self.machine.disk(path).lock().takes_writes()).count();
        let has_quorum =
            2 * able >= members.len() && members.len() - able <= pool.members.tolerate();
        if was_dirty && !has_quorum && !self.may_be_forced {
            return Err(format!("a sync succeeded on {able} disks of {}", members.len()));
        }
        Ok(true)
    }

    /// A mount may then refuse, until that disk has been moved away.
    fn is_any_restored(&self) -> bool {
        self.struck.values().any(|is_restored| *is_restored)
    }

    /// Swaps the disks at these paths that were restored for empty ones. False if there is none.
    pub fn empty_restored(&self, paths: &[String]) -> bool {
        let disks = paths.iter().map(|path| self.machine.disk(path));
        let restored =
            Vec::from_iter(disks.filter(|it| self.struck.get(&it.lock().id) == Some(&true)));
        for disk in &restored {
            let disk = &mut *disk.lock();
            disk.swap_for_empty(disk.total_bytes);
        }
        !restored.is_empty()
    }

    fn is_any_filled(&self) -> bool {
        self.machine.listed().iter().any(|it| self.machine.disk(it).lock().foreign_bytes > 0)
    }

    pub fn plug_in_any_size(&mut self) -> String {
        let bytes = self.random.choice(&DISK_BYTES[1..]).unwrap();
        self.machine.plug_in(*bytes, &mut self.random)
    }

    pub fn review_budget(&mut self) {
        let status = truth::status(&self.upkeep());
        // `can_lose` is on top of these only: one that has been healed may be struck again.
        let ill = status.backends.iter().filter(|it| it.state != BackendState::Online);
        let counted =
            ill.filter(|it| self.struck.contains_key(&self.machine.disk(&it.path).lock().id));
        self.budget = self.budget.min(status.can_lose + counted.count());
        self.budget = self.budget.min(self.upkeep().pool.members.tolerate());
    }

    pub fn crash(&mut self) {
        self.mounted = None;
        self.machine.each_disk(|disk| disk.power = None);
        self.machine.each_disk(Disk::lose_power);
    }

    pub fn mount_again(&mut self) -> Result<(), String> {
        let upkeep = self.mounted.take().unwrap();
        // One that has been caught up is no copy any more, and may hold the only one of some bytes.
        for member in upkeep.pool.members.those(|member| member.is_in_step()) {
            let id = self.machine.disk(&member.location()).lock().id;
            self.struck.entry(id).and_modify(|is_restored| *is_restored = false);
        }
        if upkeep.close().is_ok()
            && upkeep.pool.members.can_recover()
            && upkeep.pool.doubt().is_none()
        {
            self.states.drain(..self.states.len() - 1);
        }
        drop(upkeep);
        self.mount(Access::ReadWrite)
    }

    pub fn mount(&mut self, access: Access) -> Result<(), String> {
        self.totals.mounts += 1;
        let mut mounted = self.machine.mount(access);
        if mounted.as_ref().is_err_and(|it| it.to_string().contains("ddrescue")) {
            self.totals.refusals += 1;
            self.machine.each_disk(Disk::rescue_journals);
            mounted = self.machine.mount(access);
        }
        if self.is_any_restored()
            && mounted.as_ref().is_err_and(|it| it.to_string().contains(" away"))
        {
            self.totals.refusals += 1;
            self.empty_restored(&self.machine.listed());
            mounted = self.machine.mount(access);
        }
        let upkeep = mounted.map_err(|error| format!("mount: {error}"))?;
        let found = self.states.iter().rfind(|state| state.agrees_with(&upkeep.pool)).cloned();
        let found = found.ok_or("the recovered tree is none that existed since the last sync")?;
        // Without a quorum, the next mount may yet choose another.
        if upkeep.pool.members.can_commit() {
            self.states.clear();
        }
        self.states.push(found);
        self.mounted = Some(upkeep);
        Ok(())
    }

    pub fn scrub_and_check(&mut self) -> Result<Status, String> {
        let upkeep = self.upkeep();
        let is_saved = self.sync()?;
        // The first may only finish a pass that began before the latest fault.
        let scrub = || upkeep.scrub(&mut |_| true).ok();
        // A disk that came back only after the pass may have rot that nobody has seen.
        let has_missed = |it: &Scrubbed| {
            it.was_resumed
                || (it.unmended_stripes > 0 && truth::status(&upkeep).damaged_stripes == 0)
        };
        let was_scrubbed = scrub().is_some_and(|it| !has_missed(&it) || scrub().is_some());
        let (status, model) = (truth::status(&upkeep), self.states.last().unwrap());
        if was_scrubbed {
            truth::check_losses(&upkeep.pool, &status, model, &mut self.random)?;
        }
        if was_scrubbed && is_saved && !self.is_any_restored() {
            truth::check_margin(&self.machine, &status, model, &mut self.random)?;
        }
        Ok(status)
    }

    /// Disks stop failing at random, but those that are dead, read-only or full stay so.
    pub fn recover(&mut self) -> Result<(), String> {
        self.machine.each_disk(|disk| disk.flakiness = 0);
        self.follow_advice()?;
        self.scrub_and_check()?;
        self.follow_advice()?;
        // A write that failed may have left a shard that is there, but not yet durable.
        self.machine.each_disk(Disk::write_back);
        let (upkeep, model) = (self.upkeep(), self.model().clone());
        upkeep.pool.flush(Goal::Commit).map_err(|error| format!("a healthy pool: {error}"))?;
        let status = truth::status(&upkeep);
        truth::check_losses(&upkeep.pool, &status, &model, &mut self.random)?;
        truth::check_margin(&self.machine, &status, &model, &mut self.random)?;
        // A disk that has been replaced may be struck, and a read-only one is found by a write.
        let is_sick = |path: &String| !self.machine.disk(path).lock().takes_writes();
        let sick = self.machine.listed().into_iter().filter(is_sick);
        self.struck = sick.map(|path| (self.machine.disk(&path).lock().id, false)).collect();
        (self.budget, self.may_lose) = (status.can_lose, false);
        self.may_be_forced = upkeep.pool.may_force();
        Ok(())
    }
}
