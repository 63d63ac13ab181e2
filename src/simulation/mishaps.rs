//! One life of a pool with an administrator, in which faults come together and may go past the
//! tolerance. Reports must stay true, and their advice must lead out.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::machine::Machine;
use super::model::Model;
use super::{faults, truth};
use crate::backend::simulated::{Disk, Objects};
use crate::config::Heal;
use crate::control::Status;
use crate::error::Error;
use crate::ids::Ino;
use crate::meta::Timestamp;
use crate::pool::{Access, Goal};
use crate::testing::CLOCK_LEAD;
use crate::upkeep::Upkeep;

const STEPS: usize = 30;
pub const LARGE_DISK_BYTES: u64 = 2 << 20;
/// The least is full from the start, and the next soon.
const DISK_BYTES: [u64; 4] = [280 << 10, 450 << 10, 1 << 20, LARGE_DISK_BYTES];
const YEAR: Duration = Duration::from_secs(365 * 86_400);

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub faults: u64,
    pub outages: u64,
    pub commands: u64,
    pub mounts: u64,
    /// Mounts that rightly refused to choose between two histories.
    pub refusals: u64,
    pub advice_followed: u64,
    /// To faults past the tolerance.
    pub files_lost: u64,
}

pub struct Life<'a> {
    pub machine: Machine,
    mounted: Option<Arc<Upkeep>>,
    /// The tree after each operation since the last sync.
    states: Vec<Model>,
    /// What each disk held earlier, or what a copy of it holds, by the disk's id.
    backups: BTreeMap<u64, Objects>,
    /// The disks that faults have struck since the pool was last healthy, and whether each was
    /// restored from its backup.
    struck: BTreeMap<u64, bool>,
    /// How many that may be, with nothing lost.
    budget: usize,
    pub may_lose: bool,
    pub may_be_forced: bool,
    /// Room has been taken away since the last sync.
    may_lack_room: bool,
    pub replacement: Option<String>,
    pub random: Rng,
    pub totals: &'a mut Totals,
}

impl<'a> Life<'a> {
    pub fn live(seed: u64, totals: &'a mut Totals) -> Result<(), String> {
        CLOCK_LEAD.set(Duration::ZERO);
        let mut random = Rng::with_seed(seed);
        let (count, are_equal) = (random.choice([2, 3, 3, 4, 5, 6, 6, 8]).unwrap(), random.bool());
        let size = |index| match are_equal || index < 2 {
            true => LARGE_DISK_BYTES,
            false => random.choice(DISK_BYTES).unwrap(),
        };
        let machine = Machine::new(&Vec::from_iter((0..count).map(size)), &mut random);
        let upkeep = machine.mount(Access::ReadWrite).unwrap();
        let mut life = Self {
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
            random,
            totals,
        };
        life.operate(15)?;
        for step in 0..STEPS {
            life.step().map_err(|failure| format!("step {step}: {failure}"))?;
        }
        life.recover()
    }

    fn step(&mut self) -> Result<(), String> {
        let choice = self.random.u8(0..100);
        tracing::info!(choice, struck = ?self.struck, "step");
        match choice {
            0..22 => self.operate(6),
            22..30 => self.sync().map(drop),
            30..40 => Ok(self.work()),
            40..54 => Ok(self.strike()),
            54..60 => Ok(self.scratch()),
            60..65 => Ok(self.back_up()?),
            65..72 => self.outage(),
            72..80 => self.command(),
            80..90 => self.remount(),
            90..91 => self.swap_under_mount(),
            91..95 => self.scrub_and_check().map(drop),
            95..97 => self.jump_clock(),
            _ => self.recover(),
        }
    }

    pub fn upkeep(&self) -> Arc<Upkeep> {
        Arc::clone(self.mounted.as_ref().unwrap())
    }

    pub fn model(&self) -> &Model {
        self.states.last().unwrap()
    }

