//! One method for each request of the kernel.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use fuser::*;

use super::busy_poll::BusyPoll;
use super::connection::{Connection, SyncRoute};
use super::convert::{self, CACHED, attr, errno, lifetime};
use super::handles::Handles;
use super::pages::Pages;
use super::privileges::Privileges;
use super::waiting::Waiting;
use super::write_back::Write;
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::meta::{Kind, Name};
use crate::pool::{
    self, AttributeChanges, CopyRange, NewNode, Pool, Reading, Seek, Sequence, Stat,
};
use crate::processes::Process;

const BLOCK_BYTES: u32 = 4096;
const SHORT_READ_BYTES: u32 = 64 << 10;
const MAX_REQUEST_BYTES: u32 = 1 << 20;
/// Write-back that waits for room must leave the kernel free to send reads and releases.
const MAX_BACKGROUND_REQUESTS: u16 = u16::MAX;
/// With this many of them unanswered, the kernel starts no more read-ahead or write-back of its own.
const CONGESTED_REQUESTS: u16 = 12;
/// Some C libraries cut the result to an `int`. This is a whole number of pages of any size.
const MAX_COPY_BYTES: u64 = (1 << 31) - (1 << 20);

pub struct Filesystem {
    pool: Arc<Pool>,
    /// A pool never reuses an inode number. This keeps an NFS handle from fitting another pool.
    generation: Generation,
    pub busy_poll: Arc<BusyPoll>,
    pub connection: Arc<Connection>,
    pub privileges: Arc<Privileges>,
    pub pages: Arc<Pages>,
    waiting: Arc<Waiting>,
    files: Arc<Handles<Reading>>,
}

impl Filesystem {
    pub fn new(pool: Arc<Pool>) -> io::Result<Self> {
        let busy_poll = Arc::<BusyPoll>::default();
        Ok(Self {
            generation: Generation(pool.members.pool.0 >> 32),
            pages: Pages::new(Arc::clone(&pool), Arc::clone(&busy_poll))?,
            pool,
            connection: Arc::default(),
            busy_poll,
            privileges: Arc::default(),
            waiting: Arc::default(),
            files: Arc::default(),
        })
    }

    fn entry_reply(&self, reply: ReplyEntry) -> impl FnOnce(Result<Stat>) + Send + use<> {
        let generation = self.generation;
        move |outcome| match outcome {
            Ok(stat) => reply.entry(lifetime(&stat), &attr(&stat), generation),
            Err(error) => reply.error(errno(error)),
        }
    }

    /// Any change may have to wait for a commit, or for a quorum.
    fn change(&self, work: impl FnOnce(&Pool) + Send + 'static) {
        let pool = Arc::clone(&self.pool);
        self.waiting.run(move || work(&pool));
    }

    fn change_names<T>(
        &self,
        work: impl FnOnce(&Pool) -> Result<T> + Send + 'static,
        reply: impl FnOnce(Result<T>) + Send + 'static,
    ) {
        let syncs = self.connection.syncs_directories();
        self.change(move |pool| {
            reply(work(pool).and_then(|it| if syncs { pool.sync().map(|()| it) } else { Ok(it) }));
        });
    }

    fn make(
        &self,
        at: (INodeNo, Option<&OsStr>),
        kind: Kind,
        mode: (u32, u32),
        owner: Owner,
        reply: impl FnOnce(Result<Stat>) + Send + 'static,
    ) {
        let (permissions, umask) = (mode.0 as u16, mode.1 as u16);
        let node = NewNode { kind, permissions, umask, uid: owner.uid, gid: owner.gid };
        let (parent, name) = (ino(at.0), at.1.map(owned));
        self.change_names(move |pool| pool.create_node(parent, name.as_deref(), node), reply);
    }

    fn make_file(
        &self,
        at: (INodeNo, Option<&OsStr>),
        mode: (u32, u32),
        (owner, flags): (Owner, i32),
        reply: ReplyCreate,
    ) {
        let (handle, generation) = (self.files.open(), self.generation);
        let (connection, pages) = (Arc::clone(&self.connection), Arc::clone(&self.pages));
        self.make(at, Kind::File, mode, owner, move |outcome| match outcome {
            Ok(it) => {
                connection.note_open();
                if is_mappable(flags) {
                    pages.open(it.ino);
                }
                reply.created(CACHED, &attr(&it), generation, handle, FopenFlags::FOPEN_KEEP_CACHE);
            }
            Err(error) => reply.error(errno(error)),
        });
    }

