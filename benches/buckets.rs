//! A pool of six buckets on one Garage server, beside plain parallel requests to that server.

#[allow(dead_code, unused_imports, reason = "it shares the tests' rig")]
#[path = "../tests/mount/support/mod.rs"]
mod support;

use std::fs::{self, File};
use std::io::{Read, Write};
use std::time::Instant;

use futures_util::{StreamExt, stream};
use object_store::ObjectStoreExt;
use support::garage::{Garage, block_on, client_at};
use support::proxy::Proxy;
use support::*;

const FILE_MIB: usize = 512;
const OBJECT_MIB: usize = 4;
const PARALLEL_REQUESTS: usize = 12;
const ROUNDS: usize = 5;
const ZIPF_FILES: usize = 250;
const ZIPF_READS: usize = 2500;
const PAGE_BYTES: usize = 4096;
const DELAYS_MS: [u64; 2] = [0, 80];

fn mib_per_second(mib: usize, work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    mib as f64 / started.elapsed().as_secs_f64()
}

/// Garage stores equal blocks once, so none of them may be equal.
fn throughput(proxy: &Proxy, rig: &Rig, seed: u64) -> [(f64, f64); 2] {
    let (bytes, client) =
        (bytes::Bytes::from(noise(seed, FILE_MIB * MIB)), client_at(&proxy.endpoint, "plain"));
    let objects = || {
        stream::iter(0..FILE_MIB / OBJECT_MIB)
            .map(|index| (index * OBJECT_MIB * MIB, index.to_string().into()))
    };
    let put = async |(at, name)| {
        drop(client.put(&name, bytes.slice(at..at + OBJECT_MIB * MIB).into()).await.unwrap())
    };
    let get = async |(_, name)| drop(client.get(&name).await.unwrap().bytes().await.unwrap());
    let puts = mib_per_second(FILE_MIB, || {
        block_on(objects().for_each_concurrent(PARALLEL_REQUESTS, put))
    });
    let gets = mib_per_second(FILE_MIB, || {
        block_on(objects().for_each_concurrent(PARALLEL_REQUESTS, get))
    });

    let (bytes, mut file) = (noise(!seed, FILE_MIB * MIB), File::create(rig.at("large")).unwrap());
    let writes = mib_per_second(FILE_MIB * 3 / 2, || {
        file.write_all(&bytes).and_then(|()| file.sync_all()).unwrap()
    });
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    let (mut file, mut chunk) = (File::open(rig.at("large")).unwrap(), vec![0; MIB]);
    let reads = mib_per_second(FILE_MIB, || {
        (0..FILE_MIB).for_each(|_| file.read_exact(&mut chunk).unwrap())
    });
    [(writes, puts), (reads, gets)]
}

