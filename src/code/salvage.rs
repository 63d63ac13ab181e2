//! Decoding one row whose erasures are single planes rather than whole shards.
//!
//! Rot scattered over many shards can leave too few of them whole, although the surviving planes
//! determine the lost ones. This is slow, general linear algebra for that rare case.

use super::builder::Builder;
use super::coefficients::{cauchy, lagrange};
use super::extension::Element;
use super::span::Span;
use super::{Code, Plan, gf256};

impl Code {
    /// The planes of shard `target` that the `intact` ones (by shard and plane) determine, and a
    /// plan for them. Its sources are all the shards, and it leaves other planes untouched.
    pub(crate) fn salvage_plan(
        &self,
        intact: impl Fn(usize, usize) -> bool,
        target: usize,
    ) -> (Vec<usize>, Plan) {
        let t = self.planes();
        let generator = self.generator();
        let known: Vec<usize> = (0..generator.len()).filter(|at| intact(at / t, at % t)).collect();
        let vectors: Vec<_> = known.iter().map(|&at| generator[at].clone()).collect();
        let span = Span::of(self.k() * t, &vectors);
        let express = |plane: usize| Some((plane, span.express(&generator[target * t + plane])?));
        let (solved, rows): (Vec<_>, Vec<_>) = (0..t).filter_map(express).unzip();

        // The target is a source too, so its output slot goes by a number that no shard has.
        let mut builder = Builder::new(t, (0..self.n()).collect(), &[self.n()]);
        let slots: Vec<_> = (0..=self.n()).map(|shard| builder.slot_for(shard)).collect();
        builder.planewise(
            known.iter().map(|at| (slots[at / t], at % t)),
            solved.iter().map(|&plane| (slots[self.n()], plane)),
            |output, input| rows[output][input],
        );
        (solved, Plan { targets: vec![target], ..builder.finish() })
    }

    /// Every plane of every shard, as a GF(256) combination of the data planes.
    fn generator(&self) -> Vec<Vec<u8>> {
        let t = self.planes();
        let data: Vec<usize> = (0..self.k()).collect();
        let mut planes: Vec<Vec<u8>> = Vec::new();
        for shard in 0..self.precoded() {
            let factors = lagrange(t, &data, shard).into_iter().enumerate();
            let terms: Vec<_> = factors.map(|(i, f)| Element::monomial(t, f, shard, i)).collect();
            planes.extend((0..t).map(|to| {
                (0..self.k() * t).map(|at| terms[at / t].plane_factor(at % t, to)).collect()
            }));
        }
        for group in self.groups() {
            for at in 0..group.parities().len() * t {
                let mut sum = vec![0; self.k() * t];
                for (position, member) in group.members().iter().enumerate() {
                    gf256::add_scaled(
                        &mut sum,
                        cauchy(at / t, position),
                        &planes[member * t + at % t],
                    );
                }
                planes.push(sum);
            }
        }
        planes
    }
}
