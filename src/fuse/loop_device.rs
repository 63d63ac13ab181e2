//! A loop device that goes when nothing has it open or mounted.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use linux_raw_sys::loop_device::{
    LO_FLAGS_AUTOCLEAR, LOOP_CONFIGURE, LOOP_CTL_GET_FREE, loop_config,
};
use nix::errno::Errno;

/// Another program may take a free device between the two requests.
const MOST_TRIES: usize = 64;

/// Returns the device, open for reading and writing.
#[allow(unsafe_code)]
pub fn attach(backing: BorrowedFd<'_>) -> io::Result<File> {
    let open = |path: &str| {
        let opened = File::options().read(true).write(true).open(path);
        opened.map_err(|error| io::Error::new(error.kind(), format!("{path}: {error}")))
    };
    let control = open("/dev/loop-control")?;
    // SAFETY: the structure has only integers, for which zero is a value.
    let mut config: loop_config = unsafe { std::mem::zeroed() };
    (config.fd, config.info.lo_flags) = (backing.as_raw_fd() as u32, LO_FLAGS_AUTOCLEAR as u32);
    for _ in 0..MOST_TRIES {
        // SAFETY: this request takes no argument.
        let free = unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE as _) };
        let outcome = open(&format!("/dev/loop{}", Errno::result(free)?)).and_then(|device| {
            // SAFETY: this request only reads one `loop_config`, which outlives the call.
            Errno::result(unsafe {
                libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE as _, &config)
            })?;
            Ok(device)
        });
        if !outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::ResourceBusy) {
            return outcome;
        }
    }
    Err(Errno::EBUSY.into())
}
