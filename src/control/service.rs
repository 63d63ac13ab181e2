//! Carries out a request, in the daemon or, for a pool that is not mounted, in the command.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{
    CreatedSnapshot, DeletedSnapshots, Inspection, KeyList, Request, SnapshotList, Status,
};
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::upkeep::{Scrubbed, Upkeep, Watcher};

#[derive(Serialize, Deserialize)]
pub struct ScrubReport {
    pub scrub: Scrubbed,
    /// With every unreadable file.
    #[serde(flatten)]
    pub status: Status,
}

pub fn execute(upkeep: &Upkeep, request: Request, watcher: Watcher<'_>) -> Result<Value> {
    let pool = &*upkeep.pool;
    match request {
        Request::Status if upkeep.is_mounted() => {}
        Request::Status => upkeep.finish_verifying(watcher)?,
        Request::Wait => upkeep.wait(watcher)?,
        Request::Repair => upkeep.repair(watcher)?,
        Request::Restripe => upkeep.restripe(watcher)?,
        Request::AddBackend { path } => upkeep.add_backend(&path, watcher)?,
        Request::RemoveBackend { path } => upkeep.remove_backend(&path, watcher)?,
        Request::ReplaceBackend { old, new } => upkeep.replace_backend(&old, &new, watcher)?,
        Request::Scrub => {
            let scrub = upkeep.scrub(watcher)?;
            return json(ScrubReport { scrub, status: Status::naming(upkeep, usize::MAX) });
        }
        Request::Inspect { ino } => return json(Inspection::of(upkeep, Ino(ino))?),
        Request::CreateSnapshot { name } => {
            return json(CreatedSnapshot::new(upkeep, name.as_deref())?);
        }
        Request::ListSnapshots => return json(SnapshotList::of(pool)),
        Request::DeleteSnapshots { names } => return json(DeletedSnapshots::new(upkeep, names)?),
        Request::ListKeys => return json(KeyList::of(pool, None)?),
        Request::AddKey { key } => return json(KeyList::of(pool, Some(pool.add_key(&key)?))?),
        Request::RemoveKey { slot, kept } => {
            return json(
                pool.remove_key(slot, &kept).and_then(|()| KeyList::of(pool, Some(slot)))?,
            );
        }
        Request::Backends => {
            return json(
                pool.members
                    .all()
                    .iter()
                    .filter_map(|it| Some(it.site.as_ref()?.identity.clone()))
                    .collect::<Vec<_>>(),
            );
        }
        Request::Sync => {
            let collected = pool.collect_pages();
            return json(pool.prepare_to_close().and(collected)?);
        }
        Request::AwaitExit | Request::Stop | Request::Describe | Request::Remount { .. } => {
            return Err(Error::Invalid);
        }
    }
    json(Status::of(upkeep))
}

pub(super) fn json(report: impl Serialize) -> Result<Value> {
    serde_json::to_value(report).map_err(|error| Error::Io(error.into()))
}
