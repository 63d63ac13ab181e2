//! `extract`: copies files out of a pool without FUSE, and says what it could not.

use std::path::{Path, PathBuf};

use super::output::{self, Output, bytes, counted};
use super::{Exit, status, target};
use crate::config::Config;
use crate::error::{Result, ensure_config};
use crate::extract::{self, Extracted};
use crate::mounts;
use crate::pool::{Access, Creation};

pub fn extract(out: Output, file: &Path, destination: &Path, paths: &[PathBuf]) -> Result<Exit> {
    let (config, destination) = (Config::load(file)?, mounts::resolve(destination)?);
    let backends =
        config.backends.iter().filter_map(|backend| mounts::resolve(backend.path()?).ok());
    let holder = backends.into_iter().find(|backend| destination.starts_with(backend));
    ensure_config!(
        holder.is_none(),
        "{destination:?} is inside a backend; extract to somewhere else"
    );
    let (pool, _) = target::open(config, Access::Salvage, Creation::Never)?;
    pool.doubt().inspect(|doubt| output::warn(doubt));
    if !pool.members.can_recover() {
        output::warn(&format!(
            "too few backends are left for a quorum, so the tree may be old{}",
            pool.members.offline_lines()
        ));
    }
    let extracted = extract::run(&pool, &destination, paths, &mut target::interruptible_bar()?)?;
    out.report(&extracted, describe)?;
    Ok(match &extracted {
        it if it.has_lost_latest_changes || !it.unreadable.is_empty() => Exit::Unreadable,
        it if !it.failed.is_empty() => Exit::Failed,
        _ if extract::is_degraded(&pool) => Exit::Degraded,
        _ => Exit::Done,
    })
}

fn describe(it: &Extracted) -> Vec<String> {
    let mut lines = vec![format!("Extracted {}, {}.", counted(it.files, "file"), bytes(it.bytes))];
    lines.extend(
        (it.skipped > 0).then(|| {
            format!("Left {} that an earlier run extracted.", counted(it.skipped, "file"))
        }),
    );
    if it.has_lost_latest_changes {
        lines.push(
            "The journal is damaged or could not be read, so this tree may lack its latest changes. \
             `udlrcfs status` says which.".into(),
        );
    }
    if !it.unreadable.is_empty() {
        let (count, suffix) = (counted(it.unreadable.len(), "file"), extract::PARTIAL_SUFFIX);
        lines.push(format!("{count} cannot be read in full. What is left of each is in NAME{suffix}, with zeros, or what an earlier run could read, for:"));
        lines.extend(
            it.unreadable
                .iter()
                .map(|file| format!("  {}: {}", file.path, status::ranges(&file.ranges))),
        );
    }
    lines
        .extend((!it.failed.is_empty()).then(|| "These could not be written as they were:".into()));
    lines.extend(it.failed.iter().map(|failure| format!("  {}: {}", failure.path, failure.error)));
    lines
}