    fn remove(
        &self,
        parent: INodeNo,
        name: &OsStr,
        call: fn(&Pool, Ino, &[u8]) -> Result<()>,
        reply: ReplyEmpty,
    ) {
        let name = owned(name);
        let remove = move |pool: &Pool| call(pool, ino(parent), &name);
        self.change_names(remove, |outcome| reply_empty(outcome, reply));
    }

    fn sync(&self, call: fn(&Pool) -> Result<()>, reply: ReplyEmpty) {
        self.busy_poll.vacate();
        self.change(move |pool| match call(pool) {
            // From fsync, EROFS means that there is nothing to sync, and programs ignore it.
            Err(Error::ReadOnly(_)) => reply.error(Errno::EIO),
            outcome => reply_empty(outcome, reply),
        });
    }
}

fn ino(number: INodeNo) -> Ino {
    Ino(number.0)
}

/// Whether a handle with these flags can be mapped for writing.
fn is_mappable(flags: i32) -> bool {
    flags & libc::O_ACCMODE == libc::O_RDWR
}

/// The kernel numbers requests as it queues them.
fn sequence(request: &Request) -> Sequence {
    Sequence(request.unique().0)
}

fn owned(name: &OsStr) -> Name {
    name.as_bytes().into()
}

fn reply_attr(outcome: Result<Stat>, reply: ReplyAttr) {
    match outcome {
        Ok(stat) => reply.attr(lifetime(&stat), &attr(&stat)),
        Err(error) => reply.error(errno(error)),
    }
}

fn reply_empty(outcome: Result<()>, reply: ReplyEmpty) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

fn reply_written(outcome: Result<usize>, reply: ReplyWrite) {
    match outcome {
        Ok(length) => reply.written(length as u32),
        Err(error) => reply.error(errno(error)),
    }
}

fn reply_xattr(outcome: Result<Vec<u8>>, room: u32, reply: ReplyXattr) {
    match outcome {
        Ok(value) if room == 0 => reply.size(value.len() as u32),
        Ok(value) if value.len() <= room as usize => reply.data(&value),
        Ok(_) => reply.error(Errno::ERANGE),
        Err(error) => reply.error(errno(error)),
    }
}

/// Tells whether the caller is in a group. Requests carry its main group only.
fn membership(request: &Request) -> impl FnOnce(u32) -> bool + use<> {
    let (pid, uid, main_gid) = (request.pid(), request.uid(), request.gid());
    move |gid| uid == Some(0) || main_gid == Some(gid) || Process(pid).has_group(gid)
}

