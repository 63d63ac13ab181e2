//! The code beside ISA-L: one process, one thread, the same buffers, taking turns.

use std::ffi::c_int;
use std::time::Instant;

use erasure_isa_l_sys as isal;
use udlrcfs::code::{Code, Kernel, Plan};

const K: usize = 8;
const PARITIES: usize = 4;
const PLANE_BYTES: usize = 4096;
/// 17 rows of 15 planes.
const SHARD_BYTES: usize = 17 * 15 * PLANE_BYTES;
const ROUNDS: usize = 101;
const RUNS_PER_ROUND: usize = 8;

type Tables = unsafe extern "C" fn(c_int, c_int, *mut u8, *mut u8);
type Encode = unsafe extern "C" fn(c_int, c_int, c_int, *mut u8, *mut *mut u8, *mut *mut u8);

unsafe extern "C" {
    fn ec_init_tables_base(k: c_int, rows: c_int, matrix: *mut u8, tables: *mut u8);
    fn ec_encode_data_avx2(
        length: c_int,
        k: c_int,
        rows: c_int,
        tables: *mut u8,
        inputs: *mut *mut u8,
        outputs: *mut *mut u8,
    );
}

/// Page-aligned, which suits both sides.
fn shards(count: usize) -> Vec<&'static mut [u8]> {
    let shard = |_| {
        let bytes = vec![1; SHARD_BYTES + 4096].leak();
        let start = bytes.as_ptr().align_offset(4096);
        fastrand::fill(bytes);
        &mut bytes[start..start + SHARD_BYTES]
    };
    (0..count).map(shard).collect()
}

