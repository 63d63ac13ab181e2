//! What every kind of backend must do, as one suite.

#[path = "../../tests/mount/support/garage.rs"]
mod garage;

use std::io::{BufRead, BufReader, Write};
use std::io::{ErrorKind, IoSlice};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use object_store::{ObjectStore, ObjectStoreExt};

use super::simulated::Simulated;
use super::*;
use crate::config::{BackendKind, BucketConfig, Config};

const LEASE_TIME: Duration = Duration::from_secs(15);

fn configuration() -> Config {
    let config = Config::parse("/dirs.toml".as_ref(), "backends = ['a', 'b']").unwrap();
    Config { lease_time: LEASE_TIME, ..config }
}

fn put(backend: &dyn Backend, name: &str, bytes: &[u8]) -> io::Result<()> {
    let (front, back) = bytes.split_at(bytes.len() / 3);
    backend.put(name, &[IoSlice::new(front), IoSlice::new(back)])
}

fn kind<T>(outcome: io::Result<T>) -> Option<ErrorKind> {
    outcome.err().map(|error| error.kind())
}

fn sorted(backend: &dyn Backend, folder: &str) -> Vec<String> {
    let mut names = backend.list(folder).unwrap();
    names.sort();
    names
}

/// `open` gives a new handle on one vacant place, and `wipe` empties that behind their backs.
fn fulfils_the_contract<B: Backend>(open: impl Fn() -> B, wipe: impl Fn()) {
    let (backend, rival) = (open(), open());
    assert!(backend.survey().unwrap().is_vacant);
    assert!(put(&backend, LABEL, b"unclaimed").is_err());
    backend.claim(Claim::Create).unwrap();
    assert!(backend.survey().unwrap().is_vacant);
    put(&backend, LABEL, b"label").unwrap();
    assert!(!backend.survey().unwrap().is_vacant);
    assert!(backend.check().unwrap().free_bytes > 0);
    objects(&backend);
    new_objects(&backend);
    logs(&backend);

    for claim in [Claim::Read, Claim::Existing, Claim::Create] {
        assert_eq!(kind(rival.claim(claim)), Some(ErrorKind::WouldBlock));
    }
    assert_eq!(rival.read(LABEL, 0, 99).unwrap(), b"label");
    backend.release();
    assert!(put(&backend, "late", b"x").is_err() && backend.remove(LABEL).is_err());
    rival.claim(Claim::Existing).unwrap();
    rival.append("pool/log", 0, b"before").unwrap();

    wipe();
    assert_eq!(kind(rival.append("pool/log", 6, b"after")), Some(ErrorKind::NotFound));
    assert_eq!(kind(put(&rival, "pool/object", b"x")), Some(ErrorKind::NotFound));
    assert_eq!(kind(rival.create("pool/new", &[IoSlice::new(b"x")])), Some(ErrorKind::NotFound));
    assert_eq!(kind(rival.check()), Some(ErrorKind::NotFound));
    rival.claim(Claim::Create).unwrap();
    put(&rival, LABEL, b"again").unwrap();
}

fn objects(backend: &dyn Backend) {
    let bytes: Vec<u8> = (0..300_000).map(|at| (at % 251) as u8).collect();
    put(backend, "pool/a/one", b"replaced").unwrap();
    put(backend, "pool/a/one", &bytes).unwrap();
    assert!(backend.read("pool/a/one", 0, 1 << 20).unwrap() == bytes);
    assert_eq!(backend.read("pool/a/one", 1000, 7).unwrap(), bytes[1000..1007]);
    for (offset, length) in [(0, 0), (300_000, 10), (400_000, 10)] {
        assert_eq!(backend.read("pool/a/one", offset, length).unwrap(), b"");
    }
    assert_eq!(kind(backend.read("pool/a/none", 0, 1)), Some(ErrorKind::NotFound));

    // More than one page of an S3 listing.
    let names: Vec<_> = (0..1010).map(|index| format!("{index:04}")).collect();
    names.iter().for_each(|name| put(backend, &format!("pool/many/{name}"), b"x").unwrap());
    assert_eq!(sorted(backend, "pool/many"), names);
    let scanned = |folder| backend.scan(folder).unwrap().map(Result::unwrap);
    assert!(std::collections::BTreeSet::from_iter(scanned("pool/many")).iter().eq(&names));
    assert_eq!(scanned("pool/none").count(), 0);
    assert_eq!(
        (sorted(backend, "pool"), sorted(backend, "pool/none")),
        (vec!["a".into(), "many".into()], vec![])
    );
    for _ in 0..2 {
        backend.remove("pool/a/one").unwrap();
    }
    assert!(sorted(backend, "pool/a").is_empty());
    backend.check().expect("its own deletions do not disturb it");
}

