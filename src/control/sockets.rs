//! How a daemon publishes its control socket, and how a command finds it.
//!
//! The socket is abstract, so a crash leaves no file behind. Its name ends in a random number, so
//! nobody can take it first, and the kernel lists it. But anybody can bind a name that looks the same.
//! Only the user that the kernel gives as the peer means anything.

use std::collections::{BTreeSet, VecDeque};
use std::fs::{self, File};
use std::os::fd::{AsFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::{Duration, Instant};
use std::{fmt, io};

use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::thread::LinkNameSpaceType;

use crate::ids;
use crate::mounts::Mount;
use crate::processes::Process;

const PREFIX: &str = "udlrcfs:";
const FULL_BACKLOG_PAUSE: Duration = Duration::from_millis(1);

#[derive(Clone)]
pub struct Socket {
    name: String,
    /// A process in its network namespace, unless that is this one's.
    network: Option<Process>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Peer {
    pub uid: u32,
    /// `None` from within another PID namespace.
    pub process: Option<Process>,
}

pub fn listen(device: &str) -> io::Result<UnixListener> {
    let name = format!("{PREFIX}{device}:{:016x}", ids::nonce()?);
    UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)
}

/// All in this network namespace, or in that of a process.
pub fn listed(network: Option<Process>) -> Vec<Socket> {
    let table = network.map_or("/proc/thread-self/net/unix".into(), |it| it.file("net/unix"));
    // One reading can skip a line while other sockets close.
    let readings = [fs::read(&table), fs::read(&table)].map(Result::unwrap_or_default);
    let lines = readings.iter().flat_map(|it| it.split(|&byte| byte == b'\n'));
    let names = lines.filter_map(|line| str::from_utf8(line).ok()?.split_once(" @"));
    let names = BTreeSet::from_iter(names.map(|it| it.1).filter(|it| it.starts_with(PREFIX)));
    names.into_iter().map(|name| Socket { name: name.into(), network }).collect()
}

/// Those that take a connection. Those with a full backlog are tried until the deadline.
pub fn answering(sockets: Vec<Socket>, deadline: Instant) -> impl Iterator<Item = (Socket, Peer)> {
    let mut waiting = VecDeque::from(sockets);
    std::iter::from_fn(move || {
        loop {
            for _ in 0..waiting.len() {
                let socket = waiting.pop_front()?;
                match socket.connect(None) {
                    Ok((_, peer)) => return Some((socket, peer)),
                    Err(it) if it.kind() == io::ErrorKind::WouldBlock => waiting.push_back(socket),
                    Err(_) => {}
                }
            }
            if waiting.is_empty() || Instant::now() > deadline {
                return None;
            }
            std::thread::sleep(FULL_BACKLOG_PAUSE);
        }
    })
}

impl Socket {
    /// Whether its name claims this mount. Release 1 gives the whole name as the mount's source.
    pub fn claims(&self, mount: &Mount) -> bool {
        self.device().map_or(self.name == mount.source, |device| device == mount.device)
    }

    /// `None` for a daemon of release 1.
    pub fn device(&self) -> Option<&str> {
        Some(self.name.strip_prefix(PREFIX)?.rsplit_once(':')?.0)
    }

    /// Without `patience`, a full queue is `WouldBlock` at once.
    pub fn connect(&self, patience: Option<Duration>) -> io::Result<(UnixStream, Peer)> {
        let stream = UnixStream::from(self.network.map_or_else(unconnected, unconnected_beside)?);
        stream.set_nonblocking(patience.is_none())?;
        set_socket_timeout(&stream, Timeout::Send, patience)?;
        rustix::net::connect(&stream, &SocketAddrUnix::new_abstract_name(self.name.as_bytes())?)?;
        stream.set_nonblocking(false)?;
        let peer = Peer::of(&stream)?;
        Ok((stream, peer))
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.process {
            Some(process) => process.fmt(formatter),
            None => write!(formatter, "a process of user {}", self.uid),
        }
    }
}

impl Peer {
    pub fn of(stream: &UnixStream) -> io::Result<Self> {
        // Not by rustix, whose type cannot hold the 0 that stands for a process out of sight.
        let found = getsockopt(stream, PeerCredentials)?;
        let pid = u32::try_from(found.pid()).ok().filter(|pid| *pid != 0);
        Ok(Self { uid: found.uid(), process: pid.map(Process) })
    }

    pub fn is_root_or_this_user(self) -> bool {
        [0, rustix::process::geteuid().as_raw()].contains(&self.uid)
    }
}

fn unconnected() -> io::Result<OwnedFd> {
    Ok(rustix::net::socket_with(
        AddressFamily::UNIX,
        SocketType::STREAM,
        SocketFlags::CLOEXEC,
        None,
    )?)
}

/// A socket stays in the namespace in which it was made, so only a passing thread need enter that.
fn unconnected_beside(process: Process) -> io::Result<OwnedFd> {
    let namespace = File::open(process.file("ns/net"))?;
    let enter = move || {
        rustix::thread::move_into_link_name_space(
            namespace.as_fd(),
            Some(LinkNameSpaceType::Network),
        )?;
        unconnected()
    };
    let thread = std::thread::Builder::new().spawn(enter)?;
    thread.join().unwrap_or_else(|_| Err(io::ErrorKind::Other.into()))
}
