//! Where log events go. They are lines of `key=value`, with paths and reasons quoted and escaped.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::{self, writer::OptionalWriter};
use tracing_subscriber::prelude::*;

use crate::error::{Error, Result};

/// A log that is longer becomes `NAME.old`.
const LONG_LOG_BYTES: u64 = 16 << 20;

/// Only this crate's events: those of HTTP clients could quote credentials.
fn own(level: Level) -> Targets {
    Targets::new().with_target(env!("CARGO_CRATE_NAME"), level)
}

/// For commands that open a pool themselves. Their report says the rest.
pub fn to_terminal() {
    let lines = fmt::layer().with_writer(std::io::stderr).with_target(false).without_time();
    tracing_subscriber::registry().with(lines).with(own(Level::ERROR)).init();
}

/// To `file` if there is one. Otherwise to standard error or, for a daemon that will leave its
/// terminal, to the journal or else a file in the user's state directory.
pub fn for_daemon(file: Option<&Path>, will_detach: bool) -> Result<()> {
    let journal = (will_detach && file.is_none()).then(|| tracing_journald::layer().ok()).flatten();
    let file = match file {
        Some(file) => Some(append_to(file).map(|_| file.to_owned()).map_err(|error| {
            Error::Config(format!("cannot open the log {file:?}: {error}; give --log another file"))
        })?),
        None => default_log().filter(|_| will_detach && journal.is_none()),
    };
    // Events are rare, and opening the file for each lets it be rotated at any time.
    let writer = |file: PathBuf| move || OptionalWriter::from(append_to(&file).ok());
    let to_file = file.map(|file| fmt::layer().with_writer(writer(file)).with_target(false));
    let to_stderr =
        (!will_detach).then(|| fmt::layer().with_writer(std::io::stderr).with_target(false));
    tracing_subscriber::registry()
        .with(journal)
        .with(to_file)
        .with(to_stderr)
        .with(own(Level::INFO))
        .init();
    Ok(())
}

fn append_to(file: &Path) -> std::io::Result<File> {
    file.parent().map_or(Ok(()), std::fs::create_dir_all)?;
    if file.symlink_metadata().is_ok_and(|found| found.is_file() && found.len() > LONG_LOG_BYTES) {
        std::fs::rename(file, file.with_added_extension("old"))?;
    }
    File::options().create(true).append(true).mode(0o600).open(file)
}

fn default_log() -> Option<PathBuf> {
    let state =
        std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    Some(state.or_else(|| Some(std::env::home_dir()?.join(".local/state")))?.join("udlrcfs/log"))
}
