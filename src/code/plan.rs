//! A straight-line program that computes some shards from others, and the loop that runs it.

use smallvec::SmallVec;

use super::kernel::Matrix;
use super::{Error, Kernel};

/// One dot product over planes. Plane `p` of slot `s` has the number `s * planes + p`.
#[derive(Clone, Debug)]
pub(super) struct Step {
    pub inputs: Vec<usize>,
    pub outputs: Vec<usize>,
    pub matrix: Matrix,
}

/// A recipe for computing some shards from others. Make it once and run it on many stripes.
#[derive(Clone, Debug)]
pub struct Plan {
    pub(super) sources: Vec<usize>,
    pub(super) targets: Vec<usize>,
    /// Slots are numbered sources first, then targets, then this many scratch symbols.
    pub(super) scratch_slots: usize,
    /// 1 if the plan acts byte by byte.
    pub(super) planes: usize,
    /// Each plane is written once, before any step reads it.
    pub(super) steps: Vec<Step>,
    pub(super) kernel: Kernel,
}

impl Plan {
    /// The shards that the plan reads, in the order that [`Plan::run`] takes them.
    pub fn sources(&self) -> &[usize] {
        &self.sources
    }

    /// The shards that the plan computes, in the order that [`Plan::run`] fills them.
    pub fn targets(&self) -> &[usize] {
        &self.targets
    }

    /// Whether the plan acts byte by byte, as local repair does, and so runs on any byte range.
    pub fn is_bytewise(&self) -> bool {
        self.planes == 1
    }

    /// The same plan, run by `kernel` rather than by [`Kernel::chosen`].
    #[must_use]
    pub fn with_kernel(self, kernel: Kernel) -> Self {
        Self { kernel, ..self }
    }

    /// Fills `targets` from `sources`, which all cover the same range of their shards.
    ///
    /// `plane_bytes` must be the value that the stripe was encoded with; 4096 suits long shards.
    /// Unless the plan is bytewise, the range must be whole rows of
    /// [`Code::planes`](super::Code::planes) planes.
    ///
    /// # Errors
    ///
    /// If the number or the length of the buffers is wrong.
    pub fn run(
        &self,
        plane_bytes: usize,
        sources: &[impl AsRef<[u8]>],
        targets: &mut [impl AsMut<[u8]>],
    ) -> Result<(), Error> {
        let sources: Vec<&[u8]> = sources.iter().map(AsRef::as_ref).collect();
        let mut targets: Vec<&mut [u8]> = targets.iter_mut().map(AsMut::as_mut).collect();
        let length = self.checked_length(plane_bytes, &sources, &targets)?;
        if length > 0 {
            let plane_bytes = if self.is_bytewise() { length } else { plane_bytes };
            self.run_rows(plane_bytes, length, &sources, &mut targets);
        }
        Ok(())
    }

    fn checked_length(
        &self,
        plane_bytes: usize,
        sources: &[&[u8]],
        targets: &[&mut [u8]],
    ) -> Result<usize, Error> {
        let length = targets.first().map_or(0, |target| target.len());
        let mut lengths = sources.iter().map(|s| s.len()).chain(targets.iter().map(|t| t.len()));
        let problem = if (sources.len(), targets.len()) != (self.sources.len(), self.targets.len())
        {
            format!(
                "the plan takes {} sources and {} targets, not {} and {}",
                self.sources.len(),
                self.targets.len(),
                sources.len(),
                targets.len()
            )
        } else if lengths.any(|other| other != length) {
            "all sources and targets must have the same length".to_owned()
        } else if !self.is_bytewise()
            && !length.is_multiple_of(plane_bytes.saturating_mul(self.planes))
        {
            format!(
                "{length} bytes are not whole rows of {} planes of {plane_bytes} bytes",
                self.planes
            )
        } else {
            return Ok(length);
        };
        Err(Error::Shards(problem))
    }

    /// Runs all steps on one row before the next, so that later steps find their inputs cached.
    fn run_rows(
        &self,
        plane_bytes: usize,
        length: usize,
        sources: &[&[u8]],
        targets: &mut [&mut [u8]],
    ) {
        let row_bytes = plane_bytes * self.planes;
        let mut scratch = vec![0; self.scratch_slots * row_bytes];
        let first_written = sources.len() * self.planes;
        for start in (0..length).step_by(row_bytes) {
            let row = start..start + row_bytes;
            let mut unwritten: Vec<&mut [u8]> = (targets.iter_mut())
                .flat_map(|target| target[row.clone()].chunks_mut(plane_bytes))
                .chain(scratch.chunks_mut(plane_bytes))
                .collect();
            let mut readable: Vec<&[u8]> = Vec::with_capacity(first_written + unwritten.len());
            readable.extend(sources.iter().flat_map(|s| s[row.clone()].chunks(plane_bytes)));
            readable.resize(first_written + unwritten.len(), &[]);
            for step in &self.steps {
                let inputs: SmallVec<[&[u8]; 32]> =
                    step.inputs.iter().map(|&plane| readable[plane]).collect();
                let mut outputs: SmallVec<[&mut [u8]; 16]> = (step.outputs.iter())
                    .map(|&plane| std::mem::take(&mut unwritten[plane - first_written]))
                    .collect();
                self.kernel.multiply(&step.matrix, &inputs, &mut outputs);
                for (&plane, output) in step.outputs.iter().zip(outputs) {
                    readable[plane] = output;
                }
            }
        }
    }
}
