//! The record of the mount point that holds the cache. It tells a disk that is not mounted from a cache
//! that was deleted.

use std::io::{self, ErrorKind};
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{Problem, Purpose};
use crate::config::{CacheConfig, replace_file};

#[derive(PartialEq, Serialize, Deserialize)]
struct Anchor {
    path: String,
    mount_point: String,
}

impl Anchor {
    /// A disk may have been mounted over this one. It is the other way round that fills the wrong disk.
    fn is_missed_by(&self, now: &Self) -> bool {
        let is_within = |path: &str| Path::new(path).starts_with(&self.mount_point);
        (now.path == self.path || is_within(&now.path)) && !is_within(&now.mount_point)
    }
}

/// Compares the `mount_point` that holds the cache's path now with the record, and brings that up to date.
pub fn check(config: &CacheConfig, mount_point: String, purpose: Purpose) -> Result<(), Problem> {
    let (file, now) =
        (config.anchor_file(), Anchor { path: config.directory.location.clone(), mount_point });
    let line = serde_json::to_string(&now).unwrap_or_default();
    let outcome = match read(&file) {
        Ok(Some(old)) if old.is_missed_by(&now) => {
            return Err(Problem::Unmounted { anchor: old.mount_point, file });
        }
        Ok(old) if purpose == Purpose::Look || old == Some(now) => Ok(()),
        Ok(_) => replace_file(&file, format!("{line}\n").as_bytes(), &config.config_file),
        Err(error) => Err(error),
    };
    outcome.map_err(|error| Problem::Unrecorded { file, error: error.to_string(), line })
}

fn read(file: &Path) -> io::Result<Option<Anchor>> {
    match std::fs::read(file) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        bytes => {
            serde_json::from_slice(&bytes?).map(Some).map_err(|_| io::Error::other("it is damaged"))
        }
    }
}
