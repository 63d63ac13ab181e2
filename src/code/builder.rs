//! Lowers operations on whole symbols to the plane-by-plane steps of a [`Plan`].

use super::extension::Element;
use super::kernel::Matrix;
use super::plan::Step;
use super::{Kernel, Plan, gf256};

/// Where a plan holds one symbol.
#[derive(Clone, Copy, Debug)]
pub struct Slot(usize);

pub struct Builder {
    plan: Plan,
}

impl Builder {
    pub fn new(planes: usize, sources: Vec<usize>, targets: &[usize]) -> Self {
        let (targets, steps, kernel) = (targets.to_vec(), Vec::new(), Kernel::chosen());
        Self { plan: Plan { sources, targets, scratch_slots: 0, planes, steps, kernel } }
    }

    /// The slot of a source or target, or a new scratch slot for any other shard.
    pub fn slot_for(&mut self, shard: usize) -> Slot {
        let position = self.plan.sources.iter().chain(&self.plan.targets).position(|&s| s == shard);
        position.map_or_else(|| self.scratch(), Slot)
    }

    pub fn scratch(&mut self) -> Slot {
        self.plan.scratch_slots += 1;
        Slot(self.plan.sources.len() + self.plan.targets.len() + self.plan.scratch_slots - 1)
    }

    /// `outputs[o] = sum_i rows[o][i] * inputs[i]`.
    pub fn bytewise(&mut self, inputs: &[Slot], outputs: &[Slot], rows: &[Vec<u8>]) {
        let unrotated = |slots: &[Slot]| slots.iter().map(|&slot| (slot, 0)).collect::<Vec<_>>();
        self.rotated(&unrotated(inputs), &unrotated(outputs), rows);
    }

    /// `output = sum_i rows[o][i] * x^(output's shift - input's shift) * input`.
    ///
    /// Dividing each symbol by `x^shift` makes this bytewise. That division only changes which
    /// plane is addressed, and halves the planes that wrap.
    pub fn rotated(
        &mut self,
        inputs: &[(Slot, usize)],
        outputs: &[(Slot, usize)],
        rows: &[Vec<u8>],
    ) {
        let t = self.plan.planes;
        for plane in 0..t {
            let address = |&(slot, shift): &(Slot, usize)| (slot, (plane + shift) % t);
            let wrap = |(_, shift): (Slot, usize)| if plane + shift >= t { 2 } else { 1 };
            self.planewise(inputs.iter().map(address), outputs.iter().map(address), |o, i| {
                gf256::multiply(rows[o][i], gf256::divide(wrap(outputs[o]), wrap(inputs[i])))
            });
        }
    }

    /// `outputs[o] = sum_i rows[o][i] * inputs[i]` over `F`, at `t` times the cost of the others.
    pub fn dense(&mut self, inputs: &[Slot], outputs: &[Slot], rows: &[Vec<Element>]) {
        let t = self.plan.planes;
        let all_planes = |&slot: &Slot| (0..t).map(move |plane| (slot, plane));
        self.planewise(
            inputs.iter().flat_map(all_planes),
            outputs.iter().flat_map(all_planes),
            |o, i| rows[o / t][i / t].plane_factor(i % t, o % t),
        );
    }

    /// One step between single planes, with `factor(output, input)` as its matrix.
    pub fn planewise(
        &mut self,
        inputs: impl Iterator<Item = (Slot, usize)>,
        outputs: impl Iterator<Item = (Slot, usize)>,
        factor: impl Fn(usize, usize) -> u8,
    ) {
        let number = |(slot, plane): (Slot, usize)| slot.0 * self.plan.planes + plane;
        let inputs: Vec<usize> = inputs.map(number).collect();
        let outputs: Vec<usize> = outputs.map(number).collect();
        if !outputs.is_empty() {
            let matrix = Matrix::new(outputs.len(), inputs.len(), factor);
            self.plan.steps.push(Step { inputs, outputs, matrix });
        }
    }

    pub fn finish(self) -> Plan {
        self.plan
    }
}
