//! `snapshot create`, `list` and `delete`.

use std::path::Path;

use super::Exit;
use super::arguments::{PoolName, Snapshot, SnapshotOperands};
use super::output::{self, Output, bytes, counted};
use crate::config::check_snapshot_name;
use crate::control::{self, CreatedSnapshot, DeletedSnapshots, Request, SnapshotList};
use crate::error::{Error, Result, ensure_config};
use crate::pool::{Access, utc_text};
use crate::shell::quoted;

pub fn snapshot(out: Output, command: Snapshot) -> Result<Exit> {
    match command {
        Snapshot::Create(operands) => create(out, operands),
        Snapshot::List { pool } => list(out, &pool),
        Snapshot::Delete(operands) => delete(out, operands),
    }
    .map(|()| Exit::Done)
}

fn create(out: Output, operands: SnapshotOperands) -> Result<()> {
    let (pool, mut names) = operands.split()?;
    ensure_config!(
        names.len() <= 1,
        "give the mount point or --backends, not both, and at most one name; put a name with \
         spaces in quotes"
    );
    let name = names.pop();
    name.as_deref().map_or(Ok(()), check_snapshot_name)?;
    let created: CreatedSnapshot = pool.ask(Request::CreateSnapshot { name }, Access::ReadWrite)?;
    created.warning.iter().for_each(|text| output::warn(text));
    out.report(&created, |it| vec![it.name.clone()])
}

fn list(out: Output, pool: &PoolName) -> Result<()> {
    let list: SnapshotList = pool.ask(Request::ListSnapshots, Access::ReadOnly)?;
    list.warning.iter().for_each(|text| output::warn(text));
    out.report(&list, |SnapshotList { snapshots, snapshot_bytes, .. }| {
        if snapshots.is_empty() {
            return vec![format!("None. `udlrcfs snapshot create {}` takes one.", pool.spelling())];
        }
        let header = ["name", "created", "by", "only here"].map(String::from).to_vec();
        let rows = snapshots.iter().map(|it| {
            let origin = if it.is_scheduled { "schedule" } else { "command" };
            vec![it.name.clone(), utc_text(it.created), origin.into(), bytes(it.unique_bytes)]
        });
        let mut lines = output::table(std::iter::once(header).chain(rows));
        lines.push(format!("Deleting all of them would free {}.", bytes(*snapshot_bytes)));
        lines
    })
}

fn delete(out: Output, operands: SnapshotOperands) -> Result<()> {
    let (pool, names) = operands.split()?;
    ensure_config!(
        !names.is_empty(),
        "name the snapshots to delete; `udlrcfs snapshot list {}` shows them",
        pool.spelling()
    );
    let done: DeletedSnapshots = pool.ask(Request::DeleteSnapshots { names }, Access::ReadWrite)?;
    out.report(&done, |it| vec![format!("Deleted {}.", counted(it.deleted.len(), "snapshot"))])
}

impl SnapshotOperands {
    /// The pool, which is the first word unless `--backends` names it, and the names.
    fn split(self) -> Result<(PoolName, Vec<String>)> {
        let mut words = self.words.into_iter();
        let mount_point = if self.backends.is_none() { words.next().map(Into::into) } else { None };
        mount_point.as_deref().map_or(Ok(()), check_mount_point)?;
        let text = |word: std::ffi::OsString| {
            word.into_string().map_err(|word| {
                Error::Config(format!("{word:?} is not UTF-8, as a snapshot's name must be"))
            })
        };
        Ok((
            PoolName { mount_point, backends: self.backends },
            words.map(text).collect::<Result<_>>()?,
        ))
    }
}

/// Within a mount, a snapshot's name would pass for a path in the pool.
fn check_mount_point(path: &Path) -> Result<()> {
    let point = control::mount_holding(path)?.point;
    ensure_config!(
        path.canonicalize().is_ok_and(|path| path == point),
        "{path:?} is no mount point; name the pool first, as {}",
        quoted(&point.to_string_lossy())
    );
    Ok(())
}
