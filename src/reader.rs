//! The public way to open a pool.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::config::Config;
use crate::pool::{Access, Creation, Pool};

/// Reads the files of a pool that is not mounted, without FUSE and without writing to it.
///
/// It holds the pool's locks until it is dropped. Paths start at the pool's root, and may contain
/// neither `..` nor symbolic links. Snapshots are at `/.snapshots/NAME`, as in a mount.
///
/// ```no_run
/// let pool = udlrcfs::PoolReader::open("dirs.toml")?;
/// for name in pool.list("/photos")? {
///     println!("{}", name.display());
/// }
/// let mut start = [0; 512];
/// let length = pool.read_at("/photos/cat.jpg", 0, &mut start)?;
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct PoolReader(Pool);

impl PoolReader {
    /// Opens the pool that a `dirs.toml` names, from whichever of its backends are left.
    ///
    /// The key of an encrypted pool comes from where `[encryption]` says. From then on, this process
    /// leaves no core dump.
    ///
    /// # Errors
    ///
    /// If the file is invalid, the key is wrong, the pool is in use, or no backend holds its metadata.
    pub fn open(dirs_toml: impl AsRef<Path>) -> io::Result<Self> {
        let config = Config::load(dirs_toml.as_ref())?;
        Ok(Self(Pool::open(config, Access::ReadOnly, Creation::Never)?.0))
    }

    /// Whether enough backends were found to be sure that this is the newest state.
    pub fn is_current(&self) -> bool {
        self.0.members.can_recover()
    }

    /// The names in a directory, in byte order.
    ///
    /// # Errors
    ///
    /// If the path names no directory.
    pub fn list(&self, directory: impl AsRef<Path>) -> io::Result<Vec<OsString>> {
        let ino = self.0.resolve(directory.as_ref())?;
        let state = self.0.state();
        let names = state.tree.entries(ino, 0)?.map(|(_, name, _)| OsStr::from_bytes(name).into());
        let mut names: Vec<OsString> = names.collect();
        names.sort_unstable();
        Ok(names)
    }

    /// Fills `buffer` from `offset` of a file, and returns how many bytes there were: fewer only at
    /// the end of the file. Lost shards are rebuilt on the way.
    ///
    /// # Errors
    ///
    /// If the path names no regular file, or too few shards of the range are left.
    pub fn read_at(
        &self,
        file: impl AsRef<Path>,
        offset: u64,
        buffer: &mut [u8],
    ) -> io::Result<usize> {
        let bytes = self.0.read(self.0.resolve(file.as_ref())?, offset, buffer.len())?;
        buffer[..bytes.len()].copy_from_slice(&bytes);
        Ok(bytes.len())
    }
}

impl Drop for PoolReader {
    fn drop(&mut self) {
        self.0.members.release();
    }
}

impl std::fmt::Debug for PoolReader {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "PoolReader({})", self.0.members.pool)
    }
}
