//! Matrix-times-vector over GF(256), on long byte strings. All `unsafe` of the code is here.

#![allow(unsafe_code)]

#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod vector;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::ffi::OsStr;
use std::fmt;
use std::sync::{LazyLock, Once};

use super::Error;

const OVERRIDE_VARIABLE: &str = "UDLRCFS_KERNEL";

/// Two of the widest steps and all but a byte of a third. That leaves every kernel some single
/// vectors, and then some single bytes.
const CHECK_BYTES: usize = 3 * 256 - 1;

static CHOICE: LazyLock<Choice> = LazyLock::new(|| {
    Choice::new(&Kernel::available(), &std::env::var_os(OVERRIDE_VARIABLE).unwrap_or_default())
});

/// GF(256) factors, one for each pair of an input and an output.
#[derive(Clone, Debug)]
pub(super) struct Matrix {
    outputs: usize,
    /// All the factors of the first input, then of the second, and so on.
    factors: Vec<u8>,
    is_plain_xor: bool,
}

impl Matrix {
    pub fn new(outputs: usize, inputs: usize, factor: impl Fn(usize, usize) -> u8) -> Self {
        let factors: Vec<u8> =
            (0..inputs * outputs).map(|at| factor(at % outputs, at / outputs)).collect();
        let is_plain_xor = outputs == 1 && factors.iter().all(|&factor| factor == 1);
        Self { outputs, factors, is_plain_xor }
    }
}

/// Computes a prefix of the outputs and returns its length; the portable loop does the rest.
///
/// # Safety
///
/// The processor must have the routine's instructions, the matrix must have one factor for each
/// input and output, and all inputs and outputs must have the same length.
type Routine = unsafe fn(&Matrix, &[&[u8]], &mut [&mut [u8]]) -> usize;

/// An implementation of the inner loop that this processor can run.
///
/// All kernels give the same bytes.
#[derive(Clone, Copy)]
pub struct Kernel {
    name: &'static str,
    routine: Routine,
}

impl Kernel {
    const PORTABLE: Self = Self { name: "portable", routine: |_, _, _| 0 };

    /// The kernels that this processor can run, fastest first. The last is `portable`.
    ///
    /// Unlike [`Kernel::chosen`], this does not check their results.
    pub fn available() -> Vec<Self> {
        let mut kernels = Vec::new();
        #[cfg(target_arch = "x86_64")]
        kernels.extend(x86::detect());
        #[cfg(target_arch = "aarch64")]
        kernels.extend(neon::detect());
        kernels.extend([Self::PORTABLE]);
        kernels
    }

    /// The kernel that plans use by default: the one that the environment variable
    /// `UDLRCFS_KERNEL` names, if this processor can run it, and otherwise the fastest.
    ///
    /// The first call checks it against `portable`. A kernel that disagrees is logged as an error,
    /// and the fastest that agrees takes its place.
    pub fn chosen() -> Self {
        CHOICE.report();
        CHOICE.kernel
    }

    /// Like [`Kernel::chosen`], but an override that cannot be honoured is an error.
    pub(crate) fn from_environment() -> Result<Self, Error> {
        CHOICE.refusal.clone().map_or(Ok(CHOICE.kernel), Err)
    }

    /// One of `avx512-gfni`, `avx2-gfni`, `avx2`, `ssse3`, `neon` and `portable`.
    pub fn name(self) -> &'static str {
        self.name
    }

    /// `outputs[o] = sum_i matrix[o][i] * inputs[i]`, byte by byte.
    pub(super) fn multiply(self, matrix: &Matrix, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        let length = outputs.first().map_or(0, |output| output.len());
        assert!(outputs.len() == matrix.outputs);
        assert!(inputs.len() * outputs.len() == matrix.factors.len());
        assert!(inputs.iter().all(|input| input.len() == length));
        assert!(outputs.iter().all(|output| output.len() == length));
        // SAFETY: only `available` makes kernels, after detecting their instructions, and the
        // assertions above are the routine's other conditions.
        let done = unsafe { (self.routine)(matrix, inputs, outputs) };
        if done < length {
            portable::multiply(matrix, inputs, outputs, done);
        }
    }

    /// Tries every loop of the vector code, because wrong parity would show only once it is needed.
    fn agrees_with_portable(self) -> bool {
        if self.name == Self::PORTABLE.name {
            return true;
        }
        // Up to four outputs have a loop each, and a fifth starts another pass. Each gets all 256
        // factors, on an odd number of inputs so that an error in every product does not cancel.
        let products = (1..=5).map(|outputs| {
            Matrix::new(outputs, 256_usize.div_ceil(outputs) | 1, |o, i| (i * outputs + o) as u8)
        });
        let mut bytes = [0; CHECK_BYTES + 256];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        // Overlapping inputs take little memory, and come at every alignment.
        let inputs: Vec<_> = bytes.windows(CHECK_BYTES).collect();
        products.chain([Matrix::new(1, 3, |_, _| 1)]).all(|matrix| {
            let inputs = &inputs[..matrix.factors.len() / matrix.outputs];
            let run = |kernel: Self| {
                let mut sums = vec![0xaa; matrix.outputs * CHECK_BYTES];
                let mut outputs: Vec<_> = sums.chunks_mut(CHECK_BYTES).collect();
                kernel.multiply(&matrix, inputs, &mut outputs);
                sums
            };
            run(self) == run(Self::PORTABLE)
        })
    }
}

