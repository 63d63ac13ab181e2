//! The page for people, and its data. Anyone may ask for them, so they name no file.

mod example;
mod fields;
mod history;

use serde_json::{Value, json};

pub use self::history::SAMPLE_PAUSE;

use self::example::Example;
use self::history::History;
use super::Status;
use crate::pool::Pool;
use crate::upkeep::Upkeep;

const SCRIPT: &str = "text/javascript; charset=utf-8";

/// Its media type and text.
pub fn asset(path: &str) -> Option<(&'static str, &'static str)> {
    Some(match path {
        "/" => ("text/html; charset=utf-8", include_str!("assets/index.html")),
        "/page.css" => ("text/css; charset=utf-8", include_str!("assets/page.css")),
        "/icon.svg" => ("image/svg+xml", include_str!("assets/icon.svg")),
        "/page.js" => (SCRIPT, include_str!("assets/page.js")),
        "/sections.js" => (SCRIPT, include_str!("assets/sections.js")),
        "/parts.js" => (SCRIPT, include_str!("assets/parts.js")),
        _ => return None,
    })
}

/// What the page shows beyond the status.
#[derive(Default)]
pub struct Page {
    history: History,
    example: Example,
}

impl Page {
    /// It does not wait for the tree.
    pub fn sample(&mut self, pool: &Pool) {
        self.history.sample(pool);
    }

    /// It does no I/O.
    pub fn overview(&mut self, upkeep: &Upkeep) -> Value {
        let mut all = json!(Status::as_known(upkeep).with_advice(upkeep));
        all["stripe"] = json!(self.example.report(&upkeep.pool));
        all["throughput"] = json!(self.history.throughput());
        all["latencies"] = json!(self.history.latencies(&upkeep.pool));
        fields::allowed(all)
    }
}