    fn operate(&mut self, count: usize) -> Result<(), String> {
        for _ in 0..count {
            let mut model = self.model().clone();
            model.operate(&self.upkeep().pool, &mut self.random)?;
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

    fn is_any_filled(&self) -> bool {
        self.machine.listed().iter().any(|it| self.machine.disk(it).lock().foreign_bytes > 0)
    }

    pub fn plug_in_any_size(&mut self) -> String {
        let bytes = self.random.choice(&DISK_BYTES[1..]).unwrap();
        self.machine.plug_in(*bytes, &mut self.random)
    }

    /// Harms a disk in any way, within the tolerance.
    fn strike(&mut self) {
        let disk = self.machine.disk(&self.random.choice(self.machine.listed()).unwrap());
        let disk = &mut *disk.lock();
        if self.struck.len() + usize::from(!self.struck.contains_key(&disk.id)) > self.budget {
            return;
        }
        self.totals.faults += 1;
        let is_restored = self.struck.entry(disk.id).or_default();
        match (self.random.u8(0..8), self.backups.get(&disk.id)) {
            (0..3, Some(backup)) => {
                disk.replace(backup.clone());
                *is_restored = true;
            }
            (3, _) => disk.is_mounted = false,
            (4, _) => disk.is_read_only = true,
            (5, _) => {
                disk.swap_for_empty(self.random.choice(DISK_BYTES).unwrap());
                self.may_lack_room = true;
            }
            (6, _) => faults::scratch(disk, "", &mut self.random),
            _ => faults::strike(disk, &Objects::new(), &mut self.random),
        }
    }

    /// Gives the shards on some disks bad sectors, whatever the tolerance.
    fn scratch(&mut self) {
        self.may_lose = true;
        self.totals.faults += 1;
        let count = self.random.usize(1..4);
        for path in self.random.choose_multiple(self.machine.listed(), count) {
            faults::scratch(&mut self.machine.disk(&path).lock(), "shards", &mut self.random);
        }
    }

    /// Copies all disks. The copy may then be mounted, scrubbed or changed.
    fn back_up(&mut self) -> Result<(), String> {
        if !self.struck.is_empty() || !self.sync()? {
            return Ok(());
        }
        let (copy, uses) = (self.machine.copy(), self.random.u8(0..4));
        if uses > 0 {
            let upkeep =
                copy.open(Access::ReadWrite).map_err(|error| format!("a copy: {error}"))?;
            // Half of a mirror that is ahead cannot be told from one that went on alone.
            if uses == 2 && upkeep.pool.members.all().len() > 2 {
                let mut model = self.model().clone();
                (0..5).try_for_each(|_| model.operate(&upkeep.pool, &mut self.random))?;
            } else if uses == 3 && !self.may_lose {
                let _ = upkeep.scrub(&mut |_| true);
            }
            let _ = upkeep.close();
        }
        copy.each_disk(|disk| drop(self.backups.insert(disk.id, disk.objects.clone())));
        Ok(())
    }

    /// Any number of disks are away, read-only or full for a while, and the pool may be forced on.
    fn outage(&mut self) -> Result<(), String> {
        self.totals.outages += 1;
        let is_cold = self.struck.is_empty() && self.random.bool() && self.sync()?;
        if is_cold {
            let _ = self.mounted.take().unwrap().close();
        }
        let listed = self.machine.listed();
        let (count, kind) = (self.random.usize(1..listed.len()), self.random.u8(0..3));
        let paths = self.random.choose_multiple(listed, count);
        let disks = Vec::from_iter(paths.iter().map(|path| self.machine.disk(path)));
        let before = Vec::from_iter(disks.iter().map(|disk| disk.lock().clone()));
        for mut disk in disks.iter().map(|disk| disk.lock()) {
            match kind {
                0 => disk.is_mounted = false,
                1 => disk.is_read_only = true,
                _ => {
                    disk.foreign_bytes +=
                        disk.free_bytes().saturating_sub(self.random.u64(..30_000))
                }
            }
        }
        self.may_lack_room |= kind == 2;
        let forces = self.random.bool();
        if is_cold {
            self.may_be_forced = forces;
            self.mount(if forces { Access::Forced } else { Access::ReadWrite })?;
        }
        self.operate(3)?;
        self.sync()?;
        self.scrub_and_check()?;
        if forces {
            self.may_be_forced = true;
            let _ = self.upkeep().repair(&mut |_| true);
            self.operate(4)?;
            self.sync()?;
        }
        for (disk, before) in disks.iter().zip(before) {
            let mut disk = disk.lock();
            (disk.is_mounted, disk.is_read_only) = (before.is_mounted, before.is_read_only);
            // Other programs may keep what they took.
            disk.foreign_bytes =
                if self.random.bool() { before.foreign_bytes } else { disk.foreign_bytes };
        }
        self.recover()
    }

    /// Changes the members, perhaps until the power fails. A refusal is as good as a success.
    fn command(&mut self) -> Result<(), String> {
        self.totals.commands += 1;
        let (upkeep, quietly) = (self.upkeep(), &mut |_| true);
        let (members, new) = (upkeep.pool.members.all(), self.plug_in_any_size());
        let old = upkeep.pool.members.id_text(self.random.choice(&*members).unwrap().id);
        let loses_power = !self.may_lose && self.random.u8(0..3) == 0;
        if loses_power {
            let steps = self.random.u32(0..60);
            self.machine.each_disk(|disk| disk.power = Some(steps + self.random.u32(0..5)));
        }
        let _ = match self.random.u8(0..4) {
            0 => upkeep.add_backend(&new, quietly),
            1 => upkeep.remove_backend(&old, quietly),
            2 => upkeep.replace_backend(&old, &new, quietly),
            _ => upkeep.restripe(quietly),
        };
        drop((upkeep, members));
        self.backups.clear();
        self.may_lack_room = true;
        if loses_power {
            self.crash();
            self.mount(Access::ReadWrite)?;
        }
        Ok(self.review_budget())
    }

    fn review_budget(&mut self) {
        self.budget = self.budget.min(truth::status(&self.upkeep()).can_lose + self.struck.len());
        self.budget = self.budget.min(self.upkeep().pool.members.tolerate());
    }

    fn crash(&mut self) {
        self.mounted = None;
        self.machine.each_disk(|disk| disk.power = None);
        self.machine.each_disk(Disk::lose_power);
    }

    /// The disks may come up at each other's paths.
    fn remount(&mut self) -> Result<(), String> {
        // Unreadable bytes could hide which of several trees has been recovered.
        let is_clean = self.may_lose || self.random.bool();
        if is_clean && !self.sync()? {
            return Ok(());
        } else if is_clean {
            let _ = self.upkeep().close();
        }
        self.crash();
        if self.random.u8(0..3) == 0 {
            let pair = self.random.choose_multiple(self.machine.listed(), 2);
            self.machine.swap_paths(&pair[0], &pair[1]);
        }
        if self.random.u8(0..3) == 0 {
            self.strike();
        }
        self.mount(Access::ReadWrite)?;
        Ok(self.review_budget())
    }

    pub fn mount_again(&mut self) -> Result<(), String> {
        let upkeep = self.mounted.take().unwrap();
        if upkeep.close().is_ok()
            && upkeep.pool.members.can_recover()
            && upkeep.pool.doubt().is_none()
        {
            self.states.drain(..self.states.len() - 1);
        }
        drop(upkeep);
        self.mount(Access::ReadWrite)
    }

    /// Two disks change places under the mount, which makes each look deleted at first.
    fn swap_under_mount(&mut self) -> Result<(), String> {
        if !self.struck.is_empty() || !self.sync()? {
            return Ok(());
        }
        let pair = self.random.choose_multiple(self.machine.listed(), 2);
        self.machine.swap_contents(&pair[0], &pair[1]);
        self.recover()
    }

    fn mount(&mut self, access: Access) -> Result<(), String> {
        self.totals.mounts += 1;
        let mut mounted = self.machine.mount(access);
        let is_any_restored = self.struck.values().any(|is_restored| *is_restored);
        if is_any_restored && mounted.as_ref().is_err_and(|it| it.to_string().contains(" away")) {
            self.totals.refusals += 1;
            let restored = |disk: &Disk| self.struck.get(&disk.id) == Some(&true);
            self.machine.each_disk(|it| {
                if restored(it) {
                    it.replace(Objects::new())
                }
            });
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

    /// The clock is wrong for one scrub, and the next must come all the same.
    fn jump_clock(&mut self) -> Result<(), String> {
        self.recover()?;
        CLOCK_LEAD.set(YEAR * self.random.u32(0..4));
        let upkeep = self.upkeep();
        upkeep.wait(&mut |_| true).map_err(|error| format!("wait: {error}"))?;
        let age = truth::status(&upkeep).last_scrub.map(|at| (Timestamp::now().seconds - at).abs());
        age.filter(|&age| age < 86_400).map(drop).ok_or(format!("the last scrub is {age:?} s away"))
    }

    pub fn scrub_and_check(&mut self) -> Result<Status, String> {
        let upkeep = self.upkeep();
        let is_saved = self.sync()?;
        // The first may only finish a pass that began before the latest fault.
        let scrub = || upkeep.scrub(&mut |_| true).ok();
        let was_scrubbed = scrub().is_some_and(|it| !it.was_resumed || scrub().is_some());
        let (status, model) = (truth::status(&upkeep), self.states.last().unwrap());
        if was_scrubbed {
            truth::check_losses(&upkeep.pool, &status, model, &mut self.random)?;
        }
        if was_scrubbed && is_saved {
            truth::check_margin(&self.machine, &status, model, &mut self.random)?;
        }
        Ok(status)
    }

    /// Disks stop failing at random, but those that are dead, read-only or full stay so.
    fn recover(&mut self) -> Result<(), String> {
        self.machine.each_disk(|disk| disk.flakiness = 0);
        self.follow_advice()?;
        self.scrub_and_check()?;
        self.follow_advice()?;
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
