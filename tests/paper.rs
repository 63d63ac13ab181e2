//! The paper's claims, checked through the public API and the `code` and `plan` commands.

use std::process::Command;

use fastrand::Rng;
use serde_json::{Value, json};
use udlrcfs::code::{Code, Kernel, Locality, Parameters};

fn parameters(k: usize, classes: &[[usize; 3]]) -> Option<Parameters> {
    let classes: Vec<_> =
        classes.iter().map(|&[n, r, delta]| Locality::new(n, r, delta).unwrap()).collect();
    Parameters::new(k, &classes).ok()
}

/// The exit code, and all that was printed.
fn udlrcfs(arguments: &str, kernel: &str) -> (i32, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_udlrcfs"));
    let output = command.args(arguments.split(' ')).env("UDLRCFS_KERNEL", kernel).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

fn report(arguments: &str) -> Value {
    let (code, text) = udlrcfs(&format!("{arguments} --json"), "");
    assert_eq!(code, 0, "{text}");
    serde_json::from_str(&text).unwrap()
}

#[test]
fn the_command_agrees_with_the_published_bounds() {
    let lines: Vec<_> = include_str!("vectors/bounds.jsonl").lines().collect();
    assert!(!lines.is_empty());
    for line in lines {
        let vector: Value = serde_json::from_str(line).unwrap();
        let classes = vector["classes"].as_array().unwrap().iter();
        let classes: String =
            classes.map(|it| format!(" --class {},{},{}", it[0], it[1], it[2])).collect();
        let actual = report(&format!("code --k {}{classes}", vector["k"]));
        for field in ["k", "dimension_bound", "distance_bound", "best_distance_bound", "distance"] {
            assert_eq!(actual[field], vector[field], "{field} of {line}");
        }
    }
}

#[test]
fn theorem_3_holds_over_a_sweep_of_ordered_parameters() {
    let localities: Vec<_> = (1..=5).flat_map(|r| (2..=4).map(move |delta| (r, delta))).collect();
    let mut checked = 0;
    for pick in 0..15 * 15 * 15 * 18 {
        let groups = [pick % 3 + 1, pick / 3 % 3, pick / 9 % 2];
        let chosen =
            [pick / 18 % 15, pick / 18 / 15 % 15, pick / 18 / 225].map(|at| localities[at]);
        let classes = chosen.into_iter().zip(groups).filter(|(_, groups)| *groups > 0);
        let classes: Vec<_> =
            classes.map(|((r, delta), groups)| [groups * (r + delta - 1), r, delta]).collect();
        for code in (1..).map_while(|k| parameters(k, &classes)).take_while(Parameters::is_ordered)
        {
            assert_eq!(code.distance(), Some(code.distance_bound()), "{code:?}");
            checked += 1;
        }
    }
    assert!(checked > 50_000);
}

#[test]
fn the_best_bound_is_the_least_over_all_orders_and_beats_the_older_bounds() {
    let mut random = Rng::with_seed(1);
    for _ in 0..2000 {
        let classes: [_; 4] =
            std::array::from_fn(|_| [random.usize(1..16), random.usize(1..6), random.usize(2..5)]);
        let Some(code) = parameters(random.usize(1..20), &classes) else { continue };
        let orders = (0..256).map(|at| [at & 3, at >> 2 & 3, at >> 4 & 3, at >> 6]);
        let orders = orders.filter(|order| (0..4).all(|index| order.contains(&index)));
        let bounds = orders.map(|order| {
            parameters(code.k(), &order.map(|at| classes[at])).unwrap().distance_bound()
        });
        assert_eq!(Some(code.best_distance_bound()), bounds.min(), "{code:?}");
        assert!(code.best_distance_bound() <= code.prakash_bound());
        assert!(
            code.prakash_bound() <= code.gopalan_bound()
                && code.gopalan_bound() <= code.singleton_bound()
        );
        assert!(
            code.distance()
                .is_none_or(|d| d <= code.best_distance_bound().min(code.zeh_yaakobi_bound()))
        );
    }
}

#[test]
fn distances_and_worst_patterns_agree_with_trying_every_pattern() {
    let mut random = Rng::with_seed(2);
    for _ in 0..150 {
        let groups: Vec<_> =
            (0..random.usize(1..4)).map(|_| (random.usize(1..4), random.usize(2..4))).collect();
        let code =
            Code::new(random.usize(1..=groups.iter().map(|group| group.0).sum()), &groups).unwrap();
        let rank = |lost: u32| -> usize {
            let left = |group: &udlrcfs::code::Group| {
                group.shards().filter(|s| lost >> s & 1 == 0).count()
            };
            code.groups().iter().map(|group| left(group).min(group.r())).sum()
        };
        let mut least_rank = vec![usize::MAX; code.n() + 1];
        for lost in 0..1u32 << code.n() {
            let least = &mut least_rank[lost.count_ones() as usize];
            *least = rank(lost).min(*least);
        }
        let mask = |shards: Vec<usize>| shards.iter().map(|shard| 1 << shard).sum::<u32>();
        assert_eq!(Some(code.distance()), least_rank.iter().position(|&rank| rank < code.k()));
        let fatal = mask(code.fatal_erasures());
        assert!(fatal.count_ones() as usize == code.distance() && rank(fatal) < code.k());
        for (count, least) in least_rank.into_iter().enumerate() {
            assert!(code.worst_erasures(count).is_none_or(|worst| rank(mask(worst)) == least));
        }
    }
}

#[test]
fn verify_decodes_real_bytes_with_every_kernel() {
    for kernel in Kernel::available() {
        let (code, text) =
            udlrcfs("code --k 6 --class 4,2,3 --class 10,4,2 --verify --json", kernel.name());
        let report: Value = serde_json::from_str(&text).unwrap();
        assert_eq!(
            (code, &report["distance"], &report["is_optimal"]),
            (0, &json!(7), &json!(true))
        );
        let verified = &report["verified"];
        assert_eq!(
            (&verified["decoded"], &verified["is_exhaustive"]),
            (&json!(3003), &json!(true))
        );
        assert_eq!(
            (verified["fatal"].as_array().unwrap().len(), &verified["kernel"]),
            (7, &json!(kernel.name()))
        );
    }
    let sampled = report("code --k 20 --class 16,2,3 --class 24,5,2 --verify --samples 30");
    assert_eq!(
        (&sampled["verified"]["decoded"], &sampled["verified"]["is_exhaustive"]),
        (&json!(30), &json!(false))
    );
}

#[test]
fn impossible_and_oversized_parameters_are_refused_by_name() {
    for (arguments, condition) in [
        ("code --k 5 --class 6,2,2", "Theorem 1"),
        ("code --k 0 --class 6,2,2", "k must be at least 1"),
        ("code --k 1 --class 6,0,2", "r must be at least 1"),
        ("code --k 1 --class 6,2,1", "delta must be at least 2"),
        ("code --k 1 --class 6,2", "N,R,DELTA"),
        ("code --k 1 --class 99999999999,2,2", "at most 4096"),
        ("code --k 1 --class 4000,2,2 --class 4000,2,2", "the limit is 4096"),
        ("code --k 2 --class 7,2,2 --verify", "multiple of r + delta - 1"),
        ("code --k 90 --class 300,2,2 --verify", "at most 51"),
        ("plan --disks 1", "at least 2"),
        ("plan --disks 99999999999", "at most 64"),
        ("plan --disks 4 --tolerate 4", "too few backends"),
    ] {
        let (code, text) = udlrcfs(arguments, "");
        assert!(code == 2 && text.contains(condition), "{arguments}: {code} {text}");
    }
    let (code, text) = udlrcfs("plan --disks 6", "abacus");
    assert!(code == 2 && text.contains("portable"), "{text}");
}

#[test]
fn plans_show_the_known_figures() {
    let scheme = |disks: usize, name: &str| {
        let plan = report(&format!("plan --disks {disks}"));
        let found = plan["schemes"]
            .as_array()
            .unwrap()
            .iter()
            .find(|it| it["name"] == name)
            .unwrap()
            .clone();
        let survived = |losses: usize| found["survives"][losses - 1].as_f64().unwrap();
        (
            found["space"].as_f64().unwrap(),
            found["reads"].as_u64().unwrap(),
            survived(3),
            survived(4),
        )
    };
    assert_eq!(scheme(12, "cold"), (1.5, 5, 1.0, 465.0 / 495.0));
    assert_eq!(scheme(16, "cold"), (16.0 / 12.0, 7, 1.0, 1680.0 / 1820.0));
    assert_eq!(scheme(16, "reed-solomon"), (16.0 / 13.0, 13, 1.0, 0.0));
    assert_eq!(scheme(16, "replication"), (4.0, 1, 1.0, 1819.0 / 1820.0));
    assert_eq!(scheme(6, "cold"), (1.5, 4, 0.0, 0.0));
    assert!(udlrcfs("plan --disks 16", "").1.contains("Reed-Solomon is cheaper"));
}

#[test]
fn a_plan_warns_of_a_shared_filesystem_and_creates_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("dirs.toml");
    std::fs::write(&file, r#"backends = ["a", "b", "/dev/shm/udlrcfs-absent"]"#).unwrap();
    let plan = report(&format!("plan --backends {}", file.display()));
    assert_eq!(
        plan["shared_filesystems"],
        json!([[folder.path().join("a"), folder.path().join("b")]])
    );
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 1);
}
