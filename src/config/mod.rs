//! `dirs.toml`: read, checked, and filled in with defaults.

mod backend;
mod cache;
mod edit;
mod encryption;
mod paths;
mod schedule;
mod syntax;
mod text;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::error::{Error, Result, ensure_config};
use crate::layout::{ClassSettings, Layout, LayoutSettings, MAX_BACKENDS};
pub use backend::{BackendConfig, BackendKind, BucketConfig};
pub use cache::CacheConfig;
pub use edit::{Edit, replace_file};
pub use encryption::{EncryptionConfig, KeySource, forbid_core_dumps};
pub use paths::tidy;
pub use schedule::{MAX_SNAPSHOTS, Period, SnapshotConfig, check_snapshot_name};
pub use syntax::{Addressing, Compression, Heal};

/// Unless it is set, a lease lasts this many times `io_timeout`.
const LEASE_TIMEOUTS: u32 = 3;
/// Fourteen stripes under way on six backends, and two being filled.
const WRITE_BUFFER_BYTES: usize = 256 << 20;
/// A commit must end within two seconds of its cut.
const LONGEST_BACKLOG: Duration = Duration::from_millis(1250);
const BACKLOGS_PER_TIMEOUT: u32 = 8;

#[derive(Clone, Debug)]
pub struct Config {
    /// The file that this was read from, as an absolute path.
    pub file: PathBuf,
    pub backends: Vec<BackendConfig>,
    /// For as many backends as are listed, spares aside. A pool goes by the number of its members.
    pub layout: Layout,
    pub layout_settings: LayoutSettings,
    pub heal: Heal,
    pub io_timeout: Duration,
    /// How much longer a disk gets that may be waking from standby.
    pub wake_time: Duration,
    pub lease_time: Duration,
    pub write_buffer_bytes: usize,
    pub heat: HeatConfig,
    pub snapshots: SnapshotConfig,
    pub cache: Option<CacheConfig>,
    /// For files that no xattr decides.
    pub compression: Compression,
    pub encryption: Option<EncryptionConfig>,
    pub scrub_every: Option<Duration>,
    pub replace_after: Option<Duration>,
    pub metrics: Option<SocketAddr>,
    /// Further names under which the page is served.
    pub metrics_hosts: Vec<String>,
    /// A program and its arguments.
    pub on_health_change: Vec<String>,
    /// How long a backend that was disturbed must stay unchanged before it is used again.
    pub quiet_period: Duration,
}

#[derive(Clone, Copy, Debug)]
pub struct HeatConfig {
    pub half_life: Duration,
    /// The share of the pool's capacity that automatic promotion may spend, from 0 to 1.
    pub budget: f64,
}

impl Config {
    pub fn load(file: &Path) -> Result<Self> {
        let load = || {
            let config = Self::parse(&std::path::absolute(file)?, &text::read(file)?)?;
            paths::check_distinct(&config)?;
            paths::check_key_file(&config)?;
            Ok(config)
        };
        load().map_err(|error: Error| Error::Config(format!("{}: {error}", file.display())))
    }

    /// Looks at no path, but takes relative ones from the folder of `file`.
    pub fn parse(file: &Path, text: &str) -> Result<Self> {
        let settings = syntax::parse(text)?;
        let mut classes = BTreeMap::new();
        for (name, syntax::Class { r, delta }) in settings.class {
            ensure_config!(
                classes.insert(name.trim().to_lowercase(), ClassSettings { r, delta }).is_none(),
                "class {name:?} is defined twice, as letter case does not count; remove one"
            );
        }
        let layout = LayoutSettings { tolerate: settings.tolerate, data: settings.data, classes };
        let io_timeout = settings.io_timeout.unwrap_or(Duration::from_secs(10));
        let shortest_lease = io_timeout * LEASE_TIMEOUTS;
        ensure_config!(
            settings.lease.is_none_or(|lease| lease >= shortest_lease),
            "`lease` must be at least three times `io_timeout`, or one slow request could lose it; \
             write \"{}\" or more",
            humantime::format_duration(shortest_lease)
        );
        let spare_count = settings.backends.iter().filter(|it| it.spare == Some(true)).count();
        Ok(Self {
            file: file.to_owned(),
            layout: layout_without_spares(settings.backends.len(), spare_count, &layout)?,
            layout_settings: layout,
            backends: backend::all(file, settings.backends)?,
            heal: settings.heal,
            io_timeout,
            lease_time: settings.lease.unwrap_or(shortest_lease),
            wake_time: Duration::from_secs(if settings.io_timeout.is_some() { 0 } else { 30 }),
            write_buffer_bytes: settings.write_buffer.unwrap_or(WRITE_BUFFER_BYTES),
            heat: HeatConfig {
                half_life: settings.heat.half_life.unwrap_or(Duration::from_secs(24 * 3600)),
                budget: settings.heat.budget.unwrap_or(0.1),
            },
            snapshots: SnapshotConfig::new(settings.snapshots)?,
            cache: settings.cache.map(|it| CacheConfig::new(file, it)).transpose()?,
            compression: settings.compression,
            encryption: settings
                .encryption
                .map(|it| EncryptionConfig::new(file, it))
                .transpose()?,
            scrub_every: settings.scrub_every,
            replace_after: settings.replace_after,
            metrics: settings.metrics,
            metrics_hosts: settings.metrics_hosts,
            on_health_change: settings.on_health_change,
            quiet_period: Duration::from_secs(2),
        })
    }

    /// The entries that are no spares.
    pub fn regular_backends(&self) -> impl Iterator<Item = &BackendConfig> {
        self.backends.iter().filter(|entry| !entry.is_spare)
    }

    /// For how long a backend may be given work in advance.
    pub fn backlog_time(&self) -> Duration {
        (self.io_timeout / BACKLOGS_PER_TIMEOUT).min(LONGEST_BACKLOG)
    }

    /// Refuses a mount point that would hide a backend or the cache, or lie within one.
    pub fn check_mount_point(&self, mount_point: &Path) -> Result<()> {
        paths::check_mount_point(self, mount_point)
    }

    /// The file whose presence says that this configuration has had its pool created.
    pub fn marker(&self) -> PathBuf {
        self.file.with_added_extension("pool")
    }
}

fn layout_without_spares(
    listed: usize,
    spares: usize,
    settings: &LayoutSettings,
) -> Result<Layout> {
    ensure_config!(
        spares == 0 || listed <= MAX_BACKENDS,
        "a pool takes at most {MAX_BACKENDS} backends, spares included, not {listed}; list fewer"
    );
    Layout::new(listed - spares, settings).map_err(|error| match spares {
        0 => error,
        _ => Error::Config(format!("{error}. Those with `spare = true` do not count")),
    })
}
