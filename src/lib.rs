//! A filesystem that spreads files over several directories with an unequal-locality erasure code.
//!
//! The library has two parts: [`code`], the erasure code on its own, and [`PoolReader`], which
//! reads a pool without mounting it. The rest is reached through the `udlrcfs` command.

// The layers, from the top. Each imports only from those after it.
mod cli;
#[cfg(test)]
mod simulation;

mod extract;
mod reader;

mod control;

mod fuse;

mod upkeep;

mod pool;

mod meta;
mod store;

mod members;

mod backend;
mod config;

mod layout;

mod crypto;

mod clock;
pub mod code;
mod error;
mod id_set;
mod ids;
mod mounts;
mod planted;
mod priority;
mod processes;
mod ranking;
mod shell;
#[cfg(test)]
mod testing;
mod totals;
mod wire;
mod workers;
mod worklist;

pub use reader::PoolReader;

/// The `udlrcfs` command. It is public for the binary's sake only, and is no part of the API.
#[doc(hidden)]
pub fn main() -> std::process::ExitCode {
    cli::main()
}
