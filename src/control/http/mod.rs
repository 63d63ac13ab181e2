//! Serves the metrics and the page over HTTP. Anyone who can reach the port may connect, so all is bounded.

mod hosts;
mod site;

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::task::JoinHandle;

use self::site::Site;
use super::page::SAMPLE_PAUSE;
use crate::error::Result;
use crate::upkeep::Upkeep;

const MAX_CONNECTIONS: usize = 32;
const MAX_HEADER_BYTES: usize = 16 << 10;
const CONNECTION_LIFETIME: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

pub enum Metrics {
    /// Apart from serving, so that a port that is taken is found before the pool is touched.
    Bound(TcpListener),
    /// To be bound once it is free.
    Awaited(SocketAddr),
}

impl Metrics {
    pub fn serve(self, upkeep: Arc<Upkeep>) -> Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let site = Arc::new(Site::new(upkeep));
        runtime.spawn(keep_sampling(Arc::clone(&site)));
        let serve = move || {
            if let Err(error) = runtime.block_on(accept(site, self.into_listener())) {
                tracing::error!(%error, "cannot serve metrics");
            }
        };
        Ok(std::thread::Builder::new().name("metrics".into()).spawn(serve).map(drop)?)
    }

    fn into_listener(self) -> TcpListener {
        match self {
            Self::Bound(listener) => listener,
            Self::Awaited(address) => loop {
                match TcpListener::bind(address) {
                    Ok(listener) => return listener,
                    Err(_) => std::thread::sleep(RETRY_PAUSE),
                }
            },
        }
    }
}

async fn keep_sampling(site: Arc<Site>) {
    loop {
        site.sample();
        tokio::time::sleep(SAMPLE_PAUSE).await;
    }
}

async fn accept(site: Arc<Site>, listener: TcpListener) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    let listener = tokio::net::TcpListener::from_std(listener)?;
    let mut open = VecDeque::<JoinHandle<()>>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(RETRY_PAUSE).await;
            continue;
        };
        open.retain(|task| !task.is_finished());
        // The oldest makes way, so that idle connections cannot keep a scraper out.
        if open.len() >= MAX_CONNECTIONS
            && let Some(oldest) = open.pop_front()
        {
            oldest.abort();
            let _ = oldest.await;
        }
        open.push_back(tokio::spawn(converse(Arc::clone(&site), stream)));
    }
}

/// One request, whose body is never read.
async fn converse(site: Arc<Site>, stream: TcpStream) {
    let Ok(reached) = stream.local_addr() else { return };
    let service = service_fn(|request: hyper::Request<_>| {
        std::future::ready(Ok::<_, Infallible>(site.respond(&request, reached.ip())))
    });
    let mut server = http1::Builder::new();
    server.keep_alive(false).half_close(true).max_buf_size(MAX_HEADER_BYTES);
    let connection = server.serve_connection(TokioIo::new(stream), service);
    let _ = tokio::time::timeout(CONNECTION_LIFETIME, connection).await;
}