/// The MiB and requests that the buckets serve while files are read by Zipf(1.0), whole or a page of each.
fn egress(server: &Garage, has_cache: bool, read_bytes: usize) -> [u64; 2] {
    let (name, size_mib) =
        (format!("egress-{has_cache}-{read_bytes}"), ZIPF_FILES * OBJECT_MIB / 10);
    let rig = pool(server, &server.endpoint, &name, "[heat]\nbudget = '0%'");
    for index in 0..ZIPF_FILES {
        fs::write(rig.at(index.to_string()), noise(index as u64, OBJECT_MIB * MIB)).unwrap();
    }
    rig.umount();
    if has_cache {
        rig.sh(&format!(
            "printf '\\n[cache]\\npath = \"ssd\"\\nsize = \"{size_mib} MiB\"' >>dirs.toml"
        ));
    }
    rig.mount();
    rig.wait();
    let counters = || ["backend_read_bytes", "backend_reads"].map(|name| rig.counter(name));
    let (before, mut random) = (counters(), fastrand::Rng::with_seed(1));
    let weights = || (1..=ZIPF_FILES).map(|rank| 1.0 / rank as f64);
    for _ in 0..ZIPF_READS {
        let mut left = random.f64() * weights().sum::<f64>();
        let is_passed = |weight: &f64| {
            left -= weight;
            left > 0.0
        };
        let index = weights().take_while(is_passed).count();
        let offset = random.usize(0..OBJECT_MIB * MIB / read_bytes) * read_bytes;
        let path = rig.at(index.to_string());
        match read_bytes {
            PAGE_BYTES => read_range(&path, offset as u64, read_bytes).unwrap(),
            _ => read_uncached(&path).unwrap(),
        };
    }
    rig.wait();
    let after = counters();
    rig.umount();
    [(after[0] - before[0]) / MIB as u64, after[1] - before[1]]
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn pool(server: &Garage, endpoint: &str, name: &str, settings: &str) -> Rig {
    let (rig, entries) = (
        Rig::new(0, ""),
        (0..6)
            .map(|at| server.entry(&format!("pool{at}"), name).replace(&server.endpoint, endpoint)),
    );
    fs::write(
        rig.root.join("dirs.toml"),
        format!("heal = 'off'\n{settings}\n{}", entries.collect::<String>()),
    )
    .unwrap();
    rig.mount();
    rig
}

/// The requests and bytes read for each data shard that a repair rebuilds.
fn repair_cost(server: &Garage, class: &str) -> [f64; 2] {
    let rig = pool(server, &server.endpoint, class, "");
    tag(&rig.at(""), class);
    fs::write(rig.at("file"), noise(9, 255 * MIB)).unwrap();
    rig.wait();
    let inspection = rig.inspect("file");
    let data = items(&inspection["stripes"]).iter().map(|stripe| &stripe["groups"][0]["shards"][0]);
    let lost: Vec<_> = data.filter(|shard| range_in(shard).len() > 3 * MIB).collect();
    for shard in &lost {
        let (bucket, prefix) =
            shard["backend"].as_str().unwrap()["s3://".len()..].split_once('/').unwrap();
        let name = format!("{prefix}/{}", shard["object"].as_str().unwrap());
        block_on(server.client(bucket).delete(&name.into())).unwrap();
    }
    let counters = || ["backend_reads", "backend_read_bytes"].map(|name| rig.counter(name));
    let before = counters();
    rig.sh("udlrcfs repair mnt");
    let after = counters();
    rig.umount();
    [0, 1].map(|at| (after[at] - before[at]) as f64 / lost.len() as f64)
}

fn main() {
    let server = Garage::start(&["plain", "pool0", "pool1", "pool2", "pool3", "pool4", "pool5"]);
    if !std::env::args().any(|it| it == "--cache") {
        print_speed_and_repairs(&server);
    }
    print_egress(&server);
}

fn print_speed_and_repairs(server: &Garage) {
    let proxy = Proxy::before(&server.endpoint);
    println!(
        "| MiB/s | delay | udlrcfs | plain requests | ratio |\n| --- | --- | --- | --- | --- |"
    );
    for delay in DELAYS_MS {
        proxy.delay(delay);
        let rig = pool(server, &proxy.endpoint, &format!("speed{delay}"), "");
        let rounds: Vec<_> =
            (0..ROUNDS as u64).map(|at| throughput(&proxy, &rig, delay + at)).collect();
        rig.umount();
        for (index, name) in ["write, with parity", "read"].into_iter().enumerate() {
            let of =
                |pick: fn((f64, f64)) -> f64| median(rounds.iter().map(|round| pick(round[index])));
            let (own, plain, ratio) = (of(|it| it.0), of(|it| it.1), of(|it| it.0 / it.1));
            println!("| {name} | {delay} ms | {own:.0} | {plain:.0} | {ratio:.2} |");
        }
    }
    println!("\n| to rebuild a shard of 4 MiB | GET requests | MiB read |\n| --- | --- | --- |");
    for class in ["hot", "cold"] {
        let [requests, bytes] = repair_cost(server, class);
        println!("| {class} | {requests:.1} | {:.1} |", bytes / MIB as f64);
    }
}

fn print_egress(server: &Garage) {
    println!(
        "\n| {ZIPF_READS} reads of | cache | MiB fetched | GET requests |\n| --- | --- | --- | --- |"
    );
    for (name, read_bytes) in [("whole files", OBJECT_MIB * MIB), ("4 KiB", PAGE_BYTES)] {
        for (cache, has_cache) in [("none", false), ("a tenth", true)] {
            let [mib, requests] = egress(server, has_cache, read_bytes);
            println!("| {name} | {cache} | {mib} | {requests} |");
        }
    }
}
