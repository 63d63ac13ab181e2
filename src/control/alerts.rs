//! Logs each change of health, and runs the configured command on it.

use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Health, Status, word};
use crate::error::Result;
use crate::priority;
use crate::upkeep::Upkeep;

const LOOK_PAUSE: Duration = Duration::from_millis(250);
/// A command that hangs must not silence later alerts.
const COMMAND_PATIENCE: Duration = Duration::from_secs(60);

pub fn watch(upkeep: Arc<Upkeep>) -> Result<()> {
    let watch = move || {
        // So a pool that is mounted degraded is reported at once.
        let mut health = Health::Healthy;
        while !upkeep.pool.members.is_released() {
            let started = Instant::now();
            let status = Status::as_known(&upkeep);
            // Bad news holds at once, and good news only once it is verified.
            let has_changed =
                status.health > health || (status.health < health && status.is_verified);
            let took = started.elapsed();
            if has_changed && !upkeep.is_closed() {
                alert(&upkeep, std::mem::replace(&mut health, status.health), &status);
            }
            // Much new damage takes a while to add up, and this must stay a small part of the time.
            std::thread::sleep(LOOK_PAUSE.max(took * 50).min(COMMAND_PATIENCE));
        }
    };
    Ok(std::thread::Builder::new().name("alerts".into()).spawn(watch).map(drop)?)
}

fn alert(upkeep: &Upkeep, before: Health, status: &Status) {
    let (before, health) = (word(&before), word(&status.health));
    tracing::warn!(%before, %health, can_lose = status.can_lose, "health changed");
    let [program, arguments @ ..] = &upkeep.pool.config.on_health_change[..] else { return };
    let mut command = Command::new(program);
    command.args(arguments).stdin(Stdio::null()).stdout(Stdio::null());
    command.current_dir(upkeep.pool.config.file.parent().unwrap_or("/".as_ref()));
    command.env("UDLRCFS_MOUNT_POINT", upkeep.mount_point.get().cloned().unwrap_or_default()).envs(
        [
            ("UDLRCFS_HEALTH", health),
            ("UDLRCFS_PREVIOUS_HEALTH", before),
            ("UDLRCFS_POOL", status.pool.clone()),
            ("UDLRCFS_CAN_LOSE", status.can_lose.to_string()),
            ("UDLRCFS_BACKENDS", serde_json::to_string(&status.backends).unwrap_or_default()),
        ],
    );
    let run = priority::as_ordinary(&mut command).spawn().and_then(|mut child| {
        let deadline = Instant::now() + COMMAND_PATIENCE;
        while child.try_wait()?.is_none() && Instant::now() < deadline {
            std::thread::sleep(LOOK_PAUSE / 5);
        }
        child.kill().and_then(|()| child.wait())
    });
    match run {
        Ok(status) if status.success() => {}
        Ok(status) => tracing::warn!(?program, %status, "on_health_change failed"),
        Err(error) => tracing::warn!(?program, %error, "cannot run on_health_change"),
    }
}
