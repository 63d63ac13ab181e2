//! The pool's errors and attributes in the kernel's terms, and back.

use std::time::{Duration, SystemTime};

use fuser::{Errno, FileAttr, FileType, INodeNo, Owner, TimeOrNow};

use crate::error::{Error, Result};
use crate::meta::{Kind, Timestamp};
use crate::pool::{Allocate, NewNode, Rename, Stat, XattrMode};

pub const CACHED: &Duration = &Duration::from_secs(24 * 3600);
/// Programs size their buffers by this, and each request has a fixed cost.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

/// For how long the kernel may believe it. Every other change to a file passes through the kernel.
pub fn lifetime(stat: &Stat) -> &'static Duration {
    if stat.is_provisional { &Duration::ZERO } else { CACHED }
}

pub fn errno(error: Error) -> Errno {
    Errno::from_i32(error.errno())
}

pub fn file_type(kind: &Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink(_) => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharacterDevice(_) => FileType::CharDevice,
        Kind::BlockDevice(_) => FileType::BlockDevice,
    }
}

pub fn kind(mode: u32, device: u32) -> Result<Kind> {
    match mode & libc::S_IFMT {
        libc::S_IFREG => Ok(Kind::File),
        libc::S_IFIFO => Ok(Kind::Fifo),
        libc::S_IFSOCK => Ok(Kind::Socket),
        libc::S_IFCHR => Ok(Kind::CharacterDevice(device)),
        libc::S_IFBLK => Ok(Kind::BlockDevice(device)),
        _ => Err(Error::Invalid),
    }
}

pub fn attr(stat: &Stat) -> FileAttr {
    FileAttr {
        ino: INodeNo(stat.ino.0),
        size: stat.size,
        blocks: stat.allocated_bytes.div_ceil(512),
        atime: stat.attributes.accessed.into(),
        mtime: stat.attributes.modified.into(),
        ctime: stat.attributes.changed.into(),
        crtime: SystemTime::UNIX_EPOCH,
        kind: file_type(&stat.kind),
        perm: stat.attributes.permissions,
        nlink: stat.links,
        uid: stat.attributes.uid,
        gid: stat.attributes.gid,
        rdev: match stat.kind {
            Kind::CharacterDevice(device) | Kind::BlockDevice(device) => device,
            _ => 0,
        },
        blksize: PREFERRED_IO_BYTES,
        flags: 0,
    }
}

/// An entry with inode 0 lets the kernel remember that a name does not exist.
pub fn absent() -> FileAttr {
    let (ino, kind, attributes) = (crate::ids::Ino(0), Kind::File, Default::default());
    attr(&Stat {
        ino,
        kind,
        attributes,
        size: 0,
        mapped_bytes: 0,
        allocated_bytes: 0,
        is_provisional: false,
        links: 0,
    })
}

pub fn time(time: TimeOrNow) -> Timestamp {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => Timestamp::now(),
    }
}

pub fn rename(flags: u32) -> Result<Rename> {
    match flags & !libc::RENAME_WHITEOUT {
        0 => Ok(Rename::Replace),
        libc::RENAME_NOREPLACE => Ok(Rename::NoReplace),
        libc::RENAME_EXCHANGE => Ok(Rename::Exchange),
        _ => Err(Error::Invalid),
    }
}

/// What `RENAME_WHITEOUT` leaves behind.
pub fn whiteout(Owner { uid, gid }: Owner) -> NewNode {
    NewNode { kind: Kind::CharacterDevice(0), permissions: 0, umask: 0, uid, gid }
}

pub fn xattr_mode(flags: i32) -> Result<XattrMode> {
    match flags {
        0 => Ok(XattrMode::Set),
        libc::XATTR_CREATE => Ok(XattrMode::Create),
        libc::XATTR_REPLACE => Ok(XattrMode::Replace),
        _ => Err(Error::Invalid),
    }
}

pub fn allocate(mode: i32) -> Result<Allocate> {
    let keeps_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
    let (zeroes, preallocates) = match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => (false, true),
        libc::FALLOC_FL_PUNCH_HOLE => (true, false),
        libc::FALLOC_FL_ZERO_RANGE => (true, true),
        _ => return Err(Error::Unsupported),
    };
    Ok(Allocate { zeroes, preallocates, keeps_size })
}
