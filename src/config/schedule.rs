//! `[snapshots]`: how many to keep, and where they show.

use super::syntax;
use crate::error::{Result, ensure_config};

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
            !matches!(&*directory, "" | "." | "..")
                && directory.len() <= 255
                && !directory.contains(|it: char| it == '/' || it.is_control())
                && directory.trim() == directory,
            "`directory` in `[snapshots]` must be one name of up to 255 bytes, without `/`, control \
             characters or spaces around it; write \".snapshots\", for example"
        );
        let keep = periods.into_iter().zip(counts).filter(|(_, count)| *count > 0).collect();
        Ok(Self { keep, directory })
    }
}