fn seconds(mut work: impl FnMut()) -> f64 {
    work();
    let started = Instant::now();
    (0..RUNS_PER_ROUND).for_each(|_| work());
    started.elapsed().as_secs_f64() / RUNS_PER_ROUND as f64
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Median seconds for the plan and for ISA-L to make as many shards from eight, and of their ratio.
fn race(code: &Code, plan: &Plan, (init, encode): (Tables, Encode)) -> [f64; 3] {
    let (mut stripe, mut outputs) = (shards(code.n()), shards(plan.targets().len()));
    let (data, parities) = stripe.split_at_mut(K);
    code.encoder().run(PLANE_BYTES, data, parities).unwrap();
    let sources: Vec<&[u8]> = plan.sources().iter().map(|&shard| &*stripe[shard]).collect();
    plan.run(PLANE_BYTES, &sources, &mut outputs).unwrap();
    assert!(plan.targets().iter().zip(&outputs).all(|(&shard, bytes)| *bytes == stripe[shard]));

    // Decoding is the same call with another matrix, and its speed does not depend on the factors.
    let (k, rows) = (K as c_int, outputs.len() as c_int);
    let (mut matrix, mut tables) = ([0; (K + PARITIES) * K], [0; 32 * K * PARITIES]);
    // SAFETY: the arrays have the sizes that ISA-L documents for up to `PARITIES` rows.
    unsafe {
        isal::gf_gen_cauchy1_matrix(matrix.as_mut_ptr(), k + rows, k);
        init(k, rows, matrix[K * K..].as_mut_ptr(), tables.as_mut_ptr());
    }
    let mut inputs: Vec<_> = stripe[..K].iter().map(|shard| shard.as_ptr().cast_mut()).collect();
    let times = (0..ROUNDS).map(|_| {
        let ours = seconds(|| plan.run(PLANE_BYTES, &sources, &mut outputs).unwrap());
        let mut targets: Vec<_> = outputs.iter_mut().map(|shard| shard.as_mut_ptr()).collect();
        let (length, tables) = (SHARD_BYTES as c_int, tables.as_mut_ptr());
        // SAFETY: all shards have `length` bytes, and ISA-L only reads the inputs.
        let theirs = seconds(|| unsafe {
            encode(length, k, rows, tables, inputs.as_mut_ptr(), targets.as_mut_ptr());
        });
        [ours, theirs, theirs / ours]
    });
    let times: Vec<_> = times.collect();
    [0, 1, 2].map(|column| median(times.iter().map(|round| round[column]).collect()))
}

fn repair(code: &Code, lost: &[usize], kernel: Kernel) -> Plan {
    let available: Vec<_> = (0..code.n()).filter(|shard| !lost.contains(shard)).collect();
    code.plan(&available, lost).unwrap().with_kernel(kernel)
}

/// The slowest of all ways to lose three shards.
fn worst_loss(code: &Code, kernel: Kernel) -> [usize; 3] {
    let (stripe, mut outputs) = (shards(code.n()), shards(3));
    let triples =
        (0..code.n()).flat_map(|c| (0..c).flat_map(move |b| (0..b).map(move |a| [a, b, c])));
    let timed = triples.map(|lost| {
        let plan = repair(code, &lost, kernel);
        let sources: Vec<&[u8]> = plan.sources().iter().map(|&shard| &*stripe[shard]).collect();
        let times =
            (0..3).map(|_| seconds(|| plan.run(PLANE_BYTES, &sources, &mut outputs).unwrap()));
        (times.fold(f64::MAX, f64::min), lost)
    });
    timed.max_by(|one, other| one.0.total_cmp(&other.0)).unwrap().1
}

/// Not a code: it only moves the bytes that encoding moves, to show what memory allows.
fn memory_bound(peer: (Tables, Encode)) -> [f64; 3] {
    let pairs = Code::new(K, &[(2, 2); 4]).unwrap();
    race(&pairs, &repair(&pairs, &[8, 9, 10, 11], Kernel::chosen()), peer)
}

fn main() {
    let cold = Code::new(K, &[(5, 2), (5, 2)]).unwrap();
    let hot = Code::new(K, &[(2, 3), (2, 3), (2, 3), (2, 3), (2, 2)]).unwrap();
    let best: (Tables, Encode) = (isal::ec_init_tables, isal::ec_encode_data);
    let avx2 = Kernel::available().into_iter().find(|kernel| kernel.name() == "avx2");
    let avx2 =
        avx2.map(|kernel| (kernel, (ec_init_tables_base as Tables, ec_encode_data_avx2 as Encode)));
    println!("| kernel | work | udlrcfs GB/s | ISA-L GB/s | ratio | target |");
    println!("| --- | --- | --- | --- | --- | --- |");
    let row = |kernel: Kernel,
               work: &str,
               [ours, theirs, ratio]: [f64; 3],
               shards: usize,
               target: &str| {
        let [ours, theirs] = [ours, theirs].map(|time| (shards * SHARD_BYTES) as f64 / time / 1e9);
        println!(
            "| {} | {work} | {ours:.1} | {theirs:.1} | {ratio:.2} | {target} |",
            kernel.name()
        );
    };
    row(Kernel::chosen(), "XOR 8 shards into 4", memory_bound(best), K, "");
    let globals = cold.plan(&[0, 1, 2, 3, 4, 5, 6, 7], &[8, 9]).unwrap();
    let globals_alone = race(&cold, &globals, best);
    row(Kernel::chosen(), "global parity alone, beside 8 + 2", globals_alone, K, "");
    for (kernel, peer) in [(Kernel::chosen(), best)].into_iter().chain(avx2) {
        let worst = worst_loss(&cold, kernel);
        for (work, code, plan, shards_counted, target) in [
            ("encode".to_owned(), &cold, cold.encoder().with_kernel(kernel), K, 0.9),
            ("rebuild a hot shard".to_owned(), &hot, repair(&hot, &[0], kernel), 1, 3.0),
            ("rebuild a cold shard".to_owned(), &cold, repair(&cold, &[0], kernel), 1, 1.4),
            (format!("rebuild shards {worst:?}"), &cold, repair(&cold, &worst, kernel), 3, 0.25),
        ] {
            row(kernel, &work, race(code, &plan, peer), shards_counted, &target.to_string());
        }
    }
}
