//! Other processes and their namespaces, through `/proc`. What it tells is never the last word: a process
//! may end at any time, and those of other users hide much.

use std::collections::HashSet;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, io};

use nix::sched::CloneFlags;
use rustix::fs::{Mode, OFlags};
use rustix::mount::UnmountFlags;

use crate::mounts::{self, Mount};

const MOST_LISTED: usize = 5;
const UNMOUNT_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Process(pub u32);

impl Process {
    pub fn parent() -> Self {
        Self(std::os::unix::process::parent_id())
    }

    pub fn this_thread() -> Self {
        Self(rustix::thread::gettid().as_raw_pid() as u32)
    }

    pub fn file(self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.0).into()
    }

    fn text(self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.file(name)).unwrap_or_default()).into()
    }

    pub fn name(self) -> String {
        self.text("comm").trim_end().into()
    }

    pub fn arguments(self) -> Vec<String> {
        self.text("cmdline").split_terminator('\0').skip(1).map(Into::into).collect()
    }

    /// Among its supplementary ones.
    pub fn has_group(self, gid: u32) -> bool {
        let status = self.text("status");
        field(&status, "Groups:")
            .is_some_and(|all| all.split_whitespace().any(|group| group.parse() == Ok(gid)))
    }

    /// If it is in a sleep that no signal ends, a number that differs for each such sleep.
    pub fn deep_sleep(self) -> Option<u64> {
        let status = self.text("status");
        field(&status, "State:").filter(|it| it.starts_with('D'))?;
        field(&status, "voluntary_ctxt_switches:")?.parse().ok()
    }

    /// Only root and its own user may see which namespace of a kind it is in.
    fn namespace(self, kind: &str) -> Option<PathBuf> {
        fs::read_link(self.file("ns").join(kind)).ok()
    }

    pub fn shares_namespace(self, kind: &str) -> bool {
        self.namespace(kind).is_some_and(|it| Some(it) == own_namespace(kind))
    }

    /// Unmounts one of the mounts in its table, unless that is in use or covered.
    pub fn unmount(self, mount: &Mount) -> io::Result<()> {
        let (namespace, root) = (File::open(self.file("ns/mnt"))?, self.file("root"));
        let root = rustix::fs::open(root, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        let (mount, (answer, answered)) = (mount.clone(), crossbeam_channel::bounded(1));
        let enter_and_unmount = move || {
            nix::sched::unshare(CloneFlags::CLONE_FS)?;
            nix::sched::setns(namespace, CloneFlags::CLONE_NEWNS)?;
            rustix::process::fchdir(root)?;
            rustix::process::chroot(".")?;
            if mounts::device_of(&mount.point) != Some(mount.device) {
                return Err(io::ErrorKind::NotFound.into());
            }
            Ok(rustix::mount::unmount(&mount.point, UnmountFlags::NOFOLLOW)?)
        };
        // The thread is of no other use afterwards, and a filesystem on its way may hang.
        std::thread::Builder::new().spawn(move || answer.send(enter_and_unmount()).is_ok())?;
        answered.recv_timeout(UNMOUNT_PATIENCE).unwrap_or(Err(io::ErrorKind::TimedOut.into()))
    }

    fn maps(self, device: &str) -> bool {
        let (maps, device) = (self.text("maps"), in_hexadecimal(device));
        maps.lines().any(|line| device.is_some() && line.split(' ').nth(3) == device.as_deref())
    }

    fn uses(self, device: &str) -> bool {
        let open = fs::read_dir(self.file("fd")).into_iter().flatten().flatten();
        let mut links =
            open.map(|it| it.path()).chain(["cwd", "root", "exe"].map(|it| self.file(it)));
        links.any(|link| mounts::device_of(&link).is_some_and(|it| it == device))
    }
}

impl fmt::Display for Process {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "process {}", self.0)?;
        let Ok(folder) = self.file("").metadata() else { return Ok(()) };
        write!(formatter, " ({}, of user {})", self.name().escape_debug(), folder.uid())
    }
}

