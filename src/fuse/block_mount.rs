//! Mounts as `fuseblk`, on a loop device that holds nothing. Only such a mount hears of `sync`.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use nix::sched::CloneFlags;
use rustix::fs::{CWD, FileType, MemfdFlags, Mode, OFlags};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags};

use super::sync_trap::SyncTrap;
use super::{Options, kernel, loop_device};
use crate::mounts::POOL_TYPES;
use crate::pool::Pool;

pub struct BlockMount {
    pub trap: Option<SyncTrap>,
    /// Unmounting waits for the daemon's answer. If the daemon is the last process in its namespace,
    /// this keeps the mount until the kernel has closed a killed daemon's device.
    _namespace: File,
}

impl BlockMount {
    /// Also returns the FUSE device, whose first request is waiting. `source` must be absolute.
    pub fn new(
        pool: &Arc<Pool>,
        source: &Path,
        point: &Path,
        options: &Options,
    ) -> io::Result<(Self, OwnedFd)> {
        let (_namespace, page_bytes) =
            (File::open("/proc/thread-self/ns/mnt")?, rustix::param::page_size());
        let (block_device, trap) = if kernel::asks_for_sync() {
            let blank = File::from(rustix::fs::memfd_create("udlrcfs", MemfdFlags::CLOEXEC)?);
            blank.set_len(page_bytes as u64)?;
            (loop_device::attach(blank.as_fd())?, None)
        } else {
            SyncTrap::new(Arc::clone(pool)).map(|(device, trap)| (device, Some(trap)))?
        };
        let device = File::options().read(true).write(true).open("/dev/fuse")?;
        let (uid, gid) = (rustix::process::getuid().as_raw(), rustix::process::getgid().as_raw());
        let data = format!(
            "fd={},rootmode=40000,user_id={uid},group_id={gid},blksize={page_bytes},{}",
            device.as_raw_fd(),
            options.for_kernel()
        );
        let (data, number) = (CString::new(data)?, block_device.metadata()?.rdev());
        let mount = || {
            enter_world_with_device(source, number, point)?;
            Ok(rustix::mount::mount(source, ".", POOL_TYPES[0], options.flags, &*data)?)
        };
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().spawn_scoped(scope, mount)?;
            thread.join().unwrap_or_else(|_| Err(io::Error::other("the thread has failed")))
        })?;
        Ok((Self { trap, _namespace }, device.into()))
    }
}

/// The mount table shows the path by which the device was named, and people look there for the
/// configuration file. So this thread gets a root of its own, in which that path is the device.
/// Its working directory becomes `point`.
fn enter_world_with_device(path: &Path, device: u64, point: &Path) -> io::Result<()> {
    let point = rustix::fs::open(point, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    let tmpfs = rustix::mount::fsopen("tmpfs", FsOpenFlags::FSOPEN_CLOEXEC)?;
    rustix::mount::fsconfig_create(&tmpfs)?;
    let root =
        rustix::mount::fsmount(tmpfs, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?;
    nix::sched::unshare(CloneFlags::CLONE_FS)?;
    rustix::process::fchdir(root)?;
    rustix::process::chroot(".")?;
    path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
    rustix::fs::mknodat(CWD, path, FileType::BlockDevice, Mode::RUSR | Mode::WUSR, device)?;
    Ok(rustix::process::fchdir(point)?)
}
