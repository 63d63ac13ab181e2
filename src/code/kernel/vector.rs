//! The loop that all vector kernels share. Each instruction set supplies only [`Lanes`].

use super::Matrix;
use super::portable::PRODUCTS;

/// For shuffle kernels: each factor's products with every low nibble and with every high nibble.
pub static NIBBLE_PRODUCTS: [[[u8; 16]; 2]; 256] = {
    let mut tables = [[[0; 16]; 2]; 256];
    let mut at = 0;
    while at < 256 * 16 {
        let (factor, nibble) = (at / 16, at % 16);
        tables[factor][0][nibble] = PRODUCTS[factor][nibble];
        tables[factor][1][nibble] = PRODUCTS[factor][nibble << 4];
        at += 1;
    }
    tables
};

/// A vector of field elements.
///
/// # Safety
///
/// Every method needs the processor to have the implementation's instructions. `load` and `store`
/// also need `BYTES` valid bytes at the pointer, at any alignment.
pub trait Lanes: Copy {
    const BYTES: usize;
    /// A factor, in the form that `times` takes.
    type Factor: Copy;

    unsafe fn zero() -> Self;
    unsafe fn load(from: *const u8) -> Self;
    unsafe fn store(self, to: *mut u8);
    unsafe fn xor(self, other: Self) -> Self;
    unsafe fn factor(value: u8) -> Self::Factor;
    unsafe fn times(self, factor: Self::Factor) -> Self;
}

/// The body of a [`Routine`](super::Routine), with its safety conditions. It works on `WIDTH`
/// vectors at a time, as many as leave registers for four outputs.
#[inline(always)]
pub unsafe fn multiply<V: Lanes, const WIDTH: usize>(
    matrix: &Matrix,
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
) -> usize {
    // SAFETY: the caller's conditions are passed on unchanged.
    unsafe {
        let done = all_outputs::<V, WIDTH>(matrix, inputs, outputs, 0);
        all_outputs::<V, 1>(matrix, inputs, outputs, done)
    }
}

#[inline(always)]
unsafe fn all_outputs<V: Lanes, const WIDTH: usize>(
    matrix: &Matrix,
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
    start: usize,
) -> usize {
    let length = outputs.first().map_or(0, |output| output.len());
    let end = length - (length - start) % (WIDTH * V::BYTES);
    for (index, batch) in outputs.chunks_mut(4).enumerate() {
        let pass = Pass { matrix, first_output: index * 4, inputs, start, end };
        // SAFETY: `start..end` is whole steps within the common length, and each arm is given as
        // many outputs as it expects.
        unsafe {
            match batch.len() {
                1 if matrix.is_plain_xor => pass.run::<V, WIDTH, 1, true>(batch),
                1 => pass.run::<V, WIDTH, 1, false>(batch),
                2 => pass.run::<V, WIDTH, 2, false>(batch),
                3 => pass.run::<V, WIDTH, 3, false>(batch),
                _ => pass.run::<V, WIDTH, 4, false>(batch),
            }
        }
    }
    end
}

/// Planes are too short for the processor's own prefetcher. What lies past the end of one is the
/// plane that the next step takes.
#[inline(always)]
#[cfg_attr(not(target_arch = "x86_64"), allow(unused_variables))]
fn prefetch_ahead(from: *const u8, bytes: usize) {
    #[cfg(target_arch = "x86_64")]
    for line in 0..bytes.div_ceil(64) {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: every x86-64 has SSE, and a prefetch of any address is harmless.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(from.wrapping_add(512 + 64 * line).cast()) };
    }
}

/// One pass over the inputs, for as many outputs as fit in registers.
struct Pass<'a> {
    matrix: &'a Matrix,
    first_output: usize,
    inputs: &'a [&'a [u8]],
    start: usize,
    end: usize,
}

