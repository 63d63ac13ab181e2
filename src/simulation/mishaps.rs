//! What befalls a pool in a [`Life`].

use std::time::Duration;

use super::life::{DISK_BYTES, Life};
use super::{faults, truth};
use crate::backend::simulated::Objects;
use crate::meta::Timestamp;
use crate::pool::Access;
use crate::testing::CLOCK_LEAD;

const YEAR: Duration = Duration::from_secs(365 * 86_400);

impl Life<'_> {
    /// Harms a disk in any way, within the tolerance.
    pub fn strike(&mut self) {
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
    pub fn scratch(&mut self) {
        self.may_lose = true;
        self.totals.faults += 1;
        let count = self.random.usize(1..4);
        for path in self.random.choose_multiple(self.machine.listed(), count) {
            faults::scratch(&mut self.machine.disk(&path).lock(), "shards", &mut self.random);
        }
    }

    /// Copies all disks. The copy may then be mounted, scrubbed or changed.
    pub fn back_up(&mut self) -> Result<(), String> {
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
    pub fn outage(&mut self) -> Result<(), String> {
        self.totals.outages += 1;
        let is_cold = self.struck.is_empty() && self.random.bool() && self.sync()?;
        // Otherwise those that are left may rightly show an older tree.
        let is_cold = is_cold && self.upkeep().pool.members.all().iter().all(|it| it.is_in_step());
        let members = self.upkeep().pool.members.those(|member| member.site.is_some());
        let listed = Vec::from_iter(members.into_iter().map(|member| member.location()));
        if listed.len() < 2 {
            return Ok(());
        }
        if is_cold {
            let _ = self.mounted.take().unwrap().close();
        }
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
    pub fn command(&mut self) -> Result<(), String> {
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
        self.after_change_of_members(loses_power)
    }

    pub fn after_change_of_members(&mut self, loses_power: bool) -> Result<(), String> {
        self.backups.clear();
        self.may_lack_room = true;
        if loses_power {
            self.crash();
            self.mount(Access::ReadWrite)?;
        }
        self.review_budget();
        Ok(())
    }

    /// The disks may come up at each other's paths.
    pub fn remount(&mut self) -> Result<(), String> {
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
        self.review_budget();
        Ok(())
    }

    /// Two disks change places under the mount, which makes each look deleted at first.
    pub fn swap_under_mount(&mut self) -> Result<(), String> {
        if !self.struck.is_empty() || !self.sync()? {
            return Ok(());
        }
        let pair = self.random.choose_multiple(self.machine.listed(), 2);
        self.machine.swap_contents(&pair[0], &pair[1]);
        self.recover()
    }

    /// The clock is wrong for one scrub, and the next must come all the same.
    pub fn jump_clock(&mut self) -> Result<(), String> {
        self.recover()?;
        CLOCK_LEAD.set(YEAR * self.random.u32(0..4));
        let upkeep = self.upkeep();
        upkeep.wait(&mut |_| true).map_err(|error| format!("wait: {error}"))?;
        let status = truth::status(&upkeep);
        if status.background.to_regroup > 0 && status.next.is_none() {
            return Err("a wait has left stripes to regroup, and there is no advice".into());
        }
        let age = status.last_scrub.map(|at| (Timestamp::now().seconds - at).abs());
        age.filter(|&age| age < 86_400).map(drop).ok_or(format!("the last scrub is {age:?} s away"))
    }
}