#[rustfmt::skip] // One line for each of the kernel's long argument lists.
impl fuser::Filesystem for Filesystem {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        for wanted in [
            InitFlags::FUSE_POSIX_ACL | InitFlags::FUSE_DONT_MASK,
            InitFlags::FUSE_DO_READDIRPLUS | InitFlags::FUSE_READDIRPLUS_AUTO,
            InitFlags::FUSE_PARALLEL_DIROPS,
            InitFlags::FUSE_CACHE_SYMLINKS,
            InitFlags::FUSE_EXPORT_SUPPORT,
        ] {
            // An older kernel does without.
            let _ = config.add_capabilities(wanted);
        }
        let _ = config.set_max_write(MAX_REQUEST_BYTES);
        let _ = config.set_max_background(MAX_BACKGROUND_REQUESTS);
        let _ = config.set_congestion_threshold(CONGESTED_REQUESTS);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.busy_poll.turn(request.pid());
        if ino(parent) == Ino::ROOT && let Some(target) = self.pages.flushers.look_up(request.pid(), sequence(request)) {
            return match target.map(|file| self.pool.look_up(file, b".")) {
                Some(Ok(Some(stat))) => reply.entry(&Duration::ZERO, &attr(&stat), self.generation),
                _ => reply.error(Errno::ENOENT),
            };
        }
        // A command can bring these names about at any time.
        let is_volatile = ino(parent) == Ino::SNAPSHOTS
            || (ino(parent) == Ino::ROOT && name == &*self.pool.config.snapshots.directory);
        match self.pool.look_up(ino(parent), name.as_bytes()) {
            Ok(Some(stat)) => {
                let (stat, cached) = self.privileges.present(stat);
                reply.entry(cached, &attr(&stat), self.generation);
            }
            Ok(None) if is_volatile => reply.error(Errno::ENOENT),
            Ok(None) => reply.entry(CACHED, &convert::absent(), self.generation),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn forget(&self, _: &Request, node: INodeNo, holds: u64) {
        if self.pool.forget(ino(node), holds) == 0 {
            self.pages.forget(ino(node));
        }
    }

    fn getattr(&self, request: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _turn = self.busy_poll.turn(request.pid());
        let stat = self.pool.state().stat(ino(node));
        match stat.map(|stat| self.privileges.present(stat)) {
            Ok((stat, cached)) => reply.attr(cached, &attr(&stat)),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn setattr(
        &self, request: &Request, node: INodeNo, mode: Option<u32>, uid: Option<u32>, gid: Option<u32>,
        size: Option<u64>, atime: Option<TimeOrNow>, mtime: Option<TimeOrNow>, _: Option<SystemTime>,
        _: Option<FileHandle>, _: Option<SystemTime>, _: Option<SystemTime>, _: Option<SystemTime>,
        _: Option<BsdFileFlags>, _: bool, reply: ReplyAttr,
    ) {
        let _turn = self.busy_poll.turn(request.pid());
        // While it truncates, the kernel writes nothing back.
        let sets_time = size.is_none() && matches!(mtime, Some(TimeOrNow::SpecificTime(_)));
        let (pages, sent) = (Arc::clone(&self.pages), sequence(request));
        let (accessed, modified) = (atime.map(convert::time), mtime.map(convert::time));
        let permissions = mode.map(|mode| mode as u16);
        let changes = AttributeChanges { permissions, uid, gid, size, accessed, modified };
        let (caller, is_in_group) = (request.uid().unwrap_or(0), membership(request));
        self.change(move |pool| {
            if sets_time {
                pages.before_setting_time(ino(node), sent);
            }
            reply_attr(pool.set_attributes_as(ino(node), changes, caller, is_in_group), reply);
        });
    }

    fn readlink(&self, _: &Request, node: INodeNo, reply: ReplyData) {
        let stat = self.pool.state().stat(ino(node));
        match stat.map(|stat| stat.kind) {
            Ok(Kind::Symlink(target)) => reply.data(&target),
            other => reply.error(errno(other.err().unwrap_or(Error::Invalid))),
        }
    }

    fn mknod(
        &self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, device: u32,
        owner: Owner, reply: ReplyEntry,
    ) {
        match convert::kind(mode, device) {
            Ok(kind) => self.make((parent, Some(name)), kind, (mode, umask), owner, self.entry_reply(reply)),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn mkdir(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.busy_poll.turn(request.pid());
        self.make((parent, Some(name)), Kind::Directory, (mode, umask), owner, self.entry_reply(reply));
    }

    fn symlink(
        &self, _: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner,
        reply: ReplyEntry,
    ) {
        let kind = Kind::Symlink(target.as_os_str().as_bytes().into());
        self.make((parent, Some(name)), kind, (0o777, 0), owner, self.entry_reply(reply));
    }

    fn create(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, flags: i32, _: bool,
        owner: Owner, reply: ReplyCreate,
    ) {
        let _turn = self.busy_poll.turn(request.pid());
        self.make_file((parent, Some(name)), (mode, umask), (owner, flags), reply);
    }

    fn tmpfile(
        &self, _: &Request, parent: INodeNo, mode: u32, umask: u32, flags: i32, _: bool, owner: Owner,
        reply: ReplyCreate,
    ) {
        self.make_file((parent, None), (mode, umask), (owner, flags), reply);
    }

    fn link(&self, _: &Request, node: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = owned(name);
        self.change_names(move |pool| pool.link(ino(node), ino(parent), &name), self.entry_reply(reply));
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.busy_poll.turn(request.pid());
        self.remove(parent, name, Pool::unlink, reply);
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(parent, name, Pool::rmdir, reply);
    }

    fn rename(
        &self, request: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo, new_name: &OsStr,
        flags: RenameFlags, whiteout_owner: Option<Owner>, reply: ReplyEmpty,
    ) {
        let _turn = self.busy_poll.turn(request.pid());
        let (name, new_name) = (owned(name), owned(new_name));
        let rename = move |pool: &Pool| {
            let (how, left) = (convert::rename(flags.bits())?, whiteout_owner.map(convert::whiteout));
            pool.rename_leaving((ino(parent), &name), (ino(new_parent), &new_name), how, left)
        };
        self.change_names(rename, |it| reply_empty(it, reply));
    }

    fn open(&self, request: &Request, node: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let _turn = self.busy_poll.turn(request.pid());
        let may_write = flags.0 & libc::O_ACCMODE != libc::O_RDONLY;
        if let Err(error) = self.pool.check_open(ino(node), may_write) {
            return reply.error(errno(error));
        } else if flags.0 & libc::O_ACCMODE != libc::O_WRONLY && !self.pages.flushers.includes(request.pid()) {
            self.pool.note_open(ino(node));
        }
        if is_mappable(flags.0) {
            self.pages.open(ino(node));
        }
        self.connection.note_open();
        reply.opened(self.files.open(), FopenFlags::FOPEN_KEEP_CACHE);
    }

    fn read(
        &self, request: &Request, node: INodeNo, handle: FileHandle, offset: u64, size: u32, flags: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        let is_slowed = is_mappable(flags.0) && flags.0 & libc::O_DIRECT == 0 && self.pool.is_backed_up(ino(node));
        if is_slowed && size as usize > rustix::param::page_size() {
            // This is read-ahead. The kernel then asks for each page once a program needs it.
            return reply.error(Errno::EIO);
        }
        // Read-ahead sends many requests at once, and each may wait for a disk.
        let is_alone = size <= SHORT_READ_BYTES && !self.busy_poll.is_request_waiting();
        if !is_alone {
            self.busy_poll.vacate();
        }
        let _turn = is_alone.then(|| self.busy_poll.turn(request.pid()));
        let (pool, files) = (Arc::clone(&self.pool), Arc::clone(&self.files));
        let (waiting, caller) = (Arc::clone(&self.waiting), request.pid());
        let read = move || waiting.read(caller, move || {
            // Before the reply, after which the handle may be released.
            files.with(handle, |reading| pool.note_read(ino(node), reading, offset, size));
            let runs = pool.read_ahead(handle.0, ino(node), offset, size);
            move || match pool.read_using(&runs, ino(node), offset, size as usize) {
                Ok(bytes) => reply.data(&bytes),
                Err(error) => reply.error(errno(error)),
            }
        });
        if is_slowed { self.pages.queue.delay_read(read) } else { read() }
    }

    fn write(
        &self, request: &Request, node: INodeNo, _: FileHandle, offset: u64, bytes: &[u8], how: WriteFlags,
        flags: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let (length, sent) = (bytes.len(), sequence(request));
        let write = Write { ino: ino(node), offset, bytes: Bytes::copy_from_slice(bytes), sent };
        if how.contains(WriteFlags::FUSE_WRITE_CACHE) {
            return self.pages.take_back(write, move |outcome| reply_written(outcome.map(|()| length), reply));
        }
        let _turn = self.busy_poll.turn(request.pid());
        let pages = Arc::clone(&self.pages);
        self.change(move |pool| match flags.0 & libc::O_DIRECT {
            0 => reply_written(pages.write_through(write), reply),
            _ => reply_written(pool.write(write.ino, offset, write.bytes).map(|()| length), reply),
        });
    }

    /// The daemon has every write already. This answer stops the kernel from asking again.
    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn release(
        &self, request: &Request, node: INodeNo, handle: FileHandle, flags: OpenFlags, _: Option<LockOwner>,
        _: bool, reply: ReplyEmpty,
    ) {
        let _turn = self.busy_poll.turn(request.pid());
        self.files.release(handle);
        if is_mappable(flags.0) {
            self.pool.release_mappable(ino(node));
        }
        if flags.0 & libc::O_ACCMODE != libc::O_RDONLY && self.connection.sync_route().is_none() {
            self.pool.file_closed.ring();
        }
        self.connection.note_release();
        self.pool.end_stream(handle.0);
        reply.ok();
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(Pool::sync_received, reply);
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(Pool::sync_received, reply);
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        match self.connection.sync_route() {
            // One way is enough. This answer stops the kernel from asking again.
            Some(SyncRoute::Trap) => reply.error(Errno::ENOSYS),
            _ => self.sync(Pool::sync_all, reply),
        }
    }

    fn fallocate(
        &self, _: &Request, node: INodeNo, _: FileHandle, offset: u64, length: u64, mode: i32,
        reply: ReplyEmpty,
    ) {
        self.change(move |pool| {
            let allocate = |how| pool.allocate(ino(node), offset, length, how);
            reply_empty(convert::allocate(mode).and_then(allocate), reply);
        });
    }

    fn lseek(
        &self, _: &Request, node: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek,
    ) {
        let target = if whence == libc::SEEK_DATA { Seek::Data } else { Seek::Hole };
        match self.pool.seek(ino(node), offset as u64, target) {
            Ok(found) => reply.offset(found as i64),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn copy_file_range(
        &self, _: &Request, from: INodeNo, _: FileHandle, from_offset: u64, to: INodeNo, _: FileHandle,
        to_offset: u64, length: u64, _: CopyFileRangeFlags, reply: ReplyWrite,
    ) {
        let (from, to) = ((ino(from), from_offset), (ino(to), to_offset));
        let (length, page_bytes) = (length.min(MAX_COPY_BYTES), rustix::param::page_size() as u64);
        let copy = CopyRange { from, to, length, page_bytes };
        self.change(move |pool| reply_written(pool.copy_range(copy).map(|it| it as usize), reply));
    }

    fn readdir(
        &self, _: &Request, node: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectory,
    ) {
        let add = |next, name: &[u8], it: &Stat| {
            !reply.add(INodeNo(it.ino.0), next, convert::file_type(&it.kind), OsStr::from_bytes(name))
        };
        match self.pool.walk(ino(node), offset, add) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn readdirplus(
        &self, _: &Request, node: INodeNo, _: FileHandle, offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let add = |next, name: &[u8], it: &Stat| {
            let (it, cached) = self.privileges.present(it.clone());
            !reply.add(INodeNo(it.ino.0), next, OsStr::from_bytes(name), cached, &attr(&it), self.generation)
        };
        match self.pool.walk_and_hold(ino(node), offset, add) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let usage = self.pool.usage();
        let (used, free) = (usage.used_bytes.div_ceil(BLOCK_BYTES.into()), usage.free_bytes / u64::from(BLOCK_BYTES));
        let (files, name_bytes) = (usage.inodes + usage.free_inodes, pool::MAX_NAME_BYTES as u32);
        reply.statfs(used.saturating_add(free), free, free, files, usage.free_inodes, BLOCK_BYTES, name_bytes, BLOCK_BYTES);
    }

    fn setxattr(
        &self, request: &Request, node: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32,
        reply: ReplyEmpty,
    ) {
        let (name, value, is_in_group) = (owned(name), value.to_vec(), membership(request));
        self.change(move |pool| {
            let set = |mode| pool.set_xattr(ino(node), &name, &value, mode, is_in_group);
            reply_empty(convert::xattr_mode(flags).and_then(set), reply);
        });
    }

    fn getxattr(&self, request: &Request, node: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let _turn = self.busy_poll.turn(request.pid());
        let shown = |value| match self.privileges.hides(ino(node), name.as_bytes()) {
            true => Err(Error::NoAttribute),
            false => Ok(value),
        };
        reply_xattr(self.pool.xattr(ino(node), name.as_bytes()).and_then(shown), room, reply);
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room: u32, reply: ReplyXattr) {
        let shown = |names: Vec<Name>| {
            let names = names.into_iter().filter(|name| !self.privileges.hides(ino(node), name));
            names.flat_map(|name| name.into_iter().chain([0])).collect()
        };
        reply_xattr(self.pool.xattr_names(ino(node), request.uid() == Some(0)).map(shown), room, reply);
    }

    fn removexattr(&self, _: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = owned(name);
        self.change(move |pool| reply_empty(pool.remove_xattr(ino(node), &name), reply));
    }
}