impl Pass<'_> {
    #[inline(always)]
    unsafe fn run<V: Lanes, const WIDTH: usize, const OUTPUTS: usize, const XOR: bool>(
        &self,
        outputs: &mut [&mut [u8]],
    ) {
        let outputs: [*mut u8; OUTPUTS] = std::array::from_fn(|o| outputs[o].as_mut_ptr());
        let mut at = self.start;
        while at < self.end {
            // SAFETY: `at + WIDTH * BYTES <= end`, which no input or output is shorter than. The
            // matrix has `matrix.outputs >= first_output + OUTPUTS` factors for each input.
            unsafe {
                let mut sums = [[V::zero(); WIDTH]; OUTPUTS];
                let mut factors = self.matrix.factors.as_ptr().wrapping_add(self.first_output);
                for input in self.inputs {
                    prefetch_ahead(input.as_ptr().add(at), WIDTH * V::BYTES);
                    let mut vectors = [V::zero(); WIDTH];
                    for (lane, vector) in vectors.iter_mut().enumerate() {
                        *vector = V::load(input.as_ptr().add(at + lane * V::BYTES));
                    }
                    for (output, sums) in sums.iter_mut().enumerate() {
                        let factor = V::factor(*factors.add(output));
                        for (sum, vector) in sums.iter_mut().zip(vectors) {
                            *sum = sum.xor(if XOR { vector } else { vector.times(factor) });
                        }
                    }
                    factors = factors.wrapping_add(self.matrix.outputs);
                }
                for (output, sums) in outputs.into_iter().zip(sums) {
                    prefetch_ahead(output.add(at), WIDTH * V::BYTES);
                    for (lane, sum) in sums.into_iter().enumerate() {
                        sum.store(output.add(at + lane * V::BYTES));
                    }
                }
            }
            at += WIDTH * V::BYTES;
        }
    }
}

/// Implements [`Lanes`] for a new type around a vector register, from one expression per method.
macro_rules! lanes {
    (
        $name:ident($register:ty), factor: $factor_type:ty,
        zero: $zero:expr, load: $load:expr, store: $store:expr, xor: $xor:expr,
        factor($value:ident) $prepare:block
        times($vector:ident, $factor:pat) $times:block
    ) => {
        #[derive(Clone, Copy)]
        struct $name($register);

        impl $crate::code::kernel::vector::Lanes for $name {
            const BYTES: usize = size_of::<$register>();
            type Factor = $factor_type;

            #[inline(always)]
            unsafe fn zero() -> Self {
                // SAFETY: the caller vouches for the instructions.
                Self(unsafe { $zero })
            }
            #[inline(always)]
            unsafe fn load(from: *const u8) -> Self {
                // SAFETY: the caller vouches for the instructions and the bytes.
                Self(unsafe { $load(from.cast()) })
            }
            #[inline(always)]
            unsafe fn store(self, to: *mut u8) {
                // SAFETY: the caller vouches for the instructions and the bytes.
                unsafe { $store(to.cast(), self.0) }
            }
            #[inline(always)]
            unsafe fn xor(self, other: Self) -> Self {
                // SAFETY: the caller vouches for the instructions.
                Self(unsafe { $xor(self.0, other.0) })
            }
            #[inline(always)]
            unsafe fn factor($value: u8) -> Self::Factor {
                // SAFETY: the caller vouches for the instructions; loads are of whole table rows.
                unsafe { $prepare }
            }
            #[inline(always)]
            unsafe fn times(self, $factor: Self::Factor) -> Self {
                let $vector = self.0;
                // SAFETY: the caller vouches for the instructions.
                Self(unsafe { $times })
            }
        }
    };
}
pub(super) use lanes;

/// The [`Kernel`](super::Kernel) for some lanes, if `$detected!` finds all their features.
macro_rules! kernel {
    ($name:literal, $lanes:ty, width $width:literal, $detected:ident, $($feature:tt),+) => {{
        $(#[target_feature(enable = $feature)])+
        unsafe fn routine(
            matrix: &$crate::code::kernel::Matrix,
            inputs: &[&[u8]],
            outputs: &mut [&mut [u8]],
        ) -> usize {
            // SAFETY: the caller's conditions are passed on unchanged.
            unsafe {
                $crate::code::kernel::vector::multiply::<$lanes, $width>(matrix, inputs, outputs)
            }
        }
        ($(std::arch::$detected!($feature))&&+).then_some(Kernel { name: $name, routine })
    }};
}
pub(super) use kernel;