impl fmt::Debug for Kernel {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name)
    }
}

/// The default kernel, and what was passed over on the way to it.
struct Choice {
    kernel: Kernel,
    /// Those that were checked and disagree with the portable kernel.
    wrong: Vec<Kernel>,
    /// Why the override was not honoured.
    refusal: Option<Error>,
    reported: Once,
}

impl Choice {
    /// `kernels` are fastest first, and `name` is empty if there is no override.
    fn new(kernels: &[Kernel], name: &OsStr) -> Self {
        let (named, others): (Vec<Kernel>, Vec<Kernel>) =
            kernels.iter().partition(|kernel| name.eq_ignore_ascii_case(kernel.name));
        let mut wrong = [&named[..], &others[..]].concat();
        let right = wrong.iter().position(|kernel| kernel.agrees_with_portable());
        let kernel = right.map_or(Kernel::PORTABLE, |at| wrong[at]);
        wrong.truncate(right.unwrap_or(kernels.len()));

        let is_honoured = name.is_empty() || name.eq_ignore_ascii_case(kernel.name);
        let refusal = (!is_honoured).then(|| {
            let fault = if named.is_empty() {
                "which this processor cannot run"
            } else {
                "which computes wrong bytes on this machine"
            };
            let usable: Vec<_> =
                others.iter().filter(|kernel| kernel.agrees_with_portable()).collect();
            Error::Parameters(format!(
                "{OVERRIDE_VARIABLE} is {name:?}, {fault}; unset it or choose from {usable:?}"
            ))
        });
        Self { kernel, wrong, refusal, reported: Once::new() }
    }

