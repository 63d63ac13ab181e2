//! Sockets that are not a daemon's, or are another user's.

use std::ffi::CString;
use std::io::{BufRead, BufReader, Write};
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};
use std::path::Path;
use std::sync::mpsc;

use serde_json::{Value, json};

pub const NOBODY: u32 = 65534;

/// The kernel notes who makes a socket, and users are a matter of threads to it.
pub fn as_user<T: Send>(uid: u32, work: impl FnOnce() -> T + Send) -> T {
    let become_and_work = || {
        rustix::thread::set_thread_res_uid(None, rustix::fs::Uid::from_raw(uid), None).unwrap();
        work()
    };
    std::thread::scope(|scope| scope.spawn(become_and_work).join().unwrap())
}

/// Makes an entry in the mount table, as any user can with a FUSE program.
pub fn fake_mount(point: &Path, source: &str, uid: u32) {
    let device = std::fs::File::options().read(true).write(true).open("/dev/fuse").unwrap();
    let options = format!("fd={},rootmode=40000,user_id={uid},group_id=0", device.as_raw_fd());
    let (options, flags) = (CString::new(options).unwrap(), rustix::mount::MountFlags::empty());
    std::fs::create_dir_all(point).unwrap();
    rustix::mount::mount(source, point, "fuse.udlrcfs", flags, &*options).unwrap();
}

/// Answers the requests that it knows, by their names. Returns those that it has had.
pub fn fake_daemon(
    name: &str,
    uid: u32,
    answer: impl Fn(&str) -> Option<Value> + Send + 'static,
) -> mpsc::Receiver<String> {
    let address = SocketAddr::from_abstract_name(name).unwrap();
    let listener = as_user(uid, || UnixListener::bind_addr(&address).unwrap());
    let (heard, requests) = mpsc::channel();
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let Some(Ok(line)) = BufReader::new(&client).lines().next() else { continue };
            let request = line.trim_matches('"');
            if heard.send(request.into()).is_err() {
                return;
            }
            let reply =
                answer(request).map_or(json!({ "Failed": "unknown" }), |it| json!({ "Done": it }));
            let _ = writeln!(&client, "{reply}");
        }
    });
    requests
}
