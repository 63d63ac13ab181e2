//! Makes `sync` wait for a commit on kernels that tell no FUSE mount of it.
//!
//! Both `sync` and `syncfs` end by writing the dirty pages of a filesystem's block device. Here that
//! is a loop device over a file that the daemon serves, in a second FUSE mount that has no path. One of
//! the device's pages is always dirty, and its write is answered after a commit.
//!
//! The next page is made dirty before that commit starts. So a `sync` either finds a dirty page, or
//! waits for a write whose commit is still to start. The kernel also writes the page by itself about
//! twice a minute, which costs a pool without changes no I/O.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use fuser::*;
use rustix::fs::OFlags;
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_set_string};

use super::flusher::open_root;
use super::{convert, isolated, loop_device};
use crate::mounts::Mount;
use crate::pool::Pool;
use crate::workers;

/// They take turns at being dirty.
const PAGES: u64 = 2;
const RECOVERY_PAUSE: Duration = Duration::from_millis(50);
const REMOVAL_PATIENCE: Duration = Duration::from_secs(1);

enum Task {
    Dirty {
        page: u64,
    },
    /// The device would report a failed write to the next caller, however long after.
    ForgetFailure,
}

/// `None` stops the thread.
type Order = Option<(Task, Sender<io::Result<()>>)>;

/// Dropping it leaves the device clean.
pub struct SyncTrap {
    shared: Arc<Shared>,
    stopped: Receiver<()>,
}

struct Shared {
    orders: Sender<Order>,
    mount: OnceLock<Mount>,
    has_failure: AtomicBool,
}

struct BackingFile {
    pool: Arc<Pool>,
    shared: Arc<Shared>,
}

fn page_bytes() -> u64 {
    rustix::param::page_size() as u64
}

impl SyncTrap {
    /// Also returns the loop device.
    pub fn new(pool: Arc<Pool>) -> io::Result<(File, Self)> {
        let ((orders, ordered), (mount, has_failure)) = (unbounded(), Default::default());
        let shared = Arc::new(Shared { orders, mount, has_failure });
        let backing = BackingFile { pool, shared: Arc::clone(&shared) }.mount()?;
        let device = loop_device::attach(backing.as_fd())?;
        let (path, (open, opened)) = (std::fs::read_link(path_of(&device))?, bounded(1));
        let obey = move || match File::options().write(true).open(path) {
            Ok(device) => drop(open.send(Ok(())).map(|()| obey(&device, ordered))),
            Err(error) => drop(open.send(Err(error))),
        };
        #[allow(unsafe_code)]
        // SAFETY: it uses only the descriptor that it opens, and closes that itself.
        let stopped = unsafe { isolated::spawn(None, obey) }?.outcome;
        opened.recv().map_err(io::Error::other)??;
        Ok((device, Self { shared, stopped }))
    }

    /// After mounting, which empties the device's cache.
    pub fn arm(&self, mount: &Mount) -> io::Result<()> {
        let _ = self.shared.mount.set(mount.clone());
        self.shared.carry_out(Task::Dirty { page: 0 })
    }
}

impl Drop for SyncTrap {
    fn drop(&mut self) {
        let _ = self.shared.orders.send(None);
        let _ = self.stopped.recv_timeout(REMOVAL_PATIENCE);
    }
}

impl Shared {
    /// Once the trap is being removed, it does nothing.
    fn carry_out(&self, task: Task) -> io::Result<()> {
        let (done, outcome) = bounded(1);
        let _ = self.orders.send(Some((task, done)));
        outcome.recv().unwrap_or(Ok(()))
    }

