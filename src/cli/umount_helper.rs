//! `umount.fuse.udlrcfs`, which umount(8) calls. It returns once the daemon has saved everything,
//! since at shutdown the disks and the network go next.

use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

use clap::Parser;

use super::arguments::Ignored;
use super::{output, remount, umount, usage};
use crate::control::{self, Daemon, Request};
use crate::error::{Error, Result};
use crate::mounts::{self, Mount};
use crate::{fuse, processes};

/// As umount(8) has it.
const FAILURE: u8 = 32;

/// Unmount a udlrcfs pool for umount(8), and wait until it is saved
#[derive(Parser)]
#[command(name = "umount.fuse.udlrcfs", version)]
pub struct Arguments {
    /// The mount point
    directory: PathBuf,
    /// Unmount even if changes cannot be saved
    #[arg(short)]
    force: bool,
    /// The same, and even if files are open
    #[arg(short)]
    lazy: bool,
    /// If it is busy, make it read-only
    #[arg(short)]
    read_only: bool,
    /// Unmount in this namespace, and do not wait
    #[arg(short = 'N')]
    namespace: Option<String>,
    #[command(flatten)]
    _ignored: Ignored,
}

pub fn main(arguments: &Arguments) -> ExitCode {
    arguments.run().map_or_else(
        |error| {
            output::note(&error.to_string());
            FAILURE.into()
        },
        |()| ExitCode::SUCCESS,
    )
}

impl Arguments {
    fn run(&self) -> Result<()> {
        let point = mounts::resolve(&self.directory)?;
        let mount = control::mount_at(&point).filter(|_| self.namespace.is_none());
        // A daemon that cannot be reached must not keep a mount in place.
        let Some((daemon, mount)) = mount.and_then(|it| Some((Daemon::of(&it).ok()?, it))) else {
            return self.unmount(&point);
        };
        let saved = umount::save(&daemon, "-l");
        if saved.is_err() && !self.force && !self.lazy && is_last(&mount)? {
            return saved;
        }
        let quietly = &mut |_| true;
        let mut exit = daemon.send(&Request::AwaitExit).ok();
        exit.take_if(|exit| exit.next(quietly).is_err());
        self.unmount(&point)?;
        // If other mounts keep it going, that is as with any filesystem.
        let is_going = match daemon.is_release_1() {
            true => {
                self.lazy
                    || !is_last(&mount)?
                    || control::mount_at(&point).is_some_and(|it| it.id == mount.id)
            }
            false => usage::describe(&daemon).is_some_and(|it| it.is_connected),
        };
        exit.filter(|_| !is_going).map_or(Ok(()), |exit| exit.finish(quietly).map(drop))
    }

    /// Leaves it to umount(8), which knows who may, and keeps a table of its own.
    fn unmount(&self, point: &Path) -> Result<()> {
        // Without -c, which only root may give, it asks the daemon about the path.
        let is_root = rustix::process::geteuid().is_root();
        let flags = [(self.lazy, "-l"), (self.force, "-f"), (is_root, "-c")];
        let mut command = Command::new("umount");
        command.arg("-i").args(flags.into_iter().filter(|it| it.0).map(|it| it.1));
        command.args(self.namespace.iter().flat_map(|it| ["-N", it])).arg("--").arg(point);
        let ran = command
            .env("LC_ALL", "C")
            .output()
            .map_err(|error| Error::Failed(format!("cannot run umount: {error}")))?;
        let said = String::from_utf8_lossy(&ran.stderr);
        match ran.status.success() {
            true => Ok(()),
            false if !said.contains("is busy") => Err(Error::Failed(said.trim_end().into())),
            false if self.read_only => {
                remount::change_options(point, &["ro".into()])?;
                output::note(&format!("{} is busy, and has been made read-only", point.display()));
                Ok(())
            }
            false => Err(fuse::busy(point)),
        }
    }
}

/// Whether its filesystem has no other mount that can be seen.
fn is_last(mount: &Mount) -> Result<bool> {
    let others = processes::other_mount_tables().flat_map(|(_, table)| table);
    Ok(!mounts::table()?
        .into_iter()
        .chain(others)
        .any(|it| it.device == mount.device && it.id != mount.id))
}
