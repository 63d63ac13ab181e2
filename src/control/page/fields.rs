//! The fields that `/status.json` may have. One that `status` gains stays out until it is listed here.

use serde_json::Value;

/// Each object's path, without the indices of lists, and its fields.
const FIELDS: &[(&str, &str)] = &[
    (
        "",
        "health is_verified inventory rebuild scrubbing pool tolerate can_lose can_lose_domains has_quorum \
        backends used_bytes free_bytes compression_saved_bytes is_encrypted is_read_only snapshots last_snapshot \
        snapshot_bytes inodes stripes damaged_stripes last_scrub cache classes unreadable_files background \
        counters warnings next advice stripe throughput latencies",
    ),
    (".inventory", "done total"),
    (".rebuild", REMAINING),
    (".scrubbing", REMAINING),
    (
        ".backends",
        "id path domain state reason is_readable shard_bytes free_bytes total_bytes absent_shards \
        rotten_shards counters",
    ),
    (".backends.counters", "io_errors checksum_errors"),
    (".cache", "path state problem size_bytes used_bytes hit_bytes miss_bytes"),
    (".classes", "name r delta data_bytes parity_bytes"),
    (".background", "to_heal to_regroup healed regrouped compacted rebuilds"),
    (".background.rebuilds", ANY),
    (".background.rebuilds.*", "rebuilt_bytes read_bytes reed_solomon_bytes"),
    (
        ".counters",
        "local_repairs global_repairs repair_reads reed_solomon_reads checksum_errors \
        backend_read_bytes backend_written_bytes file_read_bytes file_written_bytes",
    ),
    (".warnings", "kind text"),
    (".next", "action"),
    (".stripe", "id k shard_bytes groups"),
    (".stripe.groups", "class r delta shards"),
    (".stripe.groups.shards", "role backend backend_id state is_rotten"),
    (".throughput", "seconds_ago file_read file_written backend_read backend_written"),
    (".latencies", "id read_seconds write_seconds"),
];
const REMAINING: &str = "left_bytes bytes_per_second seconds_left";
/// For a table whose keys come from the configuration.
const ANY: &str = "*";

/// The others may quote the name of a snapshot or of a directory.
const NAMELESS_WARNINGS: &str = "shared-filesystem shared-disk ignores-modes open-to-others spare quota \
    versioned withheld waiting-pages snapshots-fill cache cache-shares cache-may-save";

pub fn allowed(mut status: Value) -> Value {
    keep_listed(&mut status, "");
    for warning in status["warnings"].as_array_mut().into_iter().flatten() {
        if !NAMELESS_WARNINGS.split(' ').any(|kind| warning["kind"] == kind) {
            warning["text"] = Value::Null;
        }
    }
    status
}

fn keep_listed(value: &mut Value, path: &str) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| keep_listed(item, path)),
        Value::Object(fields) => {
            let listed = FIELDS.iter().find(|(own, _)| *own == path).map_or("", |(_, it)| it);
            fields.retain(|name, value| {
                let entry = listed.split(' ').find(|it| it == name || *it == ANY);
                entry.inspect(|it| keep_listed(value, &format!("{path}.{it}"))).is_some()
            });
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn what_is_not_listed_is_dropped_at_any_depth() {
        let status = json!({
            "hottest": [{ "path": "/name" }],
            "pool": { "path": "/name" },
            "background": { "rebuilds": { "own": { "read_bytes": 1, "last": "/name" } } },
            "warnings": [{ "kind": "spare", "text": "t", "paths": ["/name"] }, { "kind": "new", "text": "/name" }],
        });
        let expected = json!({
            "pool": {},
            "background": { "rebuilds": { "own": { "read_bytes": 1 } } },
            "warnings": [{ "kind": "spare", "text": "t" }, { "kind": "new", "text": null }],
        });
        assert_eq!(allowed(status), expected);
    }
}
