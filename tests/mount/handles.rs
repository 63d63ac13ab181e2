//! File handles, as an NFS server uses them.

use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;

use crate::support::*;

/// A `struct file_handle`: the length, the type, and up to 128 bytes.
type Handle = [u32; 34];

#[allow(unsafe_code)]
fn handle_of(rig: &Rig, path: &str) -> Handle {
    let (path, mut handle) = (CString::new(rig.at(path).as_os_str().as_bytes()).unwrap(), [0; 34]);
    handle[0] = 128;
    // SAFETY: the handle has the room that it says it has, and all pointers outlive the call.
    let outcome = unsafe {
        libc::name_to_handle_at(
            libc::AT_FDCWD,
            path.as_ptr(),
            handle.as_mut_ptr().cast(),
            &mut 0,
            0,
        )
    };
    assert_eq!(outcome, 0);
    handle
}

#[allow(unsafe_code)]
fn open(rig: &Rig, mut handle: Handle) -> io::Result<File> {
    let root = File::open(rig.at(""))?;
    // SAFETY: the kernel has filled the handle, and a descriptor that it returns has no other owner.
    unsafe {
        match libc::open_by_handle_at(root.as_raw_fd(), handle.as_mut_ptr().cast(), libc::O_CLOEXEC)
        {
            -1 => Err(io::Error::last_os_error()),
            descriptor => Ok(File::from_raw_fd(descriptor)),
        }
    }
}

#[test]
fn a_handle_lasts_as_long_as_its_file_and_fits_no_other() {
    let (rig, other) = (Rig::mounted(3, ""), Rig::mounted(3, ""));
    for each in [&rig, &other] {
        each.sh("mkdir -p mnt/a/b; echo kept >mnt/a/b/file; touch mnt/deleted");
    }
    let [file, folder, deleted] = ["a/b/file", "a/b", "deleted"].map(|it| handle_of(&rig, it));
    rig.sh("mv mnt/a mnt/moved; rm mnt/deleted; sync mnt; touch mnt/unsaved");
    let unsaved = handle_of(&rig, "unsaved");
    rig.crash();
    rig.mount();
    assert_eq!(io::read_to_string(open(&rig, file).unwrap()).unwrap(), "kept\n");
    let folder = open(&rig, folder).unwrap();
    assert_eq!(
        fs::read_link(format!("/proc/self/fd/{}", folder.as_raw_fd())).unwrap(),
        rig.at("moved/b")
    );
    rig.sh("rm -f mnt/unsaved; touch mnt/new{1..5}");
    assert_eq!([deleted, unsaved].map(|it| errno(open(&rig, it))), [libc::ESTALE; 2]);
    assert_eq!(errno(open(&other, file)), libc::ESTALE);
}
