//! The base field GF(256), with polynomial `0x11d`. Addition is XOR, and 2 is primitive.

const POLYNOMIAL: u16 = 0x11d;

/// Powers of 2, twice over, so that a sum of two logarithms needs no reduction.
static POWERS: [u8; 510] = {
    let mut powers = [0; 510];
    let (mut exponent, mut value) = (0, 1u16);
    while exponent < powers.len() {
        powers[exponent] = value as u8;
        value <<= 1;
        if value > 0xff {
            value ^= POLYNOMIAL;
        }
        exponent += 1;
    }
    powers
};

static LOGARITHMS: [u8; 256] = {
    let mut logarithms = [0; 256];
    let mut exponent = 0;
    while exponent < 255 {
        logarithms[POWERS[exponent] as usize] = exponent as u8;
        exponent += 1;
    }
    logarithms
};

pub const fn power_of_two(exponent: usize) -> u8 {
    POWERS[exponent % 255]
}

pub const fn multiply(a: u8, b: u8) -> u8 {
    if a == 0 || b == 0 {
        return 0;
    }
    POWERS[LOGARITHMS[a as usize] as usize + LOGARITHMS[b as usize] as usize]
}

/// `a / b`, for a nonzero `b`.
pub const fn divide(a: u8, b: u8) -> u8 {
    debug_assert!(b != 0);
    multiply(a, POWERS[255 - LOGARITHMS[b as usize] as usize])
}

/// `sum += factor * terms`, for rows of coefficients. Bulk data goes through the kernels.
pub fn add_scaled(sum: &mut [u8], factor: u8, terms: &[u8]) {
    if factor != 0 {
        for (sum, &term) in sum.iter_mut().zip(terms) {
            *sum ^= multiply(factor, term);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tables_agree_with_shift_and_add() {
        for a in 0..=255u8 {
            for b in 0..=255u8 {
                let (mut product, mut shifted) = (0, a);
                for bit in 0..8 {
                    product ^= shifted * (b >> bit & 1);
                    shifted = (shifted << 1) ^ ((shifted >> 7) * 0x1d);
                }
                assert_eq!(multiply(a, b), product);
                assert!(b == 0 || divide(product, b) == a);
            }
        }
    }
}
