//! Matrix-times-vector over GF(256), on long byte strings. All `unsafe` of the code is here.

#![allow(unsafe_code)]

#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod vector;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::fmt;
use std::sync::LazyLock;

use super::Error;

const OVERRIDE_VARIABLE: &str = "UDLRCFS_KERNEL";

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
    pub fn chosen() -> Self {
        static CHOSEN: LazyLock<Kernel> =
            LazyLock::new(|| Kernel::from_environment().unwrap_or_else(|_| Kernel::available()[0]));
        *CHOSEN
    }

    /// Like [`Kernel::chosen`], but an override that cannot be honoured is an error.
    pub(crate) fn from_environment() -> Result<Self, Error> {
        let kernels = Self::available();
        let Some(name) = std::env::var_os(OVERRIDE_VARIABLE).filter(|name| !name.is_empty()) else {
            return Ok(kernels[0]);
        };
        kernels.iter().copied().find(|kernel| name.eq_ignore_ascii_case(kernel.name)).ok_or_else(
            || {
                Error::Parameters(format!(
                    "{OVERRIDE_VARIABLE} is {name:?}, which this processor cannot run; \
                 unset it or choose from {kernels:?}"
                ))
            },
        )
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
}

impl fmt::Debug for Kernel {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::gf256;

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
