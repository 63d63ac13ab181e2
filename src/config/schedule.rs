//! `[snapshots]`: how many to keep, and where they show.

use super::syntax;
use crate::error::{Error, Result, ensure_config};

pub const MAX_SNAPSHOTS: usize = 16_384;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Period {
    Hour,
    Day,
    Week,
    Month,
}

#[derive(Clone, Debug)]
pub struct SnapshotConfig {
    /// How many of each period keep a snapshot, shortest first. No count is 0.
    pub keep: Vec<(Period, usize)>,
    pub directory: String,
}

/// Why this could not be a directory's name, or could not be told from another in a list.
fn name_problem(name: &str) -> Option<&'static str> {
    Some(match name {
        "" => "it is empty",
        "." | ".." => "every directory has that entry",
        _ if name.len() > 255 => "it is longer than 255 bytes",
        _ if name.contains('/') => "it has a `/`",
        _ if name.contains(char::is_control) => "it has a control character",
        _ if name.trim() != name => "it begins or ends with a space",
        _ => return None,
    })
}

pub fn check_snapshot_name(name: &str) -> Result<()> {
    let Some(problem) = name_problem(name) else { return Ok(()) };
    let shown: String = name.chars().take(40).collect();
    Err(Error::Config(format!(
        "{shown:?} cannot name a snapshot, as {problem}; choose another name"
    )))
}

impl SnapshotConfig {
    pub(super) fn new(settings: syntax::Snapshots) -> Result<Self> {
        let syntax::Snapshots { hourly, daily, weekly, monthly, directory } = settings;
        let periods = [Period::Hour, Period::Day, Period::Week, Period::Month];
        let counts = [hourly, daily, weekly, monthly].map(Option::unwrap_or_default);
        ensure_config!(
            counts.into_iter().fold(0, usize::saturating_add) < MAX_SNAPSHOTS,
            "`[snapshots]` must keep fewer than {MAX_SNAPSHOTS} in all, which is a pool's limit; \
             lower the counts"
        );
        let directory = directory.unwrap_or(".snapshots".into());
        ensure_config!(
            name_problem(&directory).is_none(),
            "`directory` in `[snapshots]` must be one name of up to 255 bytes, without `/`, control \
             characters or spaces around it; write \".snapshots\", for example"
        );
        let keep = periods.into_iter().zip(counts).filter(|(_, count)| *count > 0).collect();
        Ok(Self { keep, directory })
    }
}
