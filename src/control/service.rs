//! Carries out a request, in the daemon or, for a pool that is not mounted, in the command.

use serde::Serialize;
use serde_json::Value;

use super::{Inspection, Request, Status};
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::upkeep::{Upkeep, Watcher};

pub fn execute(upkeep: &Upkeep, request: Request, watcher: Watcher<'_>) -> Result<Value> {
    let pool = &*upkeep.pool;
    match request {
        Request::Status => json(Status::of(upkeep)),
        Request::Inspect { ino } => json(Inspection::of(upkeep, Ino(ino))?),
        Request::Wait => {
            upkeep.settle(pool.config.heal, watcher)?;
            json(Status::of(upkeep))
        }
        Request::Repair => {
            upkeep.repair(watcher)?;
            json(Status::of(upkeep))
        }
        Request::Backends => {
            json(pool.members.all().iter().map(|m| m.location()).collect::<Vec<_>>())
        }
        Request::Sync => json(pool.sync()?),
        Request::AwaitExit | Request::Stop => Err(Error::Invalid),
    }
}

fn json(report: impl Serialize) -> Result<Value> {
    serde_json::to_value(report).map_err(|error| Error::Io(error.into()))
}
