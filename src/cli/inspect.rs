//! `inspect`: says why a file has its class, and draws its groups.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::output::{Output, bytes, counted, row, table};
use super::{Exit, status, target};
use crate::control::{Inspection, Request, ShardReport};
use crate::error::{Error, Result};
use crate::pool::ClassSource;

const DRAWN_STRIPES: usize = 3;

pub fn inspect(out: Output, path: &Path, draws_all: bool) -> Result<Exit> {
    let found = path.metadata().map_err(|error| Error::Failed(format!("{path:?}: {error}")))?;
    let request = Request::Inspect { ino: found.ino() };
    let inspection: Inspection = target::ask(&target::daemon_serving(path)?, &request)?;
    let drawn = if draws_all { usize::MAX } else { DRAWN_STRIPES };
    out.report(&inspection, |it| [summary(path, it), drawing(it, drawn)].concat())?;
    Ok(Exit::Done)
}

fn summary(path: &Path, it: &Inspection) -> Vec<String> {
    let mut why = match it.source {
        ClassSource::Xattr => "it is tagged so".to_owned(),
        ClassSource::Inherited => {
            format!("{} is tagged so", it.tagged_directory.as_deref().unwrap_or("/"))
        }
        ClassSource::Heat => "it is used often".to_owned(),
        ClassSource::Default => "it has no tag, and heat has not promoted it".to_owned(),
    };
    if matches!(it.source, ClassSource::Heat | ClassSource::Default) && it.earned_class != it.class
    {
        why +=
            &format!("; it has earned {}, once the budget and free space allow", it.earned_class);
    }
    let mut stored = format!("{} in {}", bytes(it.size), counted(it.stripes.len(), "stripe"));
    if it.buffered_bytes > 0 {
        stored += &format!("; {} not sealed yet", bytes(it.buffered_bytes));
    }
    let cached = it.cached_bytes.map(|cached| row!["Cached", bytes(cached)]);
    let rows = [
        row!["File", path.display()],
        row!["Class", format!("{}, because {why}", it.class)],
        row!["Heat", format!("{:.1}", it.heat)],
        row!["Size", stored],
    ];
    let compression = (it.compression == "zstd" || it.compression_saved_bytes > 0).then(|| {
        row![
            "Compression",
            format!(
                "{} for new bytes; saves {}",
                it.compression,
                bytes(it.compression_saved_bytes)
            )
        ]
    });
    table(rows.into_iter().chain(compression).chain(cached))
}

fn drawing(it: &Inspection, most_stripes: usize) -> Vec<String> {
    let mut lines = Vec::new();
    for stripe in it.stripes.iter().take(most_stripes) {
        let shards =
            format!("{} of {}", counted(stripe.k, "data shard"), bytes(stripe.shard_bytes as u64));
        lines.extend([String::new(), format!("Stripe {}: {shards}", stripe.id)]);
        lines.extend(table(stripe.groups.iter().flat_map(|group| {
            group.shards.iter().enumerate().map(move |(index, shard)| {
                let title = format!("  {} (r={}, δ={})", group.class, group.r, group.delta);
                let (title, brace) = match index {
                    0 => (title, '┌'),
                    _ if index + 1 == group.shards.len() => (String::new(), '└'),
                    _ => (String::new(), '│'),
                };
                row![title, format!("{brace} {}", shard.role), shard.backend, remarks(shard)]
            })
        })));
    }
    if it.stripes.len() > most_stripes {
        let rest = counted(it.stripes.len() - most_stripes, "more stripe");
        lines.extend([String::new(), format!("{rest}; --all draws them too")]);
    }
    lines
}

fn remarks(shard: &ShardReport) -> String {
    let remarks = [
        (shard.state != "ok").then(|| "MISSING".to_owned()),
        shard.is_rotten.then(|| "ROTTEN".to_owned()),
        shard.is_cached.then(|| "cached".to_owned()),
        (!shard.ranges.is_empty()).then(|| status::ranges(&shard.ranges)),
    ];
    remarks.into_iter().flatten().collect::<Vec<_>>().join(", ")
}
