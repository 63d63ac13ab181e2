//! The GF(256) coefficients of the precode and of the local codes.

use super::{extension, gf256};

/// The factors `L_i(w^target)`, in the order of `known`, for which precoded symbol `target` is
/// `sum_i L_i(w^target) x^(target - i) c_i`. `L_i` is the Lagrange basis on the points `w^known`.
pub fn lagrange(t: usize, known: &[usize], target: usize) -> Vec<u8> {
    let point = |position| extension::root_power(t, position);
    let basis = |own: usize| {
        let others = known.iter().filter(|&&other| other != own);
        others.fold(1, |product, &other| {
            let ratio = gf256::divide(point(target) ^ point(other), point(own) ^ point(other));
            gf256::multiply(product, ratio)
        })
    };
    known.iter().map(|&own| basis(own)).collect()
}

/// The factor of a group's `member`-th symbol in its `parity`-th local parity.
///
/// This is a Cauchy matrix on the points `255 - parity` and `member`, with columns scaled so that
/// the first parity is plain XOR.
pub fn cauchy(parity: usize, member: usize) -> u8 {
    gf256::divide(255 ^ member as u8, (255 - parity as u8) ^ member as u8)
}

/// Shard `position` of a group of `r` (members first, then parities) in terms of the members.
pub fn local_row(r: usize, position: usize) -> Vec<u8> {
    let factor = |member| match position.checked_sub(r) {
        Some(parity) => cauchy(parity, member),
        None => u8::from(member == position),
    };
    (0..r).map(factor).collect()
}
