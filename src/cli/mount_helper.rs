//! `mount.udlrcfs`, as mount(8) and systemd call it for a line of /etc/fstab.

use std::path::{Path, PathBuf};

use clap::Parser;

use super::arguments::{Ignored, Mount};
use super::fstab::{self, Written};
use super::output::warn;
use super::{Exit, daemon, remount, umount};
use crate::config::Config;
use crate::control::{self, Daemon};
use crate::error::{Result, ensure_config};
use crate::fuse::Options;
use crate::mounts;

/// Mount a udlrcfs pool from /etc/fstab. It never creates a pool
#[derive(Parser)]
#[command(name = "mount.udlrcfs", version)]
#[command(
    after_help = "Example:\n  /etc/udlrcfs/dirs.toml  /mnt/data  udlrcfs  defaults,nofail,allow_other  0 0"
)]
pub struct Arguments {
    /// The file that lists the backends
    file: PathBuf,
    /// The mount point
    directory: PathBuf,
    /// Mount options
    #[arg(short)]
    options: Vec<String>,
    /// Check the arguments, and mount nothing
    #[arg(short)]
    fake: bool,
    /// Ignore unknown options
    #[arg(short)]
    sloppy: bool,
    #[command(flatten)]
    _ignored: Ignored,
    #[arg(short = 'N', hide = true)]
    namespace: Option<String>,
}

pub fn mount(arguments: Arguments) -> Result<Exit> {
    let Arguments { file, directory, options, fake, sloppy, namespace, .. } = arguments;
    ensure_config!(
        namespace.is_none(),
        "the daemon must start in the namespace of its mount; run mount under `nsenter --mount`"
    );
    let mut options = Options::words(&options);
    if sloppy {
        options.retain(|word| {
            let parsed = Options::parse(std::slice::from_ref(word));
            parsed.inspect_err(|_| warn(&format!("ignored the unknown option {word:?}"))).is_ok()
        });
    }
    let is_remount = Options::parse(&options)?.is_remount;
    let point = mounts::resolve(&directory)?;
    let written = Written::for_mount(&file, &point);
    // First, so that the `nodev` and `nosuid` that mount(8) does pass on win.
    let options = [withheld(&written, &point, is_remount), options].concat();
    if is_remount {
        let mount = umount::mount_at(&point)?;
        return if fake { Ok(Exit::Done) } else { remount::replace_options(&mount, &options) };
    }
    let config = Config::load(&file)?;
    warn_of_order(&config, &point, &written);
    // `mount -a` cannot always tell from the mount table that this line is mounted.
    let is_served =
        |mount: mounts::Mount| Daemon::holding(&config).is_some_and(|it| it.device == mount.device);
    if fake || control::mount_at(&point).is_some_and(is_served) {
        return Ok(Exit::Done);
    }
    daemon::start(&Mount {
        directory,
        backends: file,
        options,
        no_create: true,
        ..Mount::default()
    })
}

/// `dev` and `suid`, where they were asked for. Without a line in fstab, a remount keeps them.
fn withheld(written: &Written, point: &Path, is_remount: bool) -> Vec<String> {
    let current = control::mount_at(point).filter(|_| is_remount && written.in_fstab.is_none());
    let current = current.iter().flat_map(Options::words_of).chain(written.all().cloned());
    current.filter(|word| ["dev", "suid"].contains(&&**word)).collect()
}

fn warn_of_order(config: &Config, point: &Path, written: &Written) {
    let Some(words) =
        written.in_fstab.as_ref().filter(|_| Path::new("/run/systemd/system").exists())
    else {
        return;
    };
    let missing = fstab::missing_options(config, point, words);
    if !missing.is_empty() {
        warn(&format!(
            "systemd may mount this pool before its backends are there, and take them away \
             before it is saved; add to its line in fstab: {}",
            missing.join(",")
        ));
    }
}
