//! An administrator who does what `status` advises, and nothing else. That must end well.

use super::life::{LARGE_DISK_BYTES, Life};
use super::truth;
use crate::control::{Advice, BackendState, Health, Remedy, Status};
use crate::error::Result;

const MOST_STEPS: usize = 40;

impl Life<'_> {
    /// Follows the advice until there is none.
    pub fn follow_advice(&mut self) -> Result<(), String> {
        let mut trail = Vec::new();
        for _ in 0..MOST_STEPS {
            // What a daemon's threads do by themselves.
            let upkeep = self.upkeep();
            upkeep.pool.await_backends(upkeep.pool.config.heal, || true);
            let is_saved = self.sync()?;
            let status = truth::status(&upkeep);
            let Some(advice) = status.next.clone() else {
                let is_well = is_saved && status.health == Health::Healthy;
                return is_well
                    .then_some(())
                    .ok_or(format!("no advice after {trail:?}: {status:?}"));
            };
            tracing::info!(?advice, ?status.backends, status.free_bytes);
            self.totals.advice_followed += 1;
            let outcome = self.follow(&advice, &status)?.map_err(|error| error.to_string());
            // A command that fails names its own remedy.
            let is_advised = matches!(advice, Advice::MakeRoom { .. });
            if !is_advised
                && outcome.as_ref().is_err_and(|it| it.to_lowercase().contains("delete files"))
            {
                self.make_room(&[]);
            } else if outcome.as_ref().is_err_and(|it| it.contains("udlrcfs scrub")) {
                self.give_up_lost_files()?;
            }
            trail.push((advice, outcome));
        }
        Err(format!("the advice does not end: {:?}", &trail[MOST_STEPS - 2..]))
    }

    fn follow(&mut self, advice: &Advice, status: &Status) -> Result<Result<()>, String> {
        let (upkeep, quietly) = (self.upkeep(), &mut |_| true);
        let offline = status.backends.iter().filter(|it| it.state == BackendState::Offline);
        let offline = Vec::from_iter(offline.map(|it| it.path.clone()));
        Ok(match advice {
            Advice::Force => {
                self.may_be_forced = true;
                upkeep.repair(quietly)
            }
            Advice::Repair => upkeep.repair(quietly),
            Advice::Wait => upkeep.wait(quietly),
            // Keeping to one remedy shows that it is enough.
            Advice::MakeRoom { paths, alternatives } => {
                match alternatives.iter().find(|it| **it == self.favourite) {
                    Some(Remedy::AddBackend) => upkeep.add_backend(
                        &self.machine.plug_in(LARGE_DISK_BYTES, &mut self.random),
                        quietly,
                    ),
                    Some(Remedy::Force) => self.follow(&Advice::Force, status)?,
                    remedy => {
                        if !(remedy.is_some() && self.delete_largest()) {
                            self.free_space(paths);
                        }
                        Ok(())
                    }
                }
            }
            Advice::MakeRoomToHeal { paths } | Advice::MakeRoomToRegroup { paths } => {
                self.make_room(paths);
                upkeep.repair(quietly)
            }
            Advice::MakeRoomForMetadata { id, .. } if self.random.bool() => {
                upkeep.replace_backend(id, &self.plug_in_any_size(), quietly)
            }
            Advice::MakeRoomForMetadata { path, .. } => {
                self.make_room(std::slice::from_ref(path));
                Ok(())
            }
            // An unmount would refuse to give up the changes.
            Advice::ChooseSide { .. }
                if upkeep.pool.state().has_unsaved_changes() && self.empty_restored(&offline) =>
            {
                Ok(())
            }
            Advice::Remount | Advice::ChooseSide { .. } => self.mount_again().map(Ok)?,
            Advice::RestoreFiles { .. } => Ok(self.give_up_lost_files()?),
            Advice::Replace { id, .. } => {
                // An interrupted replacement is run again with the same disk.
                let is_online = |path: &String| {
                    status
                        .backends
                        .iter()
                        .any(|it| it.path == *path && it.state == BackendState::Online)
                };
                let new = self.replacement.take().filter(is_online);
                let new = new.unwrap_or_else(|| self.plug_in_any_size());
                let outcome = upkeep.replace_backend(id, &new, quietly);
                self.replacement = outcome.is_err().then_some(new);
                outcome
            }
            Advice::Unlist { path } | Advice::FreeSpare { path } => {
                upkeep.remove_backend(path, quietly)
            }
            Advice::Add { path } => {
                let disk = self.machine.disk(path);
                let mut disk = disk.lock();
                if !disk.is_mounted || disk.is_read_only || disk.foreign_bytes > 0 {
                    disk.swap_for_empty(LARGE_DISK_BYTES);
                }
                drop(disk);
                upkeep.add_backend(path, quietly)
            }
            Advice::Restripe => upkeep.restripe(quietly),
            _ => return Err(format!("{advice:?} makes no sense here")),
        })
    }

    /// Does one of the things that give room.
    fn make_room(&mut self, paths: &[String]) {
        if !(self.random.u8(0..3) == 0 && self.delete_largest()) {
            self.free_space(paths);
        }
    }

    /// False if all files are empty.
    fn delete_largest(&mut self) -> bool {
        let largest = self.model().files().max_by_key(|(_, bytes)| bytes.len());
        let largest = largest.filter(|(_, bytes)| !bytes.is_empty()).map(|(ino, _)| ino);
        largest.map(|ino| self.empty_file(ino)).is_some()
    }

    fn free_space(&mut self, paths: &[String]) {
        let disks = Vec::from_iter(paths.iter().map(|path| self.machine.disk(path)));
        if disks.iter().any(|disk| disk.lock().foreign_bytes > 0) {
            return disks.iter().for_each(|disk| disk.lock().foreign_bytes = 0);
        }
        let grown = if disks.is_empty() { self.machine.listed() } else { paths.to_vec() };
        grown.iter().for_each(|it| self.machine.disk(it).lock().total_bytes += LARGE_DISK_BYTES);
    }

    fn give_up_lost_files(&mut self) -> Result<(), String> {
        let (upkeep, status) = (self.upkeep(), self.scrub_and_check()?);
        let named = status.unreadable.iter().filter(|file| file.path.starts_with('/'));
        let named = Vec::from_iter(named.map(|file| (file, truth::find(&upkeep.pool, &file.path))));
        for (file, ino) in named {
            if !self.may_lose {
                return Err(format!("{} is lost within the tolerance", file.path));
            }
            self.totals.files_lost += 1;
            self.empty_file(ino);
        }
        Ok(())
    }
}