fn field<'a>(status: &'a str, name: &str) -> Option<&'a str> {
    status.lines().find_map(|line| line.strip_prefix(name)).map(str::trim)
}

pub fn listed(processes: &[Process]) -> String {
    let shown = Vec::from_iter(processes.iter().take(MOST_LISTED).map(Process::to_string));
    match processes.len() - shown.len() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

pub fn others() -> impl Iterator<Item = Process> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    pids.filter(|pid| *pid != std::process::id()).map(Process)
}

/// Those with a file or their working directory on a device, through any mount.
pub fn users_of(device: &str) -> Vec<Process> {
    others().filter(|process| process.uses(device)).collect()
}

/// The same, or else those that have only mapped a file, which takes longer to find out.
pub fn suspects(device: &str) -> Vec<Process> {
    let users = users_of(device);
    if users.is_empty() { others().filter(|it| it.maps(device)).collect() } else { users }
}

fn own_namespace(kind: &str) -> Option<PathBuf> {
    fs::read_link(format!("/proc/thread-self/ns/{kind}")).ok()
}

/// The first of `processes` in each namespace of a kind, other than this process's.
pub fn one_in_each_other(
    kind: &str,
    processes: impl Iterator<Item = Process>,
) -> impl Iterator<Item = Process> {
    let mut seen = HashSet::<_>::from_iter(own_namespace(kind));
    processes.filter(move |process| process.namespace(kind).is_some_and(|it| seen.insert(it)))
}

/// The table of each other mount namespace, with the first process in it.
pub fn other_mount_tables() -> impl Iterator<Item = (Process, Vec<Mount>)> {
    let mut seen: HashSet<_> = mounts::table().iter().flatten().map(|it| it.id).collect();
    let mut namespaces = HashSet::new();
    others().filter_map(move |process| {
        // Reading each process's table would be slow, but only its own user may see its namespace.
        let view = ["ns/mnt", "root"].map(|link| fs::read_link(process.file(link)).ok());
        let is_new = view.contains(&None) || namespaces.insert(view);
        let table = is_new.then(|| mounts::table_of(process.0).ok())??;
        let unseen = table.iter().filter(|mount| seen.insert(mount.id)).count();
        (unseen > 0).then_some((process, table))
    })
}

fn in_hexadecimal(device: &str) -> Option<String> {
    let (major, minor) = device.split_once(':')?;
    Some(format!("{:02x}:{:02x}", major.parse::<u32>().ok()?, minor.parse::<u32>().ok()?))
}

/// What the kernel's list of locks calls a file.
pub fn lock_key(path: &Path) -> Option<String> {
    // That of the filesystem, which on btrfs is not the one that `stat` gives.
    let device = in_hexadecimal(&mounts::holder_of(path).ok()?.device)?;
    Some(format!("{device}:{}", path.metadata().ok()?.ino()))
}

/// Those that have taken a `flock` on any of these files.
pub fn lock_holders(keys: &[String]) -> Vec<Process> {
    let holder = |line: &str| match Vec::from_iter(line.split_whitespace())[..] {
        [_, "FLOCK", _, _, pid, file, ..] if keys.iter().any(|it| it == file) => pid.parse().ok(),
        _ => None,
    };
    let locks = fs::read_to_string("/proc/locks").unwrap_or_default();
    locks.lines().filter_map(holder).map(Process).collect()
}

/// The users who have a TCP socket on a local port.
pub fn users_of_port(port: u16) -> Vec<u32> {
    let tables = ["tcp", "tcp6"].map(|it| fs::read_to_string(format!("/proc/net/{it}")));
    let user = |line: &str| match Vec::from_iter(line.split_whitespace())[..] {
        // One that has been closed has no inode, and is shown as root's.
        [_, local, _, _, _, _, _, uid, _, inode, ..] if inode != "0" => {
            uid.parse().ok().filter(|_| local.ends_with(&format!(":{port:04X}")))
        }
        _ => None,
    };
    tables.iter().flatten().flat_map(|table| table.lines()).filter_map(user).collect()
}
