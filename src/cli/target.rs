//! Reaches a pool: through its daemon if it is mounted, and otherwise by opening it.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;
use signal_hook::consts::{SIGINT, SIGTERM};

use super::arguments::PoolName;
use super::output::{self, Bar};
use super::usage::Usage;
use crate::config::Config;
use crate::control::{self, Daemon, Request};
use crate::error::{Error, ForeignLease, Result};
use crate::pool::{Access, Creation, Pool};
use crate::shell::{pool_arguments, quoted};
use crate::upkeep::{Progress, Upkeep};

/// A daemon whose mount has just gone holds the locks until it has saved everything.
pub const LOCK_PATIENCE: Duration = Duration::from_secs(10);
const SECOND: Duration = Duration::from_secs(1);

impl PoolName {
    /// As the user would type it again.
    pub fn spelling(&self) -> String {
        pool_arguments(
            self.mount_point.as_deref(),
            self.backends.as_deref().unwrap_or(Path::new("")),
        )
    }

    /// `access` is what the request needs if the pool has to be opened for it.
    pub fn ask<T: DeserializeOwned>(&self, request: Request, access: Access) -> Result<T> {
        self.with(access, |target| target.ask(request))
    }

    /// For several requests. A pool that has to be opened is so only once.
    pub fn with<T>(&self, access: Access, work: impl FnOnce(&Target) -> Result<T>) -> Result<T> {
        let Some(file) = &self.backends else {
            let point = self.mount_point.as_deref().unwrap_or(Path::new(""));
            return work(&Target::Mounted(daemon_serving(point)?));
        };
        let config = Config::load(file)?;
        if let Some(daemon) = Daemon::holding(&config) {
            return work(&Target::Mounted(daemon));
        }
        let upkeep = Upkeep::new(open(config, access, Creation::Never)?.0);
        let outcome = work(&Target::Opened(Arc::clone(&upkeep)));
        let closed = upkeep.close();
        outcome.and_then(|value| closed.map(|()| value))
    }
}

pub enum Target {
    Mounted(Daemon),
    Opened(Arc<Upkeep>),
}

impl Target {
    pub fn ask<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        match self {
            Self::Mounted(daemon) => ask(daemon, &request),
            Self::Opened(upkeep) => {
                decode(control::execute(upkeep, request, &mut interruptible_bar()?)?)
            }
        }
    }
}

/// The daemon of the mount that holds `path`.
pub fn daemon_serving(path: &Path) -> Result<Daemon> {
    let daemon = Daemon::of(&control::mount_holding(path)?)?;
    if !daemon.peer.is_root_or_this_user() {
        output::note(&format!(
            "this mount is another user's, and all that follows is the word of {}",
            daemon.peer
        ));
    }
    Ok(daemon)
}

pub fn ask<T: DeserializeOwned>(daemon: &Daemon, request: &Request) -> Result<T> {
    let mut bar = Bar::default();
    decode(daemon.ask(request, &mut |progress| {
        bar.show(progress);
        true
    })?)
}

fn decode<T: DeserializeOwned>(value: serde_json::Value) -> Result<T> {
    serde_json::from_value(value).map_err(|error| {
        Error::Failed(format!(
            "cannot read the daemon's answer: {error}; after an upgrade, mount again"
        ))
    })
}

/// Shows progress. The first signal asks the work to end in order, and the second ends the process.
pub fn interruptible_bar() -> Result<impl FnMut(Progress) -> bool> {
    let flag = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_shutdown(signal, 1, Arc::clone(&flag))?;
        signal_hook::flag::register(signal, Arc::clone(&flag))?;
    }
    let mut bar = Bar::default();
    Ok(move |progress| {
        bar.show(progress);
        !flag.load(Ordering::Relaxed)
    })
}

/// Opens a pool, waiting for locks that no mount accounts for, and for leases that nobody renews.
pub fn open(config: Config, access: Access, creation: Creation) -> Result<(Pool, bool)> {
    let (started, mut has_said) = (Instant::now(), false);
    let mut first_seen = HashMap::new();
    loop {
        let outcome = Pool::open(config.clone(), access, creation);
        let Err(Error::Busy { backend, holder }) = &outcome else {
            return outcome.inspect(|_| warn_of_key_file(&config));
        };
        let unrenewed = holder.lease.as_ref().filter(|lease| {
            *first_seen.entry(backend.clone()).or_insert_with(|| lease.text.clone()) == lease.text
        });
        if unrenewed.is_none() && started.elapsed() >= LOCK_PATIENCE {
            return outcome;
        }
        refuse_if_mounted(&config)?;
        if started.elapsed() > Duration::from_secs(1) && !std::mem::replace(&mut has_said, true) {
            output::note(&match unrenewed {
                Some(lease) => format!(
                    "waiting for {holder}; if it has died, its lease runs out in {}",
                    humantime::format_duration(Duration::from_secs(lease.left.as_secs() + 1))
                ),
                None => "waiting for another process to release the backends".into(),
            });
        }
        // Requests to buckets cost money.
        let pause = |lease: &ForeignLease| (lease.left / 20).clamp(SECOND, 10 * SECOND);
        std::thread::sleep(holder.lease.as_ref().map_or(SECOND / 20, pause));
    }
}

fn warn_of_key_file(config: &Config) {
    if let Some(path) = config.encryption.as_ref().and_then(|it| it.exposed_file()) {
        output::warn(&format!(
            "every user can read the key file; run `chmod 600 {}`",
            quoted(&path.to_string_lossy())
        ));
    }
}

pub fn refuse_if_mounted(config: &Config) -> Result<()> {
    let Some(daemon) = Daemon::holding(config) else { return Ok(()) };
    let (shown, peer) = (daemon.mount_point.display(), daemon.peer);
    let is_here =
        control::mount_at(&daemon.mount_point).is_some_and(|it| it.device == daemon.device);
    let name = pool_arguments(is_here.then_some(&daemon.mount_point), &config.file);
    let place = match Usage::new(&daemon, None).ok().filter(|_| !is_here) {
        None => format!("it is already mounted at {shown} by {peer}"),
        Some(usage) => {
            let user = usage
                .user()
                .unwrap_or("it is mounted in another namespace, or under another mount".into());
            format!("{peer} still serves it, and {user}")
        }
    };
    Err(Error::Failed(format!(
        "the pool is in use: {place}; use it there, or run `udlrcfs umount {name}` first"
    )))
}
