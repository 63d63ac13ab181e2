//! The command line. The comments here are its help text.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

use crate::code::Locality;

const EXIT_CODES: &str = "Exit codes: 0 done or healthy, 1 failed, 2 bad usage or configuration, \
                          3 degraded, 4 data unreadable.";

/// A filesystem over several directories that survives losing some of them
#[derive(Parser)]
#[command(name = "udlrcfs", version, after_help = EXIT_CODES)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    /// Report in JSON
    #[arg(long, global = true)]
    pub json: bool,
}

#[derive(Subcommand)]
pub enum Command {
    /// Mount a pool, and create it if its backends are new
    #[command(after_help = "Example:\n  udlrcfs mount /mnt/data --backends dirs.toml")]
    Mount(Mount),
    /// Make everything durable, unmount, and release the backends
    #[command(visible_alias = "unmount", after_help = "Example:\n  udlrcfs umount /mnt/data")]
    Umount {
        #[command(flatten)]
        pool: PoolName,
        /// Unmount even if the pool is in use or changes cannot be saved
        #[arg(long)]
        force: bool,
    },
    /// Create a pool without mounting it
    #[command(after_help = "Example:\n  udlrcfs init --backends dirs.toml")]
    Init {
        /// The file that lists the backends
        #[arg(long, value_name = "FILE")]
        backends: PathBuf,
    },
    /// Show health, space, classes and background work
    #[command(
        after_help = "Examples:\n  udlrcfs status /mnt/data --watch\n  udlrcfs status --backends dirs.toml --json"
    )]
    Status {
        #[command(flatten)]
        pool: PoolName,
        /// Redraw every two seconds, until interrupted. The pool must be mounted
        #[arg(long)]
        watch: bool,
    },
    /// Show a file's class, why it has it, and where its shards are
    #[command(after_help = "Example:\n  udlrcfs inspect /mnt/data/big.iso")]
    Inspect {
        /// A file or directory on a mount
        path: PathBuf,
        /// Draw every stripe, not only the first few
        #[arg(long)]
        all: bool,
    },
    /// Show or set the class of a file or directory
    #[command(
        after_help = "Examples:\n  udlrcfs class /mnt/data/vm hot\n  udlrcfs class -r /mnt/data"
    )]
    Class {
        /// A file or directory on a mount
        path: PathBuf,
        /// hot, warm, cold, another configured class, or auto to let heat decide
        class: Option<String>,
        /// Also every file and directory below, replacing their own tags
        #[arg(short, long)]
        recursive: bool,
    },
    /// Seal pending writes, check every backend, and wait for background work
    #[command(after_help = "Example:\n  udlrcfs wait /mnt/data")]
    Wait {
        /// The mount point
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
    /// Rebuild missing shards now, whatever `heal` says and even without a quorum
    #[command(after_help = "Example:\n  udlrcfs repair --backends dirs.toml")]
    Repair {
        #[command(flatten)]
        pool: PoolName,
    },
    /// Verify every block and every copy of the metadata, and mend what can be
    #[command(after_help = "Example:\n  udlrcfs scrub /mnt/data")]
    Scrub {
        #[command(flatten)]
        pool: PoolName,
    },
    /// Take, list or delete read-only snapshots, which appear under .snapshots
    #[command(
        subcommand,
        after_help = "Example:\n  udlrcfs snapshot create /mnt/data before-upgrade"
    )]
    Snapshot(Snapshot),
    /// List, add or remove the keys of an encrypted pool
    #[command(subcommand, after_help = "Example:\n  udlrcfs key add /mnt/data --generate")]
    Key(Key),
    /// Add, remove or replace a backend, and update the configuration file
    #[command(subcommand, after_help = "Example:\n  udlrcfs backend add /mnt/data /srv/d7/pool")]
    Backend(Backend),
    /// Encode old stripes again in the current layout
    #[command(after_help = "Example:\n  udlrcfs restripe /mnt/data")]
    Restripe {
        #[command(flatten)]
        pool: PoolName,
    },
    /// Copy files out without mounting, writing nothing to the backends
    #[command(
        after_help = "Example:\n  udlrcfs extract --backends dirs.toml /tmp/rescued photos/2026"
    )]
    Extract {
        /// The file that lists the backends
        #[arg(long, value_name = "FILE")]
        backends: PathBuf,
        /// The directory to copy into; created if need be
        #[arg(value_name = "DEST")]
        destination: PathBuf,
        /// What to copy, from the pool's root [default: everything]
        #[arg(value_name = "PATH")]
        paths: Vec<PathBuf>,
    },
    /// Show what a layout costs and survives, beside Reed-Solomon and replication
    #[command(
        after_help = "Examples:\n  udlrcfs plan --disks 12\n  udlrcfs plan --backends dirs.toml"
    )]
    Plan {
        /// The file that lists the backends
        #[arg(long, value_name = "FILE", required_unless_present = "disks", conflicts_with_all = ["disks", "tolerate"])]
        backends: Option<PathBuf>,
        /// The number of backends
        #[arg(long, value_name = "N")]
        disks: Option<usize>,
        /// How many of them may be lost at once
        #[arg(long, value_name = "T")]
        tolerate: Option<usize>,
    },
    /// Show the paper's bounds and the construction's exact distance
    #[command(after_help = "Example:\n  udlrcfs code --k 6 --class 4,2,3 --class 10,4,2 --verify")]
    Code {
        /// The number of data symbols
        #[arg(long, short)]
        k: usize,
        /// N symbols in groups that repair DELTA-1 losses from R reads; may be repeated
        #[arg(long, value_name = "N,R,DELTA", required = true, num_args = 1.., value_parser = super::code::parse_class)]
        class: Vec<Locality>,
        /// Decode every pattern of d-1 erasures on real bytes, and show one of d that fails
        #[arg(long)]
        verify: bool,
        /// Where there are more patterns than this, take a sample [default: by the code's size]
        #[arg(long, value_name = "COUNT", requires = "verify", value_parser = clap::value_parser!(u64).range(1..))]
        samples: Option<u64>,
    },
    /// Print completions for a shell
    #[command(after_help = "Example:\n  source <(udlrcfs completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write the manual pages
    #[command(after_help = "Example:\n  udlrcfs manual /usr/local/share/man/man1")]
    Manual {
        /// The directory to write them to
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
}

