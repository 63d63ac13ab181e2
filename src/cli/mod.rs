//! Arguments, and what people read.

mod arguments;
mod class;
mod code;
mod daemon;
mod inspect;
mod logging;
mod mount;
mod output;
mod plan;
mod status;
mod target;
mod umount;
mod verify;

use std::process::ExitCode;

use clap::Parser;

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
    let exit = run(Arguments::parse()).unwrap_or_else(|error| match error {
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
        Command::Umount { directory, force } => umount::umount(&directory, force),
        Command::Init { backends } => mount::init(out, &backends),
        Command::Status { pool } => status::status(out, &pool),
        Command::Repair { pool } => status::repair(out, &pool),
        Command::Plan { backends, disks, tolerate } => {
            plan::plan(out, backends.as_deref(), disks.unwrap_or(0), tolerate)
        }
        Command::Code { k, class, verify, samples } => {
            code::code(out, k, &class, verify.then_some(samples))
        }
        Command::Wait { directory } => status::wait(out, &directory),
        Command::Inspect { path, all } => inspect::inspect(out, &path, all),
        Command::Class { path, class, recursive } => {
            class::class(out, &path, class.as_deref(), recursive)
        }
    }
}
