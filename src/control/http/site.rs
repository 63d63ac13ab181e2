//! What each path answers.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hyper::header::{
    ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, HOST, HeaderValue,
    X_CONTENT_TYPE_OPTIONS,
};
use hyper::{Method, Request, Response, StatusCode};
use parking_lot::Mutex;

use super::hosts;
use crate::control::page::{self, Page};
use crate::control::{Status, metrics};
use crate::upkeep::Upkeep;

/// Making a report takes the tree's lock. It is served for this many times as long as it took.
const REUSE: u32 = 50;
const MAX_AGE: Duration = Duration::from_secs(60);

const TEXT: &str = "text/plain; charset=utf-8";
const PROMETHEUS: &str = "text/plain; version=0.0.4; charset=utf-8";
const POLICY: &str =
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self'";
const UNKNOWN_HOST: &str = "The page is not served under this name. Use localhost, or add the name to \
    `metrics_hosts` in the configuration and mount again.\n";

pub struct Site {
    upkeep: Arc<Upkeep>,
    page: Mutex<Page>,
    metrics: Report,
    overview: Report,
}

/// Its text, and when that expires.
#[derive(Default)]
struct Report(Mutex<Option<(String, Instant)>>);

impl Report {
    fn get(&self, make: impl FnOnce() -> String) -> String {
        let (mut kept, now) = (self.0.lock(), Instant::now());
        kept.take_if(|(_, expiry)| now >= *expiry);
        let renew = || (make(), Instant::now() + MAX_AGE.min(now.elapsed() * REUSE));
        kept.get_or_insert_with(renew).0.clone()
    }
}

impl Site {
    pub fn new(upkeep: Arc<Upkeep>) -> Self {
        let (page, metrics, overview) = Default::default();
        Self { upkeep, page, metrics, overview }
    }

    pub fn sample(&self) {
        self.page.lock().sample(&self.upkeep.pool);
    }

    /// `reached` is the address that the connection came to.
    pub fn respond<B>(&self, request: &Request<B>, reached: IpAddr) -> Response<String> {
        let (status, format, text) = self.answer(request, reached);
        let mut response = Response::new(text);
        *response.status_mut() = status;
        let headers = [
            (CONTENT_TYPE, format),
            (CONTENT_SECURITY_POLICY, POLICY),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (CACHE_CONTROL, "no-store"),
            (ALLOW, "GET, HEAD"),
        ];
        response
            .headers_mut()
            .extend(headers.map(|(name, it)| (name, HeaderValue::from_static(it))));
        response
    }

    fn answer<B>(
        &self,
        request: &Request<B>,
        reached: IpAddr,
    ) -> (StatusCode, &'static str, String) {
        let upkeep = &*self.upkeep;
        let is_welcome =
            |host: &HeaderValue| hosts::is_welcome(host.as_bytes(), reached, &upkeep.pool.config);
        match request.uri().path() {
            "/metrics" => {
                let text = self.metrics.get(|| metrics::render(&Status::as_known(upkeep)));
                (StatusCode::OK, PROMETHEUS, text)
            }
            _ if !request.headers().get_all(HOST).iter().all(is_welcome) => {
                (StatusCode::FORBIDDEN, TEXT, UNKNOWN_HOST.into())
            }
            _ if ![Method::GET, Method::HEAD].contains(request.method()) => {
                (StatusCode::METHOD_NOT_ALLOWED, TEXT, "Nothing can be changed here.\n".into())
            }
            "/status.json" => {
                let text = self.overview.get(|| self.page.lock().overview(upkeep).to_string());
                (StatusCode::OK, "application/json", text)
            }
            path => match page::asset(path) {
                Some((format, text)) => (StatusCode::OK, format, text.into()),
                None => (StatusCode::NOT_FOUND, TEXT, "See / or /metrics.\n".into()),
            },
        }
    }
}