/// Many at once, of lengths around those at which writing changes its ways, and over a leftover.
fn new_objects(backend: &dyn Backend) {
    let bytes: Vec<u8> = (0..3 << 20).map(|at| (at % 251) as u8).collect();
    backend.create("other/new/1", &[IoSlice::new(b"left over")]).unwrap();
    std::thread::scope(|scope| {
        for length in
            (0..3).flat_map(|mib| [1, 4096, (1 << 20) - 1, 1 << 20].map(|it| it + (mib << 20)))
        {
            let (name, bytes) = (format!("other/new/{length}"), &bytes[..length]);
            scope.spawn(move || {
                let parts = Vec::from_iter(bytes.chunks(700).map(IoSlice::new));
                backend.create(&name, &parts).unwrap();
                assert!(backend.read(&name, 0, 4 << 20).unwrap() == bytes, "{length}");
            });
        }
    });
}

fn logs(backend: &dyn Backend) {
    assert_eq!(kind(backend.read_log("pool/meta/log", 0, 9)), Some(ErrorKind::NotFound));
    for (offset, bytes) in [(0, "one"), (3, "two"), (6, "three")] {
        backend.append("pool/meta/log", offset, bytes.as_bytes()).unwrap();
    }
    for (offset, length, expected) in
        [(0, 99, "onetwothree"), (2, 5, "etwot"), (11, 5, ""), (99, 5, "")]
    {
        assert_eq!(backend.read_log("pool/meta/log", offset, length).unwrap(), expected.as_bytes());
    }
    assert_eq!(sorted(backend, "pool/meta"), ["log"]);
    backend.remove_log("pool/meta/log").unwrap();
    assert!(sorted(backend, "pool/meta").is_empty());
}

#[test]
fn a_directory() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("not/yet");
    fulfils_the_contract(
        || Directory::new(&path, None, &configuration()).unwrap(),
        || std::fs::remove_dir_all(&path).unwrap(),
    );
}

#[test]
fn a_shared_directory() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("pool");
    let wipe = || std::fs::remove_dir_all(&path).unwrap();
    fulfils_the_contract(|| Directory::new(&path, Some(true), &configuration()).unwrap(), wipe);
}

#[test]
fn a_simulated_disk() {
    let disk = Simulated::new(1, 1 << 30);
    fulfils_the_contract(|| disk.again(), || disk.disk.lock().replace(Default::default()));
}

#[test]
fn a_bucket_with_conditional_writes() {
    let store: Arc<dyn ObjectStore> = Arc::new(object_store::memory::InMemory::new());
    let wipe = || {
        let all = store.list(None).map(|found| found.map(|it| it.location)).boxed();
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        assert!(runtime.block_on(store.delete_stream(all).count()) > 0);
    };
    fulfils_the_contract(|| Bucket::in_store(Arc::clone(&store), LEASE_TIME), wipe);
}

