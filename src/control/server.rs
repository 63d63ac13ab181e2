//! The daemon's end of the control socket.

use std::io::{self, BufReader};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::Value;

use super::protocol::{self, Description, MAX_REQUEST_BYTES, Reply, Request};
use super::service::json;
use super::sockets::{self, Peer};
use crate::error::{Error, Result};
use crate::fuse::{Attached, Connection};
use crate::pool::Access;
use crate::upkeep::{Progress, Upkeep};

const CLIENT_PATIENCE: Duration = Duration::from_secs(10);
const PROGRESS_PAUSE: Duration = Duration::from_millis(100);

pub struct Server {
    upkeep: Arc<Upkeep>,
    connection: Arc<Connection>,
    /// The part that never changes.
    description: Description,
    is_stopping: AtomicBool,
    stop: Box<dyn Fn() + Send + Sync>,
    /// The clients that wait for the exit.
    exit_waiters: Mutex<Vec<UnixStream>>,
}

impl Server {
    /// Serves until the process ends.
    pub fn start(
        upkeep: Arc<Upkeep>,
        mounted: &Attached,
        stop: impl Fn() + Send + Sync + 'static,
    ) -> Result<Arc<Self>> {
        let (mount, connection) = (&mounted.mount, Arc::clone(&mounted.connection));
        let listener = sockets::listen(&mount.device)?;
        let description = Description {
            mount_point: mount.point.to_string_lossy().into(),
            covered: mount.covered(&crate::mounts::table()?),
            ..Description::default()
        };
        let (is_stopping, exit_waiters) = Default::default();
        let server = Arc::new(Self {
            upkeep,
            connection,
            description,
            is_stopping,
            stop: Box::new(stop),
            exit_waiters,
        });
        let shared = Arc::clone(&server);
        std::thread::Builder::new()
            .name("control".into())
            .spawn(move || shared.accept(&listener))?;
        Ok(server)
    }

    /// From now on, whoever wants the backends waits for them.
    pub fn note_stopping(&self) {
        self.is_stopping.store(true, Ordering::SeqCst);
    }

    pub fn announce_exit(&self, outcome: &Result<()>) {
        let reply = match outcome {
            Ok(()) => Reply::Done(Value::Null),
            Err(error) => Reply::Failed(error.to_string()),
        };
        self.exit_waiters.lock().iter().for_each(|client| drop(protocol::send(client, &reply)));
    }

    fn accept(self: Arc<Self>, listener: &UnixListener) {
        for client in listener.incoming() {
            let Ok(client) = client else {
                std::thread::sleep(PROGRESS_PAUSE);
                continue;
            };
            if Peer::of(&client).is_ok_and(Peer::is_root_or_this_user) {
                let server = Arc::clone(&self);
                let _ = std::thread::Builder::new().spawn(move || server.answer(client));
            } else {
                let refusal = "only root and the user who mounted the pool may administer it";
                let _ = protocol::send(&client, &Reply::Failed(refusal.into()));
            }
        }
    }

    fn describe(&self) -> Description {
        let is_connected = self.connection.is_alive();
        Description {
            is_connected,
            is_serving: is_connected && !self.is_stopping.load(Ordering::SeqCst),
            open_files: self.connection.open_files(),
            ..self.description.clone()
        }
    }

    fn answer(&self, client: UnixStream) -> io::Result<()> {
        client.set_read_timeout(Some(CLIENT_PATIENCE))?;
        let outcome = match protocol::receive(BufReader::new(&client), MAX_REQUEST_BYTES) {
            Err(error) => Err(Error::Failed(format!(
                "the daemon does not understand the request: {error}; after an upgrade, mount again"
            ))),
            Ok(Request::AwaitExit) => {
                let mut exit_waiters = self.exit_waiters.lock();
                protocol::send(&client, &Reply::Progress(Progress::default()))?;
                exit_waiters.push(client);
                return Ok(());
            }
            Ok(Request::Stop) => {
                (self.stop)();
                Ok(Value::Null)
            }
            Ok(Request::Describe) => json(self.describe()),
            Ok(Request::Remount { is_read_only, is_degraded, syncs_directories }) => {
                self.connection.set_syncs_directories(syncs_directories);
                let changed =
                    self.upkeep.change_access(Access::of_mount(is_read_only, is_degraded));
                changed.map(|()| self.upkeep.pool.leave_marker()).and_then(json)
            }
            Ok(request) => {
                let mut reported = Instant::now();
                // A client that has gone stops its command.
                super::execute(&self.upkeep, request, &mut |progress| {
                    reported.elapsed() < PROGRESS_PAUSE || is_backed_up(&client) || {
                        reported = Instant::now();
                        protocol::send(&client, &Reply::Progress(progress)).is_ok()
                    }
                })
            }
        };
        protocol::send(&client, &Reply::from(outcome))
    }
}

/// A client that has been suspended must not hold up the work that reports to it.
fn is_backed_up(client: &UnixStream) -> bool {
    use rustix::event::{PollFd, PollFlags, Timespec, poll};
    poll(&mut [PollFd::new(client, PollFlags::OUT)], Some(&Timespec::default())) == Ok(0)
}
