//! The kernel's table of mounts, and paths as the kernel will resolve them.

use std::ffi::OsString;
use std::fmt::Display;
use std::os::unix::ffi::OsStringExt;
use std::path::{Component, Path, PathBuf};
use std::{fs, io};

use rustix::fs::{AtFlags, CWD, StatxFlags};

/// Those that other machines can have mounted too. Some come by FUSE, as `fuse.NAME`.
const NETWORK_FILESYSTEMS: &str = "nfs nfs4 cifs smb3 9p virtiofs afs ceph ceph-fuse lustre gfs2 \
    ocfs2 gpfs beegfs glusterfs sshfs rclone s3fs gcsfuse juicefs mfs seaweedfs";

/// The type of a pool's mount that `sync` reaches, and that of any other.
pub const POOL_TYPES: [&str; 2] = ["fuseblk.udlrcfs", "fuse.udlrcfs"];

#[derive(Clone, Default)]
pub struct Mount {
    /// Unique over all namespaces.
    pub id: u64,
    pub parent_id: u64,
    /// As `MAJOR:MINOR`. All mounts of one filesystem have the same.
    pub device: String,
    /// The directory of the filesystem that it shows.
    pub root: PathBuf,
    pub point: PathBuf,
    /// Those of this mount alone, such as `nodev`.
    pub flags: String,
    /// The groups of mounts that it is a peer or a slave of.
    pub groups: Vec<u64>,
    pub filesystem: String,
    pub source: String,
    pub options: String,
}

impl Mount {
    pub fn is_pool(&self) -> bool {
        POOL_TYPES.contains(&&*self.filesystem)
    }

    pub fn is_networked(&self) -> bool {
        let name = self.filesystem.strip_prefix("fuse.").unwrap_or(&self.filesystem);
        NETWORK_FILESYSTEMS.split(' ').any(|known| known == name)
    }

    /// `ro`, say, or `user_id=` for the value of that.
    pub fn option(&self, start: &str) -> Option<&str> {
        let mut all = self.flags.split(',').chain(self.options.split(','));
        all.find_map(|it| {
            it.strip_prefix(start).filter(|rest| rest.is_empty() || start.ends_with('='))
        })
    }

    /// The directory that it covers, as a device and a path on that. A namespace's copy of a mount
    /// covers the same, wherever it shows it.
    pub fn covered(&self, table: &[Mount]) -> Option<(String, String)> {
        let parent = table.iter().find(|it| it.id == self.parent_id)?;
        let below = self.point.strip_prefix(&parent.point).ok()?;
        Some((parent.device.clone(), parent.root.join(below).to_string_lossy().into()))
    }
}

/// All mounts, oldest first. Parsed here because mount points need not be UTF-8.
pub fn table() -> io::Result<Vec<Mount>> {
    table_of("thread-self")
}

pub fn table_of(process: impl Display) -> io::Result<Vec<Mount>> {
    let table = fs::read(format!("/proc/{process}/mountinfo"))?;
    Ok(table.split(|&byte| byte == b'\n').filter_map(parse_line).collect())
}

/// A device number as the table writes it.
pub fn device_text(device: u64) -> String {
    format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device))
}

/// Asking for nothing gives the device, and waits for no filesystem.
pub fn device_of(path: &Path) -> Option<String> {
    let found = rustix::fs::statx(CWD, path, AtFlags::STATX_DONT_SYNC, StatxFlags::empty()).ok()?;
    Some(format!("{}:{}", found.stx_dev_major, found.stx_dev_minor))
}

fn parse_line(line: &[u8]) -> Option<Mount> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let separator = fields.iter().position(|&field| field == b"-")?;
    let bytes = |index: usize| Some(OsString::from_vec(unescape(fields.get(index)?)));
    let text = |index: usize| Some(bytes(index)?.to_string_lossy().into_owned());
    Some(Mount {
        id: text(0)?.parse().ok()?,
        parent_id: text(1)?.parse().ok()?,
        device: text(2)?,
        root: bytes(3)?.into(),
        point: bytes(4)?.into(),
        flags: text(5)?,
        groups: (6..separator).filter_map(|at| text(at)?.split_once(':')?.1.parse().ok()).collect(),
        filesystem: text(separator + 1)?,
        source: text(separator + 2)?,
        // Left escaped, so that a comma in a value starts no option.
        options: String::from_utf8_lossy(fields.get(separator + 3)?).into_owned(),
    })
}

/// The kernel writes white space and backslashes as three octal digits after a backslash.
pub fn unescape(mut field: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let [first, rest @ ..] = field {
        let digits = rest.get(..3).filter(|_| *first == b'\\');
        let escaped = digits.and_then(|d| u8::from_str_radix(str::from_utf8(d).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(*first));
        field = &rest[if escaped.is_some() { 3 } else { 0 }..];
    }
    bytes
}

/// The mount that holds `path`, or would if it were created.
pub fn holder_of(path: &Path) -> io::Result<Mount> {
    let path = resolve(path)?;
    let holders = table()?.into_iter().filter(|mount| path.starts_with(&mount.point));
    // Of equals this takes the last, which covers the others. A chroot may have no line for its root.
    let root = || Mount { point: "/".into(), ..Mount::default() };
    Ok(holders.max_by_key(|mount| mount.point.as_os_str().len()).unwrap_or_else(root))
}

/// Like `canonicalize`, but the path need not exist, and dangling links are followed.
///
/// It only reads links, which asks nothing of a filesystem mounted on the last component.
pub fn resolve(path: &Path) -> io::Result<PathBuf> {
    let mut remaining = std::path::absolute(path)?;
    'restart: for _ in 0..40 {
        let mut resolved = PathBuf::new();
        let mut components = remaining.components();
        while let Some(component) = components.next() {
            if component == Component::ParentDir {
                resolved.pop();
                continue;
            }
            resolved.push(component);
            if let Ok(target) = fs::read_link(&resolved) {
                resolved.pop();
                remaining = resolved.join(target).join(components.as_path());
                continue 'restart;
            }
        }
        return Ok(resolved);
    }
    Err(rustix::io::Errno::LOOP.into())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn a_line_with_escapes_parses() {
        let line = br"36 35 0:52 / /mnt/a\040b\134 rw shared:1 - fuse.x src rw,user_id=7";
        let mount = parse_line(line).unwrap();
        assert_eq!(mount.point, Path::new(r"/mnt/a b\"));
        assert_eq!((&*mount.filesystem, &*mount.source), ("fuse.x", "src"));
        assert_eq!((&*mount.options, &*mount.groups), ("rw,user_id=7", &[1][..]));
    }

    #[test]
    fn dangling_links_resolve_and_loops_do_not() {
        let scratch = tempfile::tempdir().unwrap();
        let root = scratch.path().canonicalize().unwrap();
        symlink("gone/deeper", root.join("link")).unwrap();
        symlink("loop", root.join("loop")).unwrap();
        assert_eq!(resolve(&root.join("link/../x/")).unwrap(), root.join("gone/x"));
        assert!(resolve(&root.join("loop/x")).is_err());
    }
}
