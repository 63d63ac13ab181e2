//! Arguments, and what people read.

mod administer;
mod arguments;
mod class;
mod code;
mod daemon;
mod extract;
mod fstab;
mod inspect;
mod key;
mod logging;
mod mount;
mod mount_helper;
mod output;
mod plan;
mod remount;
mod snapshot;
mod status;
mod target;
mod umount;
mod umount_helper;
mod usage;
mod verify;
mod watch;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::code::Kernel;
use crate::error::{Error, Result};
use arguments::{Arguments, Command};

/// How a command has ended, as the exit code says it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    Degraded = 3,
    Unreadable = 4,
}

pub fn main() -> ExitCode {
    let program = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    let outcome = match program.file_name().unwrap_or_default().to_string_lossy().split_once('.') {
        Some(("umount", _)) => return umount_helper::main(&Parser::parse()),
        Some(("mount", _)) => mount_helper::mount(Parser::parse()),
        _ => run(Parser::parse()),
    };
    let exit = outcome.unwrap_or_else(|error| match error {
        // Whoever read the output has had enough.
        Error::Io(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Exit::Failed,
        error => {
            output::note(&error.to_string());
            if matches!(error, Error::Config(_)) { Exit::Usage } else { Exit::Failed }
        }
    });
    ExitCode::from(exit as u8)
}

fn run(Arguments { command, json }: Arguments) -> Result<Exit> {
    Kernel::from_environment().map_err(|error| Error::Config(error.to_string()))?;
    if !matches!(command, Command::Mount(_)) {
        logging::to_terminal();
    }
    let out = output::Output { is_json: json };
    match command {
        Command::Mount(arguments) => mount::mount(&arguments),
        Command::Umount { pool, force } => umount::umount(&pool, force),
        Command::Init { backends } => mount::init(out, &backends),
        Command::Status { pool, watch: true } => watch::watch(out, &pool),
        Command::Status { pool, .. } => status::status(out, &pool),
        Command::Repair { pool } => status::repair(out, &pool),
        Command::Plan { backends, disks, tolerate } => {
            plan::plan(out, backends.as_deref(), disks.unwrap_or(0), tolerate)
        }
        Command::Code { k, class, verify, samples } => {
            code::code(out, k, &class, verify.then_some(samples))
        }
        Command::Scrub { pool } => administer::scrub(out, &pool),
        Command::Restripe { pool } => administer::restripe(out, &pool),
        Command::Snapshot(command) => snapshot::snapshot(out, command),
        Command::Key(command) => key::key(out, command),
        Command::Backend(command) => administer::backend(out, command),
        Command::Extract { backends, destination, paths } => {
            extract::extract(out, &backends, &destination, &paths)
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "udlrcfs", &mut script);
            Ok(std::io::Write::write_all(&mut std::io::stdout(), &script).map(|()| Exit::Done)?)
        }
        Command::Manual { directory } => {
            let written = std::fs::create_dir_all(&directory)
                .and_then(|()| clap_mangen::generate_to(Arguments::command(), &directory));
            written
                .map(|()| Exit::Done)
                .map_err(|error| Error::Failed(format!("{directory:?}: {error}")))
        }
        Command::Wait { directory } => status::wait(out, &directory),
        Command::Inspect { path, all } => inspect::inspect(out, &path, all),
        Command::Class { path, class, recursive } => {
            class::class(out, &path, class.as_deref(), recursive)
        }
    }
}
