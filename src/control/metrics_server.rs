//! Serves the metrics over HTTP. Anyone who can reach the port may connect, so all is bounded.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Response, StatusCode};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::task::JoinHandle;

use super::{Status, metrics};
use crate::error::Result;
use crate::upkeep::Upkeep;

const MAX_CONNECTIONS: usize = 32;
const MAX_HEADER_BYTES: usize = 16 << 10;
const CONNECTION_LIFETIME: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// Making the page takes the tree's lock. A page is served for this many times as long as it took.
const PAGE_REUSE: u32 = 50;
const MAX_PAGE_AGE: Duration = Duration::from_secs(60);

pub enum Metrics {
    /// Apart from serving, so that a port that is taken is found before the pool is touched.
    Bound(TcpListener),
    /// To be bound once it is free.
    Awaited(SocketAddr),
}

struct Site {
    upkeep: Arc<Upkeep>,
    /// With the time when it expires.
    page: Mutex<(String, Instant)>,
}

impl Metrics {
    pub fn serve(self, upkeep: Arc<Upkeep>) -> Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let site = Arc::new(Site { upkeep, page: Mutex::new((String::new(), Instant::now())) });
        let serve = move || {
            if let Err(error) = runtime.block_on(site.accept(self.into_listener())) {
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

impl Site {
    async fn accept(self: Arc<Self>, listener: TcpListener) -> io::Result<()> {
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
            open.push_back(tokio::spawn(Arc::clone(&self).converse(stream)));
        }
    }

    /// One request, whose body is never read.
    async fn converse(self: Arc<Self>, stream: TcpStream) {
        let service = service_fn(|request: hyper::Request<_>| {
            std::future::ready(Ok::<_, Infallible>(self.respond(request.uri().path())))
        });
        let mut server = http1::Builder::new();
        server.keep_alive(false).half_close(true).max_buf_size(MAX_HEADER_BYTES);
        let connection = server.serve_connection(TokioIo::new(stream), service);
        let _ = tokio::time::timeout(CONNECTION_LIFETIME, connection).await;
    }

    fn respond(&self, path: &str) -> Response<String> {
        let (status, text) = match path {
            "/metrics" => (StatusCode::OK, self.page()),
            _ => (StatusCode::NOT_FOUND, "see /metrics\n".into()),
        };
        let mut response = Response::new(text);
        *response.status_mut() = status;
        let format = HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8");
        response.headers_mut().insert(CONTENT_TYPE, format);
        response
    }

    fn page(&self) -> String {
        let (mut page, now) = (self.page.lock(), Instant::now());
        if now >= page.1 {
            let text = metrics::render(&Status::as_known(&self.upkeep));
            *page = (text, Instant::now() + MAX_PAGE_AGE.min(now.elapsed() * PAGE_REUSE));
        }
        page.0.clone()
    }
}
