//! The fallback: one table look-up per byte. It also finishes what is shorter than a vector.

use super::Matrix;
use crate::code::gf256;

pub static PRODUCTS: [[u8; 256]; 256] = {
    let mut products = [[0; 256]; 256];
    let mut at = 0;
    while at < 256 * 256 {
        products[at / 256][at % 256] = gf256::multiply((at / 256) as u8, at as u8);
        at += 1;
    }
    products
};

/// Computes the outputs from byte `start` on.
pub fn multiply(matrix: &Matrix, inputs: &[&[u8]], outputs: &mut [&mut [u8]], start: usize) {
    outputs.iter_mut().for_each(|output| output[start..].fill(0));
    for (input, factors) in inputs.iter().zip(matrix.factors.chunks(matrix.outputs)) {
        for (output, &factor) in outputs.iter_mut().zip(factors) {
            let pairs = output[start..].iter_mut().zip(&input[start..]);
            let products = &PRODUCTS[usize::from(factor)];
            match factor {
                0 => {}
                1 => pairs.for_each(|(sum, byte)| *sum ^= byte),
                _ => pairs.for_each(|(sum, &byte)| *sum ^= products[usize::from(byte)]),
            }
        }
    }
}