#[derive(Subcommand)]
pub enum Snapshot {
    /// Take a snapshot of the whole pool, and print its name [default: the time in UTC]
    #[command(override_usage = "udlrcfs snapshot create <POOL|--backends FILE> [NAME]")]
    #[command(after_help = "Example:\n  udlrcfs snapshot create /mnt/data before-upgrade")]
    Create(SnapshotOperands),
    /// Show the snapshots, and what deleting each would free
    #[command(after_help = "Example:\n  udlrcfs snapshot list /mnt/data")]
    List {
        #[command(flatten)]
        pool: PoolName,
    },
    /// Delete snapshots; their space is freed in the background
    #[command(override_usage = "udlrcfs snapshot delete <POOL|--backends FILE> <NAME>...")]
    #[command(after_help = "Example:\n  udlrcfs snapshot delete /mnt/data before-upgrade")]
    Delete(SnapshotOperands),
}

#[derive(Args)]
pub struct SnapshotOperands {
    /// The mount point, unless --backends is given, and then the snapshots' names
    #[arg(value_name = "POOL|NAME", required_unless_present = "backends")]
    pub words: Vec<std::ffi::OsString>,
    /// The file that lists the backends, whether or not the pool is mounted
    #[arg(long, value_name = "FILE")]
    pub backends: Option<PathBuf>,
}