    /// Some kernels also keep a failed write with the mount, for the next `syncfs`. So the daemon makes
    /// that call itself. Before the pool can save again, it would take the failure from another caller.
    fn collect_failure(self: &Arc<Self>, pool: &Arc<Pool>) {
        let (shared, pool) = (Arc::clone(self), Arc::clone(pool));
        let collect = move || {
            std::thread::sleep(RECOVERY_PAUSE);
            while !pool.members.can_commit()
                || pool.waiting_page_bytes() > 0
                || pool.is_out_of_room()
            {
                std::thread::sleep(RECOVERY_PAUSE);
            }
            shared.has_failure.store(false, Ordering::SeqCst);
            let mount = shared.mount.get().cloned();
            let sync =
                move || mount.and_then(|it| open_root(&it, OFlags::RDONLY)).map(rustix::fs::syncfs);
            #[allow(unsafe_code)]
            // SAFETY: it uses only the descriptor that it opens, and closes that itself.
            let _ = unsafe { isolated::spawn(None, sync) };
        };
        if !self.has_failure.swap(true, Ordering::SeqCst) {
            let _ = workers::spawn(collect);
        }
    }
}

/// Even closing the device may wait for a `sync`, so only an isolated thread keeps it open.
fn obey(device: &File, orders: Receiver<Order>) {
    let zeros = vec![0; page_bytes() as usize];
    while let Ok(Some((task, done))) = orders.recv() {
        let _ = done.send(match task {
            Task::Dirty { page } => device.write_all_at(&zeros, page * page_bytes()),
            Task::ForgetFailure => {
                let (end, flags) = (PAGES * page_bytes(), libc::SYNC_FILE_RANGE_WAIT_BEFORE);
                #[allow(unsafe_code)]
                // SAFETY: the call takes no pointer, and the descriptor is open.
                unsafe {
                    libc::sync_file_range(device.as_raw_fd(), end as _, 0, flags)
                };
                Ok(())
            }
        });
    }
    drop(orders);
    let _ = device.sync_data();
}

fn path_of(file: &impl AsRawFd) -> String {
    format!("/proc/thread-self/fd/{}", file.as_raw_fd())
}

impl BackingFile {
    /// The mount lasts for as long as the file that it returns is open.
    fn mount(self) -> io::Result<File> {
        let device = File::options().read(true).write(true).open("/dev/fuse")?;
        let context = rustix::mount::fsopen("fuse", FsOpenFlags::FSOPEN_CLOEXEC)?;
        let number = device.as_raw_fd().to_string();
        for (key, value) in
            [("fd", &*number), ("rootmode", "100600"), ("user_id", "0"), ("group_id", "0")]
        {
            fsconfig_set_string(&context, key, value)?;
        }
        rustix::mount::fsconfig_create(&context)?;
        let root = rustix::mount::fsmount(
            context,
            FsMountFlags::FSMOUNT_CLOEXEC,
            MountAttrFlags::empty(),
        )?;
        let session = Session::from_fd(self, device.into(), SessionACL::All, Config::default())?;
        std::thread::Builder::new().name("sync".into()).spawn(move || session.run())?;
        let file = File::options().read(true).write(true).open(path_of(&root))?;
        // The loop driver goes by the size that the kernel knows already.
        file.metadata().map(|_| file)
    }
}

#[rustfmt::skip] // One line for each of the kernel's long argument lists.
impl Filesystem for BackingFile {
    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&Duration::MAX, &FileAttr { ino, size: PAGES * page_bytes(), perm: 0o600, nlink: 1, ..convert::absent() });
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_NOFLUSH);
    }

    fn read(
        &self, _: &Request, _: INodeNo, _: FileHandle, _: u64, size: u32, _: OpenFlags, _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        reply.data(&vec![0; size as usize]);
    }

    fn write(
        &self, _: &Request, _: INodeNo, _: FileHandle, offset: u64, bytes: &[u8], _: WriteFlags, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let is_armed = self.shared.carry_out(Task::Dirty { page: (offset < page_bytes()).into() }).is_ok();
        if self.pool.sync_all().is_ok() && is_armed {
            let _ = self.shared.carry_out(Task::ForgetFailure);
            return reply.written(bytes.len() as u32);
        }
        self.shared.collect_failure(&self.pool);
        reply.error(Errno::EIO);
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
    }
}
