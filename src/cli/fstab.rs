//! What mount(8), umount(8) and systemd know of a mount, and what they must be told.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use crate::config::Config;
use crate::fuse::Options;
use crate::mounts::{self, Mount};
use crate::processes::Process;
use crate::workers;

const ORDERINGS: [&str; 4] = ["after", "requires", "requires-mounts-for", "wants-mounts-for"];
/// What follows `umount.` in the helper's name, whichever type the mount has.
const HELPER: &str = "fuse.udlrcfs";
const HELPER_FOLDERS: [&str; 3] = ["/sbin", "/sbin/fs.d", "/sbin/fs"];
/// A disk may hang, and what is learnt from it here is only advice.
const DISK_PATIENCE: Duration = Duration::from_millis(300);
const UTAB: &str = "/run/mount/utab";

/// The options as they were written. mount(8) keeps those for systemd from its helper, and also `dev`
/// and `suid`, which it takes for defaults.
pub struct Written {
    /// `None` if the mount has no line in fstab.
    pub in_fstab: Option<Vec<String>>,
    pub on_command_line: Vec<String>,
}

impl Written {
    pub fn for_mount(file: &Path, point: &Path) -> Self {
        let parent = Process::parent();
        let arguments = if parent.name() == "mount" { parent.arguments() } else { Vec::new() };
        let mut findmnt = Command::new("findmnt");
        findmnt.args(["--fstab", "--first-only", "--raw", "--noheadings", "--output=OPTIONS"]);
        findmnt.args(
            values(&arguments, 'T', "--fstab").into_iter().flat_map(|it| ["--tab-file".into(), it]),
        );
        findmnt.arg("--source").arg(file).arg("--mountpoint").arg(point);
        // Given both, mount(8) does not read fstab.
        let is_given = |path: &Path| {
            arguments
                .iter()
                .any(|it| mounts::resolve(Path::new(it)).ok() == mounts::resolve(path).ok())
        };
        let uses_fstab = !(is_given(file) && is_given(point));
        let found = findmnt
            .stderr(Stdio::null())
            .output()
            .ok()
            .filter(|it| uses_fstab && it.status.success());
        let line = found.map(|it| String::from_utf8_lossy(&it.stdout).replace("\\x20", " "));
        Self {
            in_fstab: line.map(|line| Options::words(&[line])),
            on_command_line: Options::words(&values(&arguments, 'o', "--options")),
        }
    }

    pub fn all(&self) -> impl Iterator<Item = &String> {
        self.in_fstab.iter().flatten().chain(&self.on_command_line)
    }
}

/// The values of one option of mount(8), however it is spelled.
fn values(arguments: &[String], short: char, long: &str) -> Vec<String> {
    const WITH_VALUES: [char; 8] = ['o', 'O', 't', 'T', 'L', 'U', 'N', 'm'];
    let (mut found, mut rest) = (Vec::new(), arguments.iter().map(String::as_str));
    while let Some(argument) = rest.next() {
        let attached = match argument.strip_prefix(long) {
            Some(value) => value.strip_prefix('=').or(value.is_empty().then_some("")),
            None if argument.starts_with("--") || !argument.starts_with('-') => None,
            None => argument.find(WITH_VALUES).and_then(|at| argument[at..].strip_prefix(short)),
        };
        found.extend(attached.and_then(|it| if it.is_empty() { rest.next() } else { Some(it) }));
    }
    found.into_iter().map(Into::into).collect()
}

/// What a line of fstab lacks for systemd to mount the pool after its disks, and unmount it before.
pub fn missing_options(config: &Config, point: &Path, words: &[String]) -> Vec<String> {
    let names = |disk: &Path| {
        let values =
            words.iter().filter_map(|word| word.strip_prefix("x-systemd.")?.split_once('='));
        // A unit's name may mean any disk.
        values
            .filter(|(key, _)| ORDERINGS.contains(key))
            .any(|(_, it)| !it.starts_with('/') || Path::new(it).starts_with(disk))
    };
    let mut disks = Vec::from_iter(holders(config).map(|mount| mount.point));
    disks.sort();
    disks.dedup();
    let unordered = disks.into_iter().filter(|disk| !point.starts_with(disk) && !names(disk));
    let after = |disk: PathBuf| format!("x-systemd.after={}", disk.display());
    let netdev = (needs_network(config) && !words.iter().any(|it| it == "_netdev"))
        .then(|| "_netdev".into());
    unordered.map(after).chain(netdev).collect()
}

fn holders(config: &Config) -> impl Iterator<Item = Mount> {
    let paths = config.backends.iter().filter_map(|it| Some(it.path()?.to_owned()));
    workers::each_within(paths, DISK_PATIENCE, |path| mounts::holder_of(&path).ok())
        .into_iter()
        .flatten()
}

fn needs_network(config: &Config) -> bool {
    config.backends.iter().any(|backend| backend.path().is_none())
        || holders(config).any(|mount| mount.is_networked())
}

/// Enters a mount in the table of util-linux. Without an entry, `umount /path` asks the kernel for the
/// type, hears `fuse`, and never finds the helper. systemd reads `_netdev` there too.
pub fn introduce(mount: &Mount, config: &Config) {
    let helper = |folder: &str| Path::new(folder).join(format!("umount.{HELPER}"));
    if !rustix::process::geteuid().is_root() || !HELPER_FOLDERS.iter().any(|it| helper(it).exists())
    {
        return;
    }
    let wanted = [format!("SRC={}", mount.source), format!("TARGET={}", mount.point.display())];
    let is_entry = |line: &[u8]| {
        let fields = Vec::from_iter(line.split(|&byte| byte == b' ').map(mounts::unescape));
        wanted.iter().all(|it| fields.iter().any(|field| field == it.as_bytes()))
    };
    if std::fs::read(UTAB).unwrap_or_default().split(|&byte| byte == b'\n').any(is_entry) {
        return;
    }
    let options = format!("helper={HELPER}{}", if needs_network(config) { ",_netdev" } else { "" });
    let mut command = Command::new("mount");
    command.args([
        "--internal-only",
        "--fake",
        "--no-canonicalize",
        "-t",
        &mount.filesystem,
        "-o",
        &options,
    ]);
    let ran = command.arg(&mount.source).arg(&mount.point).stdin(Stdio::null()).output();
    if !ran.is_ok_and(|it| it.status.success()) {
        tracing::warn!("cannot enter the mount in {UTAB}, so a plain umount may not wait");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_of_an_option_is_read() {
        let line = "-o a -ob -vo c --options d --options=e --options-mode=x -tfoo --bind -O y /o";
        let arguments = Vec::from_iter(line.split(' ').map(String::from));
        assert_eq!(values(&arguments, 'o', "--options").concat(), "abcde");
    }
}
