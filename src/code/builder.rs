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
    /// The steps of each operation. They do not depend on each other.
    operations: Vec<Vec<Step>>,
}

impl Builder {
    pub fn new(planes: usize, sources: Vec<usize>, targets: &[usize]) -> Self {
        let (targets, steps, kernel) = (targets.to_vec(), Vec::new(), Kernel::chosen());
        Self {
            plan: Plan { sources, targets, scratch_slots: 0, planes, steps, kernel },
            operations: Vec::new(),
        }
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
        let steps = (0..t).filter_map(|plane| {
            let address = |&(slot, shift): &(Slot, usize)| (slot, (plane + shift) % t);
            let wrap = |(_, shift): (Slot, usize)| if plane + shift >= t { 2 } else { 1 };
            self.step(inputs.iter().map(address), outputs.iter().map(address), |o, i| {
                gf256::multiply(rows[o][i], gf256::divide(wrap(outputs[o]), wrap(inputs[i])))
            })
        });
        self.operations.push(steps.collect());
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
        self.operations.push(self.step(inputs, outputs, factor).into_iter().collect());
    }

    fn step(
        &self,
        inputs: impl Iterator<Item = (Slot, usize)>,
        outputs: impl Iterator<Item = (Slot, usize)>,
        factor: impl Fn(usize, usize) -> u8,
    ) -> Option<Step> {
        let number = |(slot, plane): (Slot, usize)| slot.0 * self.plan.planes + plane;
        let inputs: Vec<usize> = inputs.map(number).collect();
        let outputs: Vec<usize> = outputs.map(number).collect();
        let matrix = Matrix::new(outputs.len(), inputs.len(), factor);
        (!outputs.is_empty()).then_some(Step { inputs, outputs, matrix })
    }

    /// Lets the operations take turns, each with its first step that is ready. They so sweep a row
    /// together, and what one has fetched from memory the next finds in the cache.
    pub fn finish(self) -> Plan {
        let Self { mut plan, mut operations } = self;
        let mut is_ready = vec![true; plan.sources.len() * plan.planes];
        is_ready.resize(
            is_ready.len() + (plan.targets.len() + plan.scratch_slots) * plan.planes,
            false,
        );
        // The earliest operation that is left needs only finished ones, so each turn takes a step.
        while operations.iter().any(|steps| !steps.is_empty()) {
            for steps in &mut operations {
                if let Some(index) =
                    steps.iter().position(|it| it.inputs.iter().all(|&plane| is_ready[plane]))
                {
                    steps[index].outputs.iter().for_each(|&plane| is_ready[plane] = true);
                    plan.steps.push(steps.remove(index));
                }
            }
        }
        plan
    }
}
