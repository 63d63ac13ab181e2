//! `mount` and `init`: check everything, open the pool, and hand over to the daemon.

use std::io::ErrorKind;
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::fs::Access as Permission;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::arguments::Mount;
use super::output::{Output, counted, note, warn};
use super::{Exit, daemon, logging, remount, target};
use crate::config::Config;
use crate::control::{self, Metrics, Warning};
use crate::error::{Error, Result, ensure_config};
use crate::pool::{Access, Creation, Pool};
use crate::{fuse, mounts, priority, processes};

pub fn mount(arguments: &Mount) -> Result<Exit> {
    let options = fuse::Options::parse(&arguments.options)?;
    if options.is_remount {
        let words =
            arguments.options.iter().cloned().chain(arguments.degraded.then(|| "degraded".into()));
        return remount::change_options(&arguments.directory, &Vec::from_iter(words));
    }
    if !arguments.foreground && !arguments.detach {
        return daemon::start(arguments);
    }
    priority::claim();
    options.warnings.iter().for_each(|it| warn(it));
    let config = Config::load(&arguments.backends)?;
    let point = vet_mount_point(&config, &arguments.directory)?;
    fuse::check_device()?;
    // A second mount is told that it is one, not that its port is taken.
    target::refuse_if_mounted(&config)?;
    let metrics = config.metrics.map(bind_metrics).transpose()?;
    logging::for_daemon(arguments.log.as_deref(), arguments.detach)?;
    // More descriptors keep more shards open.
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    let access =
        Access::of_mount(options.is_read_only(), arguments.degraded || options.is_degraded);
    let creation = if arguments.no_create { Creation::Never } else { Creation::IfUnused };
    let (pool, is_new) = target::open(config, access, creation)?;
    if is_new {
        note(&created(&pool));
        Warning::all(&pool).iter().for_each(|it| warn(&it.text));
    } else if !pool.members.can_recover() {
        warn(&format!(
            "too few backends are left for a quorum. The pool is read-only until more \
             return, and its tree may be old. To write all the same, mount with --degraded{}",
            pool.members.offline_lines()
        ));
    }
    pool.doubt().inspect(|doubt| warn(doubt));
    std::fs::create_dir_all(&point)?;
    daemon::serve(pool, &point, &options, metrics, arguments.detach)
}

fn bind_metrics(address: SocketAddr) -> Result<Metrics> {
    let (started, own) = (Instant::now(), [0, rustix::process::geteuid().as_raw()]);
    loop {
        let users = processes::users_of_port(address.port());
        let is_ours = !users.is_empty() && users.iter().all(|uid| own.contains(uid));
        let error = match TcpListener::bind(address) {
            Ok(listener) => return Ok(Metrics::Bound(listener)),
            Err(error) => error,
        };
        let problem = format!("cannot serve metrics on {address}: {error}");
        let is_taken = error.kind() == ErrorKind::AddrInUse;
        // Any user can take a port, and that must not keep a pool from mounting.
        if is_taken && !is_ours {
            warn(&format!(
                "{problem}. Another user has the port; the daemon takes it once it is free"
            ));
            return Ok(Metrics::Awaited(address));
        }
        // A daemon whose mount has just gone holds the port until it has saved everything.
        ensure_config!(
            is_taken && started.elapsed() < target::LOCK_PATIENCE,
            "{problem}; set `metrics` to a free port"
        );
        std::thread::sleep(Duration::from_millis(50));
    }
}

pub fn init(out: Output, file: &Path) -> Result<Exit> {
    let (pool, _) = target::open(Config::load(file)?, Access::ReadWrite, Creation::Always)?;
    let warnings = Warning::all(&pool);
    pool.close(|| Ok(()))?;
    let report = serde_json::json!({
        "pool": pool.members.pool.to_string(),
        "tolerate": pool.config.layout.tolerate,
        "is_encrypted": pool.members.key.is_some(),
        "warnings": warnings,
    });
    out.report(&report, |_| vec![created(&pool)])?;
    warnings.iter().for_each(|it| warn(&it.text));
    Ok(Exit::Done)
}

fn created(pool: &Pool) -> String {
    let (backends, tolerate) =
        (counted(pool.members.all().len(), "backend"), pool.config.layout.tolerate);
    let created =
        format!("created pool {} on {backends}; any {tolerate} can be lost", pool.members.pool);
    match pool.members.key {
        None => created,
        Some(_) => format!(
            "{created}. It is encrypted: if its key is lost, so is all its data. `udlrcfs key add --generate` \
             makes a recovery key"
        ),
    }
}

/// Returns the resolved path. It creates nothing, but clears a mount that a crash has left there.
fn vet_mount_point(config: &Config, given: &Path) -> Result<PathBuf> {
    let point = mounts::resolve(given).map_err(|error| {
        Error::Config(format!("cannot use {given:?} as a mount point: {error}"))
    })?;
    let shown = point.display();
    config.check_mount_point(&point)?;
    if let Some(earlier) = control::mount_at(&point) {
        if !control::is_dead(&earlier) {
            return Err(Error::Failed(format!(
                "a pool is already mounted at {shown}; run `udlrcfs umount {shown}` first"
            )));
        }
        fuse::unmount_lazily(&point)?;
        note(&format!("cleared the dead mount at {shown}"));
    }
    let nearest = point.ancestors().find(|path| path.exists()).unwrap_or(&point);
    ensure_config!(nearest.is_dir(), "{} is not a directory; mount on one", nearest.display());
    let is_root_mounting_over = nearest == point && rustix::process::geteuid().is_root();
    ensure_config!(
        is_root_mounting_over || rustix::fs::access(nearest, Permission::WRITE_OK).is_ok(),
        "cannot mount on {shown}: no permission to write to {}; choose a directory of your own",
        nearest.display()
    );
    Ok(point)
}
