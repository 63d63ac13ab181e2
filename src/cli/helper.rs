//! `mount.udlrcfs`, as mount(8) and systemd call it for a line of /etc/fstab.

use std::path::PathBuf;

use clap::Parser;

use super::arguments::Mount;
use super::{Exit, daemon};
use crate::config::Config;
use crate::control::Daemon;
use crate::error::Result;
use crate::{fuse, mounts};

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
    #[arg(short, value_delimiter = ',')]
    options: Vec<String>,
    /// Check the arguments, and mount nothing
    #[arg(short)]
    fake: bool,
    /// Ignore unknown options
    #[arg(short)]
    sloppy: bool,
    #[arg(short, hide = true)]
    no_mtab: bool,
    #[arg(short, hide = true)]
    verbose: bool,
    #[arg(short, hide = true)]
    type_name: Option<String>,
}

pub fn is_invoked() -> bool {
    let program = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    program.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"mount."))
}

pub fn mount(mut arguments: Arguments) -> Result<Exit> {
    if arguments.sloppy {
        arguments
            .options
            .retain(|option| fuse::Options::parse(std::slice::from_ref(option)).is_ok());
    }
    fuse::Options::parse(&arguments.options)?;
    let (config, point) = (Config::load(&arguments.file)?, mounts::resolve(&arguments.directory)?);
    // `mount -a` cannot tell from the mount table that this line is mounted.
    if arguments.fake || Daemon::holding(&config).is_some_and(|daemon| daemon.mount_point == point)
    {
        return Ok(Exit::Done);
    }
    let Arguments { file: backends, directory, options, .. } = arguments;
    daemon::start(&Mount { directory, backends, options, no_create: true, ..Mount::default() })
}
