//! Kernels for x86-64: GFNI's bit-matrix product, or two nibble shuffles without it.

use std::arch::x86_64::*;

use super::Kernel;
use super::portable::PRODUCTS;
use super::vector::{NIBBLE_PRODUCTS, kernel, lanes};

pub fn detect() -> impl Iterator<Item = Kernel> {
    [
        kernel!("avx512-gfni", Gfni512, width 4, is_x86_feature_detected, "gfni", "avx512bw"),
        kernel!("avx2-gfni", Gfni256, width 2, is_x86_feature_detected, "gfni", "avx2"),
        kernel!("avx2", Shuffle256, width 2, is_x86_feature_detected, "avx2"),
        kernel!("ssse3", Shuffle128, width 2, is_x86_feature_detected, "ssse3"),
    ]
    .into_iter()
    .flatten()
}

/// Multiplication by each factor as an 8 by 8 bit matrix. GFNI's own product uses another
/// polynomial. Byte `7 - i` of a matrix selects the input bits whose parity is output bit `i`.
static BIT_MATRICES: [i64; 256] = {
    let mut matrices = [0; 256];
    let mut at = 0;
    while at < 256 * 64 {
        let (factor, output_bit, input_bit) = (at / 64, at / 8 % 8, at % 8);
        let bit = (PRODUCTS[factor][1 << input_bit] >> output_bit & 1) as i64;
        matrices[factor] |= bit << (8 * (7 - output_bit) + input_bit);
        at += 1;
    }
    matrices
};

lanes! {
    Gfni512(__m512i), factor: __m512i,
    zero: _mm512_setzero_si512(), load: _mm512_loadu_si512, store: _mm512_storeu_si512,
    xor: _mm512_xor_si512,
    factor(value) { _mm512_set1_epi64(BIT_MATRICES[usize::from(value)]) }
    times(vector, matrix) { _mm512_gf2p8affine_epi64_epi8::<0>(vector, matrix) }
}

lanes! {
    Gfni256(__m256i), factor: __m256i,
    zero: _mm256_setzero_si256(), load: _mm256_loadu_si256, store: _mm256_storeu_si256,
    xor: _mm256_xor_si256,
    factor(value) { _mm256_set1_epi64x(BIT_MATRICES[usize::from(value)]) }
    times(vector, matrix) { _mm256_gf2p8affine_epi64_epi8::<0>(vector, matrix) }
}

lanes! {
    Shuffle256(__m256i), factor: (__m256i, __m256i),
    zero: _mm256_setzero_si256(), load: _mm256_loadu_si256, store: _mm256_storeu_si256,
    xor: _mm256_xor_si256,
    factor(value) {
        let (low, high) = Shuffle128::factor(value);
        (_mm256_broadcastsi128_si256(low), _mm256_broadcastsi128_si256(high))
    }
    times(vector, (low, high)) {
        let mask = _mm256_set1_epi8(0x0f);
        _mm256_xor_si256(
            _mm256_shuffle_epi8(low, _mm256_and_si256(vector, mask)),
            _mm256_shuffle_epi8(high, _mm256_and_si256(_mm256_srli_epi64::<4>(vector), mask)),
        )
    }
}

lanes! {
    Shuffle128(__m128i), factor: (__m128i, __m128i),
    zero: _mm_setzero_si128(), load: _mm_loadu_si128, store: _mm_storeu_si128,
    xor: _mm_xor_si128,
    factor(value) {
        let [low, high] = &NIBBLE_PRODUCTS[usize::from(value)];
        (_mm_loadu_si128(low.as_ptr().cast()), _mm_loadu_si128(high.as_ptr().cast()))
    }
    times(vector, (low, high)) {
        let mask = _mm_set1_epi8(0x0f);
        _mm_xor_si128(
            _mm_shuffle_epi8(low, _mm_and_si128(vector, mask)),
            _mm_shuffle_epi8(high, _mm_and_si128(_mm_srli_epi64::<4>(vector), mask)),
        )
    }
}