    /// The choice can be made before there is a log, so its one report waits for a listener.
    fn report(&self) {
        if !self.wrong.is_empty() && tracing::enabled!(tracing::Level::ERROR) {
            self.reported.call_once(|| {
                tracing::error!(
                    wrong = ?self.wrong,
                    using = ?self.kernel,
                    "a kernel computes wrong bytes on this machine"
                );
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::sync::{Arc, Mutex};

    use super::*;
    use crate::code::gf256;

    const RIGHT: Kernel = Kernel { name: "right", ..Kernel::PORTABLE };
    /// Claims to have computed everything, and writes nothing.
    const WRONG: Kernel = Kernel { name: "wrong", routine: |_, _, outputs| outputs[0].len() };

    fn choose(kernels: &[Kernel], name: &str) -> (&'static str, Option<String>) {
        let choice = Choice::new(kernels, name.as_ref());
        (choice.kernel.name, choice.refusal.map(|error| error.to_string()))
    }

    #[test]
    fn every_kernel_passes_the_check() {
        for kernel in Kernel::available() {
            assert_eq!(choose(&Kernel::available(), kernel.name), (kernel.name, None));
        }
    }

    #[test]
    fn a_wrong_kernel_gives_way_to_the_fastest_that_is_right() {
        assert_eq!(choose(&[WRONG, WRONG, RIGHT, Kernel::PORTABLE], ""), ("right", None));
        assert_eq!(choose(&[WRONG, Kernel::PORTABLE], ""), ("portable", None));
    }

    #[test]
    fn an_override_must_name_a_kernel_that_is_there_and_right() {
        let kernels = [RIGHT, WRONG, Kernel::PORTABLE];
        assert_eq!(choose(&kernels, "Portable"), ("portable", None));
        for (name, fault) in [
            ("wrong", "which computes wrong bytes on this machine"),
            ("absent", "which this processor cannot run"),
        ] {
            let refusal = format!(
                "UDLRCFS_KERNEL is {name:?}, {fault}; unset it or choose from [right, portable]"
            );
            assert_eq!(choose(&kernels, name), ("right", Some(refusal)));
        }
    }

    #[test]
    fn a_wrong_kernel_is_logged_once_when_there_is_a_log() {
        struct Log(Arc<Mutex<Vec<u8>>>);
        impl std::io::Write for Log {
            fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
                self.0.lock().unwrap().write(bytes)
            }
            fn flush(&mut self) -> std::io::Result<()> {
                Ok(())
            }
        }
        let choices = [[WRONG, RIGHT], [RIGHT, WRONG]].map(|all| Choice::new(&all, "".as_ref()));
        let report = || choices.iter().for_each(Choice::report);
        report();
        let log = Arc::new(Mutex::new(Vec::new()));
        let shared = log.clone();
        let listener = tracing_subscriber::fmt().with_writer(move || Log(shared.clone())).finish();
        tracing::subscriber::with_default(listener, || (report(), report()));
        let log = String::from_utf8(log.lock().unwrap().clone()).unwrap();
        assert_eq!(log.lines().count(), 1, "{log}");
        assert!(log.contains("ERROR") && log.contains("wrong=[wrong] using=right"), "{log}");
    }

    #[test]
    fn the_check_finds_one_wrong_byte_in_any_loop() {
        // The outputs of the faulty loop, with 0 for plain XOR, and the place of the byte.
        thread_local!(static FAULT: Cell<(usize, usize)> = const { Cell::new((0, 0)) });
        let routine: Routine = |matrix, inputs, outputs| {
            let (faulty, at) = FAULT.get();
            portable::multiply(matrix, inputs, outputs, 0);
            if faulty == if matrix.is_plain_xor { 0 } else { matrix.outputs } {
                outputs[matrix.outputs - 1][at] ^= 1;
            }
            outputs[0].len()
        };
        for outputs in 0..=5 {
            for at in [0, 256, 512, CHECK_BYTES - 1] {
                FAULT.set((outputs, at));
                assert!(!Kernel { routine, ..WRONG }.agrees_with_portable(), "{outputs}, {at}");
            }
        }
    }

    #[test]
    fn the_check_finds_any_one_wrong_factor() {
        thread_local!(static FAULT: Cell<u8> = const { Cell::new(0) });
        let routine: Routine = |matrix, inputs, outputs| {
            let mut matrix = matrix.clone();
            matrix.factors.iter_mut().for_each(|one| *one ^= u8::from(*one == FAULT.get()));
            portable::multiply(&matrix, inputs, outputs, 0);
            outputs[0].len()
        };
        for factor in 0..=255 {
            FAULT.set(factor);
            assert!(!Kernel { routine, ..WRONG }.agrees_with_portable(), "{factor}");
        }
    }

    #[test]
    fn every_kernel_matches_the_field_at_odd_sizes_and_alignments() {
        let mut random = fastrand::Rng::with_seed(2);
        for round in 0..400 {
            let (rows, columns) = (random.usize(1..12), random.usize(0..20));
            let (length, skew) = (random.usize(0..1200), random.usize(0..64));
            let rows = if round % 4 == 0 { 1 } else { rows };
            let mut bytes = |count| (0..count).map(|_| random.u8(..)).collect::<Vec<u8>>();
            let factors = if round % 8 == 0 { vec![1; columns] } else { bytes(rows * columns) };
            let matrix = Matrix::new(rows, columns, |o, i| factors[o * columns + i]);
            let buffers: Vec<_> = (0..columns).map(|_| bytes(skew + length)).collect();
            let inputs: Vec<_> = buffers.iter().map(|buffer| &buffer[skew..]).collect();
            let mut expected = vec![vec![0; length]; rows];
            for (at, &factor) in factors.iter().enumerate() {
                gf256::add_scaled(&mut expected[at / columns], factor, inputs[at % columns]);
            }
            for kernel in Kernel::available() {
                let mut actual = vec![vec![0xaa; length]; rows];
                let mut outputs: Vec<_> = actual.iter_mut().map(Vec::as_mut_slice).collect();
                kernel.multiply(&matrix, &inputs, &mut outputs);
                assert!(actual == expected, "{kernel:?}, round {round}");
            }
        }
    }
}
