//! The status in the text format of Prometheus.

use std::fmt::{Display, Write};

use super::backends::BackendReport;
use super::{BackendState, CacheReport, Health, Status, word};

#[derive(Default)]
struct Families(String);

impl Families {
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

/// One that is gone keeps its last path, which another may have taken. No two series may be the same.
fn backend_labels(all: &[BackendReport]) -> impl Iterator<Item = (String, &BackendReport)> {
    all.iter().enumerate().map(|(index, it)| {
        let name = match all[..index].iter().any(|earlier| earlier.path == it.path) {
            true => format!("{} ({})", it.path, it.id.as_deref().unwrap_or("no member")),
            false => it.path.clone(),
        };
        (label("backend", &name), it)
    })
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

type Reading = fn(&BackendReport) -> f64;

const BACKEND_FAMILIES: [(&str, &str, Reading); 7] = [
    ("backend_free_bytes", "Free space on each backend's filesystem.", |it| it.free_bytes as f64),
    ("backend_io_errors_total", "Requests that failed.", |it| it.counters.io_errors as f64),
    ("backend_checksum_errors_total", "Blocks that failed their checksum.", |it| {
        it.counters.checksum_errors as f64
    }),
    ("backend_timed_reads_total", "Reads that were timed.", |it| it.counters.timed_reads as f64),
    ("backend_read_seconds_total", "The time of those reads.", |it| it.counters.read_seconds),
    ("backend_timed_writes_total", "Writes that were timed.", |it| it.counters.timed_writes as f64),
    ("backend_write_seconds_total", "The time of those writes.", |it| it.counters.write_seconds),
];

pub fn render(it: &Status) -> String {
    let (mut families, counters, work) = (Families::default(), &it.counters, &it.background);
    let healths = [Health::Healthy, Health::Degraded, Health::DataUnreadable];
    let health =
        healths.map(|health| (label("state", &word(&health)), u8::from(health == it.health)));
    families.family("health", "1 for the pool's health.", health);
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
        (
            "scrub_left_bytes",
            "Shards that a scrub has yet to check.",
            it.scrubbing.map_or(0, |it| it.left_bytes),
        ),
        (
            "tolerate_backends",
            "Backends that can be lost when the pool is whole.",
            it.tolerate as u64,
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
        (
            "reed_solomon_reads_total",
            "Blocks that Reed-Solomon would have read instead.",
            counters.reed_solomon_reads,
        ),
        ("file_read_bytes_total", "Bytes read through the mount.", counters.file_read_bytes),
        (
            "file_written_bytes_total",
            "Bytes written through the mount.",
            counters.file_written_bytes,
        ),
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
        families.family(name, help, [(String::new(), value)]);
    }
    for (name, help, value) in it.cache.iter().flat_map(cache_samples) {
        families.family(name, help, [(String::new(), value)]);
    }
    let backends = || backend_labels(&it.backends);
    let states = backends().flat_map(|(name, backend)| {
        BackendState::ALL.map(|state| {
            (format!("{name},{}", label("state", &word(&state))), u8::from(state == backend.state))
        })
    });
    families.family("backend_state", "1 for each backend's state.", states);
    for (name, help, value) in BACKEND_FAMILIES {
        families.family(name, help, backends().map(|(name, it)| (name, value(it))));
    }
    let classes = || it.classes.iter().map(|class| (label("class", &class.name), class));
    families.family(
        "class_data_bytes",
        "Data by class.",
        classes().map(|(name, it)| (name, it.data_bytes)),
    );
    families.family(
        "class_parity_bytes",
        "Parity by class.",
        classes().map(|(name, it)| (name, it.parity_bytes)),
    );
    families.0
}