#[test]
fn a_writer_whose_lease_was_taken_over_is_told_so_and_spares_the_label() {
    let store: Arc<dyn ObjectStore> = Arc::new(object_store::memory::InMemory::new());
    let [old, new] = [(); 2].map(|()| Bucket::in_store(Arc::clone(&store), LEASE_TIME));
    old.claim(Claim::Create).unwrap();
    put(&old, LABEL, b"old").unwrap();
    // As good as expired.
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    runtime.block_on(store.delete(&"prefix/lease".into())).unwrap();
    new.claim(Claim::Existing).unwrap();
    put(&new, LABEL, b"new").unwrap();

    assert_eq!(kind(put(&old, LABEL, b"late")), Some(ErrorKind::WouldBlock));
    assert_eq!(new.read(LABEL, 0, 9).unwrap(), b"new");
    new.release();
    assert_eq!(kind(old.append("pool/log", 0, b"late")), Some(ErrorKind::WouldBlock));
    assert_eq!(kind(old.check()), Some(ErrorKind::WouldBlock));
}

#[test]
fn of_many_who_race_for_a_lease_one_wins() {
    let store: Arc<dyn ObjectStore> = Arc::new(object_store::memory::InMemory::new());
    let buckets: Vec<_> =
        (0..8).map(|_| Bucket::in_store(Arc::clone(&store), LEASE_TIME)).collect();
    for _ in 0..50 {
        let winners = std::thread::scope(|scope| {
            let claims: Vec<_> =
                buckets.iter().map(|it| scope.spawn(|| it.claim(Claim::Create))).collect();
            claims.into_iter().filter_map(|claim| claim.join().unwrap().ok()).count()
        });
        assert_eq!(winners, 1);
        buckets.iter().for_each(Bucket::release);
    }
}

/// Also returns how many requests the server has had.
fn read_from_a_server_that_answers(codes: &'static [u16]) -> (io::Result<Vec<u8>>, usize) {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let keys = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&keys, "[default]\naws_access_key_id = id1\naws_secret_access_key = key1")
        .unwrap();
    let config = BucketConfig {
        bucket: "bucket".into(),
        endpoint: Some(format!("http://{}", server.local_addr().unwrap())),
        region: "region".into(),
        profile: Some("default".into()),
        credentials_file: Some(keys.path().into()),
        ..BucketConfig::default()
    };
    let answer = |(client, code): (TcpStream, _)| {
        BufReader::new(&client).lines().find(|line| line.as_ref().unwrap().is_empty());
        let body = "<Error><Code>NoSuchKey</Code></Error>";
        write!(&client, "HTTP/1.1 {code} X\r\nConnection: close\r\n\r\n{body}").unwrap();
    };
    std::thread::scope(|scope| {
        let serving =
            scope.spawn(|| server.incoming().map_while(Result::ok).zip(codes).map(answer).count());
        let settings =
            Config::parse("/dirs.toml".as_ref(), "backends = ['a', 'b']\nio_timeout = '20s'");
        let read = Bucket::new(&config, "", &settings.unwrap()).unwrap().read("object", 0, 1);
        rustix::net::shutdown(&server, rustix::net::Shutdown::Both).unwrap();
        (read, serving.join().unwrap())
    })
}

#[test]
fn a_busy_server_is_asked_again_but_only_so_often() {
    let (read, requests) = read_from_a_server_that_answers(&[503, 500, 404, 404]);
    assert_eq!((kind(read), requests), (Some(ErrorKind::NotFound), 3));
    let (read, requests) = read_from_a_server_that_answers(&[503; 9]);
    assert_eq!((kind(read), requests), (Some(ErrorKind::NotConnected), 4));
}

#[test]
#[ignore = "needs Garage: scripts/test.sh --s3"]
fn a_bucket_on_garage() {
    let server = garage::Garage::start(&["contract"]);
    let text = [server.entry("contract", "pool"), server.entry("contract", "other")].concat();
    let config = Config::parse("/dirs.toml".as_ref(), &text).unwrap();
    let BackendKind::Bucket(bucket) = &config.backends[0].kind else { panic!() };
    fulfils_the_contract(|| Bucket::new(bucket, "", &config).unwrap(), || server.empty("contract"));
}
