//! Checks what reports say against what reads do.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::machine::Machine;
use super::model::Model;
use crate::backend::simulated::Objects;
use crate::control::Status;
use crate::error::Error;
use crate::ids::Ino;
use crate::pool::{Access, Pool};
use crate::upkeep::Upkeep;

/// With every unreadable file, and once all is known that can be without a scrub.
pub fn status(upkeep: &Upkeep) -> Status {
    upkeep.pool.members.probe();
    upkeep.pool.members.probe_spares();
    upkeep.pool.store.refresh_capacity();
    upkeep.finish_verifying(&mut |_| true).unwrap();
    Status::naming(upkeep, usize::MAX)
}

pub fn find(pool: &Pool, path: &str) -> Ino {
    let child = |ino, name: &str| pool.state().find(ino, name.as_bytes()).unwrap().unwrap();
    path.split('/').skip(1).fold(Ino::ROOT, child)
}

/// The ranges that `status` names must fail to read, unless a cache has them. All others must read as
/// written.
pub fn check_losses(
    pool: &Pool,
    status: &Status,
    model: &Model,
    random: &mut Rng,
) -> Result<(), String> {
    let named = status.unreadable.iter().filter(|file| file.path.starts_with('/'));
    let named: BTreeMap<_, _> = named.map(|file| (find(pool, &file.path), &file.ranges)).collect();
    for (ino, bytes) in model.files() {
        // Of the snapshots that have the same damage, only the newest is named.
        let is_newer = |it: &Ino| it.live() == ino.live() && !it.is_live() && *it > ino;
        if !ino.is_live() && !named.contains_key(&ino) && named.keys().any(is_newer) {
            continue;
        }
        let ranges = named.get(&ino).into_iter().copied().flatten().copied();
        let mut start = 0;
        for (offset, length) in ranges.chain([(bytes.len() as u64, 0)]) {
            let good = &bytes[start as usize..offset as usize];
            match pool.read(ino, start, good.len()) {
                Ok(found) if found == good => {}
                Ok(_) => return Err(format!("{ino:?} has wrong bytes")),
                Err(error) => {
                    return Err(format!("{ino:?} is not named at {start}..{offset}: {error}"));
                }
            }
            start = offset + length;
            let probes = (length > 0).then(|| [offset, random.u64(offset..start), start - 1]);
            let reads = |&at: &u64| match pool.read(ino, at, 1) {
                Ok(found) => pool.store.cache.is_none() || found[0] != bytes[at as usize],
                Err(error) => !matches!(error, Error::Unreadable(_)),
            };
            if let Some(at) = probes.into_iter().flatten().find(reads) {
                return Err(format!("{ino:?} is named as lost at {at}, and reads there"));
            }
        }
    }
    Ok(())
}

/// A copy of the pool must read the same without as many more backends as `status` allows.
pub fn check_margin(
    machine: &Machine,
    status: &Status,
    model: &Model,
    random: &mut Rng,
) -> Result<(), String> {
    if status.can_lose == 0 {
        return Ok(());
    }
    let readable = status.backends.iter().filter(|it| it.is_readable).map(|it| &it.path);
    let (copy, wiped) = (machine.copy(), random.choose_multiple(readable, status.can_lose));
    wiped.iter().for_each(|path| copy.disk(path).lock().replace(Objects::new()));
    match copy.open(Access::ReadOnly).and_then(|upkeep| Model::of(&upkeep.pool)) {
        Ok(found) if found == *model => Ok(()),
        Ok(_) => Err(format!("can_lose is too high: the tree is older without {wiped:?}")),
        Err(error) => Err(format!("can_lose is too high: without {wiped:?}, {error}")),
    }
}
