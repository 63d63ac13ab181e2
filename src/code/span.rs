//! Linear algebra over GF(256): writing one vector as a combination of others.

use super::gf256;

/// The span of some vectors, in echelon form, remembering how each basis row was made.
pub struct Span {
    width: usize,
    count: usize,
    /// A pivot column, and a row of `width` entries followed by its recipe of `count` entries.
    basis: Vec<(usize, Vec<u8>)>,
}

impl Span {
    pub fn of(width: usize, vectors: &[Vec<u8>]) -> Self {
        let mut span = Self { width, count: vectors.len(), basis: Vec::new() };
        for (index, vector) in vectors.iter().enumerate() {
            let mut row = span.reduce(vector);
            row[width + index] = 1;
            if let Some(pivot) = row[..width].iter().position(|&entry| entry != 0) {
                let leading = row[pivot];
                row.iter_mut().for_each(|entry| *entry = gf256::divide(*entry, leading));
                span.basis.push((pivot, row));
            }
        }
        span
    }

    /// The factors of the original vectors that sum to `target`, if it lies in the span.
    pub fn express(&self, target: &[u8]) -> Option<Vec<u8>> {
        let mut residue = self.reduce(target);
        let recipe = residue.split_off(self.width);
        residue.iter().all(|&entry| entry == 0).then_some(recipe)
    }

    fn reduce(&self, vector: &[u8]) -> Vec<u8> {
        let mut row = vector.to_vec();
        row.resize(self.width + self.count, 0);
        for (pivot, basis_row) in &self.basis {
            let factor = row[*pivot];
            gf256::add_scaled(&mut row, factor, basis_row);
        }
        row
    }
}
