//! `[cache]`: where copies of hot shards are kept, and how many.

use std::path::{Path, PathBuf};

use super::{BackendConfig, BackendKind, paths, syntax};
use crate::error::{Error, Result, ensure_config};

#[derive(Clone, Debug)]
pub struct CacheConfig {
    /// It is reached as a backend is.
    pub directory: BackendConfig,
    pub size_bytes: u64,
    pub config_file: PathBuf,
}

impl CacheConfig {
    pub(super) fn new(file: &Path, settings: syntax::Cache) -> Result<Self> {
        let syntax::Cache { path: Some(listed), size: Some(size_bytes) } = settings else {
            return Err(Error::Config(
                r#"`[cache]` needs both a `path` and a `size`; write, for example, path = "/srv/ssd/udlrcfs" and size = "200 GiB""#
                    .into(),
            ));
        };
        ensure_config!(
            !listed.contains("://"),
            "the cache cannot be at a URL; give the `path` of a directory on a fast disk"
        );
        let path = paths::absolute(file, "the cache's path", &listed)?;
        let directory = BackendConfig {
            listed,
            location: path.to_string_lossy().into_owned(),
            kind: BackendKind::Directory(path),
            domain: None,
            // Two writers could only cost each other copies, which is not worth a lease.
            is_shared: Some(false),
            is_spare: false,
        };
        Ok(Self { directory, size_bytes, config_file: file.to_owned() })
    }

    /// It says which mount point holds the cache, for when its disk is not there. All links to a
    /// configuration lead to the same.
    pub fn anchor_file(&self) -> PathBuf {
        self.config_file
            .canonicalize()
            .unwrap_or(self.config_file.clone())
            .with_added_extension("cache")
    }
}
