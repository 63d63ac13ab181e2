//! The extension field `F = GF(256)[x] / (x^t - 2)`, for `t` a divisor of 255.
//!
//! Only planning computes in `F`. Bulk data sees the GF(256) coefficients that come out of it.

use super::gf256;

/// The degrees for which `x^t - 2` is irreducible and `x^256` is a multiple of `x`.
const DEGREES: [usize; 8] = [1, 3, 5, 15, 17, 51, 85, 255];

/// The smallest usable degree with `points` linearly independent evaluation points.
pub fn degree_for(points: usize) -> Option<usize> {
    DEGREES.into_iter().find(|&t| t >= points)
}

/// `w^exponent`, where `w = 2^(255/t)` is the element for which `x^256 = w x`.
pub fn root_power(t: usize, exponent: usize) -> u8 {
    gf256::power_of_two(255 / t * exponent)
}

/// An element of `F`: its `t` coefficients, that of `x^0` first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Element(pub Vec<u8>);

impl Element {
    pub fn zero(t: usize) -> Self {
        Self(vec![0; t])
    }

    /// `coefficient * x^(up - down)`, for `up` and `down` below `t`.
    pub fn monomial(t: usize, coefficient: u8, up: usize, down: usize) -> Self {
        let mut element = Self::zero(t);
        element.0[(t + up - down) % t] = gf256::divide(coefficient, if up < down { 2 } else { 1 });
        element
    }

    pub fn is_zero(&self) -> bool {
        self.0.iter().all(|&coefficient| coefficient == 0)
    }

    pub fn add(&mut self, other: &Self) {
        gf256::add_scaled(&mut self.0, 1, &other.0);
    }

    pub fn times(&self, other: &Self) -> Self {
        let t = self.0.len();
        let mut product = Self::zero(t);
        for (shift, &factor) in self.0.iter().enumerate() {
            let (staying, wrapping) = other.0.split_at(t - shift);
            gf256::add_scaled(&mut product.0[shift..], factor, staying);
            gf256::add_scaled(&mut product.0, gf256::multiply(factor, 2), wrapping);
        }
        product
    }

    /// The factor by which plane `from` of a symbol enters plane `to` of its product with `self`.
    pub fn plane_factor(&self, from: usize, to: usize) -> u8 {
        let t = self.0.len();
        gf256::multiply(self.0[(t + to - from) % t], if to < from { 2 } else { 1 })
    }

    /// The inverse of a nonzero element: the product of its other conjugates over its norm.
    fn inverse(&self) -> Self {
        let t = self.0.len();
        let mut conjugate = self.clone();
        let mut others = Self::monomial(t, 1, 0, 0);
        for _ in 1..t {
            for (power, coefficient) in conjugate.0.iter_mut().enumerate() {
                *coefficient = gf256::multiply(*coefficient, root_power(t, power));
            }
            others = conjugate.times(&others);
        }
        let norm = self.times(&others).0[0];
        Self(others.0.iter().map(|&c| gf256::divide(c, norm)).collect())
    }
}

/// Inverts a square matrix over `F` by Gauss-Jordan elimination. `None` if it is singular.
pub fn invert(t: usize, mut rows: Vec<Vec<Element>>) -> Option<Vec<Vec<Element>>> {
    let size = rows.len();
    for (index, row) in rows.iter_mut().enumerate() {
        row.extend((0..size).map(|column| Element::monomial(t, u8::from(column == index), 0, 0)));
    }
    for column in 0..size {
        let pivot = (column..size).find(|&row| !rows[row][column].is_zero())?;
        rows.swap(column, pivot);
        let scale = rows[column][column].inverse();
        let pivot_row: Vec<_> = rows[column].iter().map(|entry| entry.times(&scale)).collect();
        for row in &mut rows {
            let factor = row[column].clone();
            for (entry, pivot_entry) in row.iter_mut().zip(&pivot_row) {
                entry.add(&factor.times(pivot_entry));
            }
        }
        rows[column] = pivot_row;
    }
    Some(rows.into_iter().map(|mut row| row.split_off(size)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_degree_gives_a_field() {
        let mut random = fastrand::Rng::with_seed(1);
        for t in DEGREES {
            let element = Element((0..t).map(|_| random.u8(1..)).collect());
            assert_eq!(element.times(&element.inverse()), Element::monomial(t, 1, 0, 0));
        }
    }
}
