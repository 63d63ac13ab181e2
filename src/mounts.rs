//! The kernel's table of mounts, and paths as the kernel will resolve them.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Component, Path, PathBuf};
use std::{fs, io};

#[derive(Default)]
pub struct Mount {
    /// As `MAJOR:MINOR`.
    pub device: String,
    pub point: PathBuf,
    pub filesystem: String,
    pub source: String,
    pub options: String,
}

/// All mounts, oldest first. Parsed here because mount points need not be UTF-8.
pub fn table() -> io::Result<Vec<Mount>> {
    let table = fs::read("/proc/self/mountinfo")?;
    Ok(table.split(|&byte| byte == b'\n').filter_map(parse_line).collect())
}

fn parse_line(line: &[u8]) -> Option<Mount> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let separator = fields.iter().position(|&field| field == b"-")?;
    let text = |index: usize| Some(String::from_utf8_lossy(fields.get(index)?).into_owned());

    Some(Mount {
        device: text(2)?,
        point: OsString::from_vec(unescape(fields.get(4)?)).into(),
        filesystem: text(separator + 1)?,
        source: text(separator + 2)?,
        options: text(separator + 3)?,
    })
}

/// The kernel writes white space and backslashes as three octal digits after a backslash.
fn unescape(mut field: &[u8]) -> Vec<u8> {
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
        assert_eq!(mount.options, "rw,user_id=7");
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
