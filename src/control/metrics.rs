//! The status in the text format of Prometheus.

use std::fmt::{Display, Write};

use super::{BackendState, CacheReport, Health, Status, word};

#[derive(Default)]
struct Page(String);

impl Page {
    fn family<V: Display>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, V)>,
    ) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.0, "# HELP udlrcfs_{name} {help}\n# TYPE udlrcfs_{name} {kind}");
        for (labels, value) in samples {
            let labels = if labels.is_empty() { labels } else { format!("{{{labels}}}") };
            let _ = writeln!(self.0, "udlrcfs_{name}{labels} {value}");
        }
    }
}

/// No file name is ever a label. Paths of backends are, and may hold anything.
fn label(name: &str, value: &str) -> String {
    let escaped = value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
    format!("{name}=\"{}\"", escaped.replace(char::is_control, "?"))
}

fn cache_samples(it: &CacheReport) -> [(&'static str, &'static str, u64); 5] {
    [
        (
            "cache_has_problem",
            "1 if `status` names a problem with the cache.",
            it.problem.is_some().into(),
        ),
        ("cache_size_bytes", "The most that the cache may hold.", it.size_bytes),
        ("cache_used_bytes", "Copies in the cache.", it.used_bytes),
        ("cache_hit_bytes_total", "File data read from the cache.", it.hit_bytes),
        ("cache_miss_bytes_total", "File data read from the backends instead.", it.miss_bytes),
    ]
}

pub fn render(it: &Status) -> String {
    let (mut page, counters, work) = (Page::default(), &it.counters, &it.background);
    let healths = [Health::Healthy, Health::Degraded, Health::DataUnreadable];
    let health =
        healths.map(|health| (label("state", &word(&health)), u8::from(health == it.health)));
    page.family("health", "1 for the pool's health.", health);
    for (name, help, value) in [
        ("can_lose_backends", "Backends that can be lost now.", it.can_lose as u64),
        ("is_verified", "1 once health rests on a whole inventory.", it.is_verified.into()),
        ("has_quorum", "1 if enough backends are left to write.", it.has_quorum.into()),
        ("used_bytes", "File data stored.", it.used_bytes),
        ("free_bytes", "Cold file data that still fits.", it.free_bytes),
        (
            "compression_saved_bytes",
            "What file data would take more without compression.",
            it.compression_saved_bytes,
        ),
        ("snapshots", "Snapshots.", it.snapshots),
        ("snapshot_bytes", "File data that only snapshots hold.", it.snapshot_bytes),
        ("inodes", "Files, directories and links.", it.inodes),
        ("damaged_stripes", "Stripes with a missing or rotten shard.", it.damaged_stripes),
        (
            "rebuild_left_bytes",
            "Shards yet to be healed or moved.",
            it.rebuild.map_or(0, |it| it.left_bytes),
        ),
        ("unreadable_files", "Files known to have unreadable bytes.", it.unreadable_files),
        (
            "last_scrub_timestamp_seconds",
            "When the last scrub ended.",
            it.last_scrub.unwrap_or(0) as u64,
        ),
        ("local_repairs_total", "Blocks rebuilt from their group.", counters.local_repairs),
        ("global_repairs_total", "Blocks rebuilt from their stripe.", counters.global_repairs),
        ("repair_reads_total", "Blocks read to rebuild others.", counters.repair_reads),
        ("checksum_errors_total", "Blocks that failed their checksum.", counters.checksum_errors),
        ("backend_read_bytes_total", "Bytes read from backends.", counters.backend_read_bytes),
        (
            "backend_written_bytes_total",
            "Bytes written to backends.",
            counters.backend_written_bytes,
        ),
        ("healed_stripes_total", "Stripes healed.", work.healed),
        ("regrouped_stripes_total", "Stripes regrouped.", work.regrouped),
        ("compacted_stripes_total", "Stripes compacted.", work.compacted),
    ] {
        page.family(name, help, [(String::new(), value)]);
    }
    for (name, help, value) in it.cache.iter().flat_map(cache_samples) {
        page.family(name, help, [(String::new(), value)]);
    }
    let states = it.backends.iter().flat_map(|backend| {
        BackendState::ALL.map(|state| {
            let labels = [label("backend", &backend.path), label("state", &word(&state))].join(",");
            (labels, u8::from(state == backend.state))
        })
    });
    page.family("backend_state", "1 for each backend's state.", states);
    let free =
        it.backends.iter().map(|backend| (label("backend", &backend.path), backend.free_bytes));
    page.family("backend_free_bytes", "Free space on each backend's filesystem.", free);
    let classes = || it.classes.iter().map(|class| (label("class", &class.name), class));
    page.family(
        "class_data_bytes",
        "Data by class.",
        classes().map(|(name, it)| (name, it.data_bytes)),
    );
    page.family(
        "class_parity_bytes",
        "Parity by class.",
        classes().map(|(name, it)| (name, it.parity_bytes)),
    );
    page.0
}
