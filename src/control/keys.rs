//! The answer to `key`. Its field names are those of the JSON that scripts rely on.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::pool::Pool;

#[derive(Serialize, Deserialize)]
pub struct KeyList {
    pub keys: Vec<KeyReport>,
    /// The slot that `key add` has filled, or `key remove` has emptied.
    pub slot: Option<u32>,
    /// Their labels may lack a slot, or have one that was removed.
    pub outdated_backends: Vec<String>,
    pub config: PathBuf,
}

#[derive(Serialize, Deserialize)]
pub struct KeyReport {
    pub slot: u32,
    pub created: i64,
    /// What Argon2id takes.
    pub memory_bytes: u64,
    pub passes: u32,
}

impl KeyList {
    pub(super) fn of(pool: &Pool, slot: Option<u32>) -> Result<Self> {
        let keys = pool.keys()?.slots.into_iter().map(|it| KeyReport {
            slot: it.number,
            created: it.created,
            memory_bytes: u64::from(it.cost.memory_kib) << 10,
            passes: it.cost.passes,
        });
        let (outdated_backends, config) =
            (pool.backends_with_other_keys(), pool.config.file.clone());
        Ok(Self { keys: keys.collect(), slot, outdated_backends, config })
    }
}
