//! The daemon's end of the control socket.

use std::io::{self, BufReader, Read};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::Value;

use super::protocol::{self, Reply, Request};
use crate::error::{Error, Result};
use crate::ids;
use crate::upkeep::{Progress, Upkeep};

const MAX_REQUEST_BYTES: u64 = 1 << 20;
const CLIENT_PATIENCE: Duration = Duration::from_secs(10);
const PROGRESS_PAUSE: Duration = Duration::from_millis(100);

pub struct Server {
    /// What the mount must give as its source for clients to find the socket.
    pub source: String,
    upkeep: Arc<Upkeep>,
    stop: Box<dyn Fn() + Send + Sync>,
    /// The clients that wait for the exit.
    mourners: Mutex<Vec<UnixStream>>,
}

impl Server {
    /// Serves until the process ends. The name is random, so nobody can take it first.
    pub fn start(
        upkeep: Arc<Upkeep>,
        stop: impl Fn() + Send + Sync + 'static,
    ) -> Result<Arc<Self>> {
        let source = format!("udlrcfs:{:012x}", ids::nonce()? >> 16);
        let listener = UnixListener::bind_addr(&protocol::address(&source)?)?;
        let server =
            Arc::new(Self { source, upkeep, stop: Box::new(stop), mourners: Mutex::default() });
        let shared = Arc::clone(&server);
        std::thread::Builder::new()
            .name("control".into())
            .spawn(move || shared.accept(&listener))?;
        Ok(server)
    }

    pub fn announce_exit(&self, outcome: &Result<()>) {
        let reply = match outcome {
            Ok(()) => Reply::Done(Value::Null),
            Err(error) => Reply::Failed(error.to_string()),
        };
        self.mourners.lock().iter().for_each(|client| drop(protocol::send(client, &reply)));
    }

    fn accept(self: Arc<Self>, listener: &UnixListener) {
        for client in listener.incoming() {
            let Ok(client) = client else {
                std::thread::sleep(PROGRESS_PAUSE);
                continue;
            };
            let peer = rustix::net::sockopt::socket_peercred(&client).map(|peer| peer.uid);
            if peer.is_ok_and(|uid| uid.is_root() || uid == rustix::process::geteuid()) {
                let server = Arc::clone(&self);
                let _ = std::thread::Builder::new().spawn(move || server.answer(client));
            } else {
                let refusal = "only root and the user who mounted the pool may administer it";
                let _ = protocol::send(&client, &Reply::Failed(refusal.into()));
            }
        }
    }

    fn answer(&self, client: UnixStream) -> io::Result<()> {
        client.set_read_timeout(Some(CLIENT_PATIENCE))?;
        let outcome = match protocol::receive(BufReader::new((&client).take(MAX_REQUEST_BYTES))) {
            Err(error) => Err(Error::Failed(format!(
                "the daemon does not understand the request: {error}; after an upgrade, mount again"
            ))),
            Ok(Request::AwaitExit) => {
                let mut mourners = self.mourners.lock();
                protocol::send(&client, &Reply::Progress(Progress::default()))?;
                mourners.push(client);
                return Ok(());
            }
            Ok(Request::Stop) => {
                (self.stop)();
                Ok(Value::Null)
            }
            Ok(request) => {
                let mut reported = Instant::now();
                // A client that has gone stops its command.
                super::execute(&self.upkeep, request, &mut |progress| {
                    reported.elapsed() < PROGRESS_PAUSE || {
                        reported = Instant::now();
                        protocol::send(&client, &Reply::Progress(progress)).is_ok()
                    }
                })
            }
        };
        protocol::send(&client, &Reply::from(outcome))
    }
}
