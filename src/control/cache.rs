//! The cache in `status`. The field names are those of the JSON that scripts rely on.

use std::sync::atomic::Ordering;

use serde::{Deserialize, Serialize};

use super::{Health, Status, Warning};
use crate::pool::Pool;
use crate::store::Cache;

#[derive(Debug, Serialize, Deserialize)]
pub struct CacheReport {
    pub path: String,
    /// `ok`, `opening`, or a word for the problem. Text, so that one of a later release can be read.
    pub state: String,
    /// With its remedy.
    pub problem: Option<String>,
    pub size_bytes: u64,
    pub used_bytes: u64,
    /// These three count since the pool was opened.
    pub hit_bytes: u64,
    pub miss_bytes: u64,
    pub rotten_copies: u64,
}

impl CacheReport {
    /// It does no I/O.
    pub fn of(cache: &Cache) -> Self {
        let condition = cache.condition();
        let otherwise = if condition.is_listed { "ok" } else { "opening" };
        Self {
            path: cache.config.directory.location.clone(),
            state: condition.problem.as_ref().map_or(otherwise, |it| it.word()).into(),
            problem: condition.problem.map(|it| it.to_string()),
            size_bytes: cache.config.size_bytes,
            used_bytes: condition.used_bytes,
            hit_bytes: cache.hit_bytes.load(Ordering::Relaxed),
            miss_bytes: cache.miss_bytes.load(Ordering::Relaxed),
            rotten_copies: condition.spoiled_count,
        }
    }
}

impl Warning {
    pub(super) fn of_cache(pool: &Pool, status: &Status) -> Vec<Self> {
        let (Some(cache), Some(report)) = (&pool.store.cache, &status.cache) else {
            return Vec::new();
        };
        let (path, own) = (&report.path, cache.medium().map(|it| it.filesystem));
        let members = pool.members.those(|member| member.is_attached());
        let mut media = members.iter().filter_map(|member| member.site.as_ref()?.backend.medium());
        let shares = media.any(|it| Some(it.filesystem) == own).then_some(
            "it shares a filesystem with a backend, whose room it takes and whose disk it keeps \
             awake. Give it a disk of its own",
        );
        // Those of one that is failing or away are not counted.
        let may_hold_copies = report.used_bytes > 0 || !["ok", "foreign"].contains(&&*report.state);
        let may_save = (status.health == Health::DataUnreadable && may_hold_copies).then_some(
            "it may hold bytes that the backends have lost. Keep it, run `udlrcfs repair`, replace \
             any backend that is offline, and try to copy the files that are still named before you delete them",
        );
        let kinds = [
            ("cache", report.problem.as_deref()),
            ("cache-shares", shares),
            ("cache-may-save", may_save),
        ];
        let warning = |(kind, text): (&str, Option<&str>)| {
            let text = format!("the cache at {path}: {}", text?);
            Some(Self { kind: kind.into(), paths: vec![path.clone()], text })
        };
        kinds.into_iter().filter_map(warning).collect()
    }
}
