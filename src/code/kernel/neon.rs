//! The kernel for AArch64: two nibble look-ups.

use std::arch::aarch64::*;

use super::Kernel;
use super::vector::{NIBBLE_PRODUCTS, kernel, lanes};

pub fn detect() -> Option<Kernel> {
    kernel!("neon", Neon, width 4, is_aarch64_feature_detected, "neon")
}

lanes! {
    Neon(uint8x16_t), factor: (uint8x16_t, uint8x16_t),
    zero: vdupq_n_u8(0), load: vld1q_u8, store: vst1q_u8, xor: veorq_u8,
    factor(value) {
        let [low, high] = &NIBBLE_PRODUCTS[usize::from(value)];
        (vld1q_u8(low.as_ptr()), vld1q_u8(high.as_ptr()))
    }
    times(vector, (low, high)) {
        veorq_u8(
            vqtbl1q_u8(low, vandq_u8(vector, vdupq_n_u8(0x0f))),
            vqtbl1q_u8(high, vshrq_n_u8::<4>(vector)),
        )
    }
}