#[derive(Subcommand)]
pub enum Key {
    /// Add a key in a new slot [default: ask for a passphrase]
    #[command(
        after_help = "Examples:\n  udlrcfs key add /mnt/data\n  udlrcfs key add /mnt/data --key-file new.key"
    )]
    Add {
        #[command(flatten)]
        pool: PoolName,
        /// Take the new key from this file; one line end is no part of it
        #[arg(long, value_name = "FILE")]
        key_file: Option<PathBuf>,
        /// Make up a recovery key, and print it
        #[arg(long, conflicts_with = "key_file")]
        generate: bool,
    },
    /// Show the key slots
    #[command(after_help = "Example:\n  udlrcfs key list /mnt/data")]
    List {
        #[command(flatten)]
        pool: PoolName,
    },
    /// Empty a slot. That takes nothing from someone who has kept its key and an old label
    #[command(override_usage = "udlrcfs key remove <POOL|--backends FILE> <SLOT>")]
    #[command(
        after_help = "The configured key, or one that is typed, must open a slot that stays.\n\n\
                            Example:\n  udlrcfs key remove /mnt/data 0"
    )]
    Remove {
        /// The mount point, unless --backends is given, and then the slot's number
        #[arg(value_name = "POOL|SLOT", required = true)]
        words: Vec<PathBuf>,
        /// The file that lists the backends, whether or not the pool is mounted
        #[arg(long, value_name = "FILE")]
        backends: Option<PathBuf>,
    },
}

#[derive(Subcommand)]
pub enum Backend {
    /// Add a backend, and move its share of the shards to it
    #[command(override_usage = "udlrcfs backend add <POOL|--backends FILE> <PATH>")]
    #[command(after_help = "Example:\n  udlrcfs backend add /mnt/data /srv/d7/pool")]
    Add(Operands),
    /// Move everything off a backend, and drop it
    #[command(override_usage = "udlrcfs backend remove <POOL|--backends FILE> <PATH>")]
    #[command(after_help = "Example:\n  udlrcfs backend remove /mnt/data /srv/d1/pool")]
    Remove(Operands),
    /// Add a new backend, copy or rebuild an old one's shards, and drop the old
    #[command(override_usage = "udlrcfs backend replace <POOL|--backends FILE> <OLD> <NEW>")]
    #[command(
        after_help = "Example:\n  udlrcfs backend replace /mnt/data /srv/d2/pool /srv/d7/pool"
    )]
    Replace(Operands),
}

#[derive(Args)]
pub struct Operands {
    /// The mount point, unless --backends is given, and then the backends' paths, URLs or ids
    #[arg(value_name = "PATH", required = true, value_hint = clap::ValueHint::DirPath)]
    pub words: Vec<String>,
    /// The file that lists the backends, whether or not the pool is mounted
    #[arg(long, value_name = "FILE")]
    pub backends: Option<PathBuf>,
}

#[derive(Args, Default)]
pub struct Mount {
    /// The mount point; created if need be
    #[arg(value_name = "DIR")]
    pub directory: PathBuf,
    /// The file that lists the backends
    #[arg(long, value_name = "FILE")]
    pub backends: PathBuf,
    /// Stay in the foreground
    #[arg(short, long)]
    pub foreground: bool,
    /// Mount options, such as ro, allow_other or remount
    #[arg(short, long, value_name = "OPTS", value_delimiter = ',')]
    pub options: Vec<String>,
    /// Write even without a quorum of backends, until there is one again
    #[arg(long)]
    pub degraded: bool,
    /// Append the log to this file
    #[arg(long, value_name = "FILE")]
    pub log: Option<PathBuf>,
    /// Fail rather than create a pool
    #[arg(long)]
    pub no_create: bool,
    /// This process is the daemon that another has started
    #[arg(long, hide = true)]
    pub detach: bool,
}

// What mount(8) and umount(8) pass to any helper, and ours have no use for.
#[derive(Args)]
pub struct Ignored {
    #[arg(short, hide = true)]
    no_mtab: bool,
    #[arg(short, hide = true)]
    verbose: bool,
    #[arg(short, hide = true)]
    type_name: Option<String>,
}

#[derive(Args, Clone)]
#[group(required = true, multiple = false)]
pub struct PoolName {
    /// The mount point
    #[arg(value_name = "POOL")]
    pub mount_point: Option<PathBuf>,
    /// The file that lists the backends, whether or not the pool is mounted
    #[arg(long, value_name = "FILE")]
    pub backends: Option<PathBuf>,
}
