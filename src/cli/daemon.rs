//! The life of the process that serves a mount.

use std::backtrace::Backtrace;
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::arguments::Mount;
use super::{Exit, fstab};
use crate::control::{self, Metrics, Server};
use crate::error::{Error, Result};
use crate::fuse::{Mounted, Options};
use crate::pool::Pool;
use crate::upkeep::{Threads, Upkeep};

const READY: &str = "ready";
/// How long the kernel gets to let go, once told to.
const RELEASE_PATIENCE: Duration = Duration::from_secs(1);

#[derive(PartialEq, Eq)]
enum Event {
    Stop,
    Unmounted,
}

/// Starts the daemon, relays what it says, and returns once its mount works or it has failed.
pub fn start(arguments: &Mount) -> Result<Exit> {
    let mut command = Command::new(std::env::current_exe()?);
    command
        .args(["mount", "--detach", "--backends"])
        .arg(std::path::absolute(&arguments.backends)?);
    command.arg(format!("--options={}", arguments.options.join(",")));
    command.args(arguments.degraded.then_some("--degraded"));
    command.args(arguments.no_create.then_some("--no-create"));
    if let Some(log) = &arguments.log {
        command.arg("--log").arg(std::path::absolute(log)?);
    }
    // In the root directory it keeps no filesystem busy.
    command.arg(std::path::absolute(&arguments.directory)?).current_dir("/");
    let mut child =
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    let mut said = String::new();
    if let (Some(mut errors), Some(mut answer)) = (child.stderr.take(), child.stdout.take()) {
        let _ = io::copy(&mut errors, &mut io::stderr())
            .or_else(|_| io::copy(&mut errors, &mut io::sink()));
        answer.read_to_string(&mut said)?;
    }
    if said == READY {
        return Ok(Exit::Done);
    }
    let status = child.wait()?;
    match status.code() {
        Some(1) => Ok(Exit::Failed),
        Some(2) => Ok(Exit::Usage),
        _ => Err(Error::Failed(format!("the daemon ended before mounting: {status}"))),
    }
}

/// Serves until the pool is unmounted or a signal arrives, and then saves everything.
pub fn serve(
    pool: Pool,
    point: &Path,
    options: &Options,
    metrics: Option<Metrics>,
    should_detach: bool,
) -> Result<Exit> {
    // After a panic the tree cannot be trusted, and a crash is something that the pool survives.
    std::panic::set_hook(Box::new(|panic| {
        if crate::workers::is_panic_contained() {
            return;
        }
        // Standard error may lead nowhere.
        tracing::error!(%panic, backtrace = %Backtrace::force_capture(), "crashed");
        std::process::abort();
    }));
    let (events, received) = crossbeam_channel::unbounded();
    let notify = |event: fn() -> Event| {
        let events = events.clone();
        move || drop(events.send(event()))
    };
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    let stop = notify(|| Event::Stop);
    std::thread::Builder::new()
        .name("signals".into())
        .spawn(move || signals.forever().for_each(|_| stop()))?;

    let upkeep = Upkeep::new(pool);
    let threads = Threads::start(&upkeep, point)?;
    metrics.map(|metrics| metrics.serve(Arc::clone(&upkeep))).transpose()?;
    let mounted = Mounted::new(Arc::clone(&upkeep.pool), point, options)?;
    let server = Server::start(Arc::clone(&upkeep), &mounted.attached, notify(|| Event::Stop))?;
    fstab::introduce(&mounted.attached.mount, &upkeep.pool.config);
    let mut served = mounted.serve(notify(|| Event::Unmounted))?;
    control::watch_health(Arc::clone(&upkeep))?;
    if should_detach {
        leave_terminal()?;
    }
    tracing::info!(pool = %upkeep.pool.members.pool, ?point, "mounted");

    if received.recv() == Ok(Event::Stop) {
        server.note_stopping();
        if let Err(error) = upkeep.pool.collect_pages() {
            tracing::warn!(%error, "cannot store all mapped pages");
        }
        served.detach();
        // Files that are still open keep the session alive, and get errors from now on.
        let deadline = std::time::Instant::now() + RELEASE_PATIENCE;
        while received.recv_deadline(deadline) == Ok(Event::Stop) {}
    }
    drop(threads);
    let outcome = upkeep.close().map_err(|error| {
        tracing::error!(%error, "unmounted without saving the latest changes");
        Error::Failed(format!("unmounted, but the latest changes are lost: {error}"))
    });
    drop(served);
    server.announce_exit(&outcome);
    outcome.inspect(|()| tracing::info!("unmounted")).map(|()| Exit::Done)
}

/// Tells the waiting parent that the mount works, and closes the pipes that it waits on.
fn leave_terminal() -> Result<()> {
    let _ = rustix::process::setsid();
    let null = File::options().write(true).open("/dev/null")?;
    // The mount stands even if the parent has gone.
    let _ = write!(io::stdout(), "{READY}").and_then(|()| io::stdout().flush());
    rustix::stdio::dup2_stdout(&null)
        .and_then(|()| rustix::stdio::dup2_stderr(&null))
        .map_err(io::Error::from)?;
    Ok(())
}
