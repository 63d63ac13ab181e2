//! `code --verify`: shows the distance on real bytes.

use serde::Serialize;

use super::output::{Bar, counted};
use crate::code::{self, Code, Kernel, Parameters};
use crate::error::{Error, Result, ensure_config};
use crate::layout::survival::binomial;
use crate::upkeep::Progress;

/// Long enough for the vector loops and their remainders.
const PLANE_BYTES: usize = 72;
/// Planning grows with the cube of the stripe and the square of its field's degree.
const MAX_PRECODED: usize = 51;
const MAX_LENGTH: usize = 255;

#[derive(Serialize)]
pub struct Verified {
    kernel: &'static str,
    /// The shards lost in each pattern: `d - 1`.
    erasures: usize,
    decoded: u64,
    /// How many such patterns there are.
    patterns: f64,
    is_exhaustive: bool,
    /// `d` shards whose loss the decoder refuses, and the rank that they leave.
    fatal: Vec<usize>,
    fatal_rank: usize,
}

pub fn verify(parameters: &Parameters, samples: Option<u64>) -> Result<Verified> {
    let (precoded, n) = (parameters.dimension_bound(), parameters.n());
    ensure_config!(
        precoded <= MAX_PRECODED && n <= MAX_LENGTH,
        "--verify takes at most {MAX_PRECODED} precoded symbols (the sum of k_j) and {MAX_LENGTH} \
         in all, not {precoded} and {n}; choose a smaller code"
    );
    let code = parameters.construction().map_err(|error| Error::Config(error.to_string()))?;
    let mut random = fastrand::Rng::with_seed(0);
    let mut shards = vec![vec![0; code.planes() * PLANE_BYTES]; n];
    let (data, parities) = shards.split_at_mut(code.k());
    data.iter_mut().for_each(|shard| random.fill(shard));
    code.encoder().run(PLANE_BYTES, data, parities)?;

    let fatal = code.fatal_erasures();
    let (erasures, patterns) = (fatal.len() - 1, binomial(n, fatal.len() - 1));
    let most = samples.unwrap_or(if code.planes() <= 17 && n <= 40 { 50_000 } else { 1000 });
    let is_exhaustive = patterns <= most as f64;
    let total = if is_exhaustive { patterns as u64 } else { most };
    let (mut bar, mut lost) = (Bar::default(), (0..erasures).collect::<Vec<_>>());
    for done in 0..total {
        if !is_exhaustive && (done as usize) < fatal.len() {
            // Random patterns are rarely close calls. These all are.
            lost = fatal.clone();
            lost.remove(done as usize);
        } else if !is_exhaustive {
            lost = random.choose_multiple(0..n, erasures);
        } else if done > 0 {
            advance(&mut lost, n);
        }
        if decode(&code, &shards, &lost) != Ok(true) {
            return Err(Error::Failed(format!(
                "the loss of shards {lost:?} did not decode; this is a bug"
            )));
        }
        bar.show(Progress { task: "patterns".into(), done, total, is_bytes: false });
    }
    let Err(code::Error::Undecodable { rank: fatal_rank, .. }) = decode(&code, &shards, &fatal)
    else {
        return Err(Error::Failed(format!(
            "the loss of shards {fatal:?} was not refused; this is a bug"
        )));
    };
    let kernel = Kernel::chosen().name();
    Ok(Verified { kernel, erasures, decoded: total, patterns, is_exhaustive, fatal, fatal_rank })
}

/// Steps to the next subset of `0..n` of the same size, in lexicographic order.
fn advance(subset: &mut [usize], n: usize) {
    if let Some(index) = (0..subset.len()).rfind(|&at| subset[at] < n - (subset.len() - at)) {
        (subset[index] + 1..).zip(&mut subset[index..]).for_each(|(next, slot)| *slot = next);
    }
}

/// Whether the lost shards come back as they were.
fn decode(code: &Code, shards: &[Vec<u8>], lost: &[usize]) -> Result<bool, code::Error> {
    let available: Vec<usize> = (0..code.n()).filter(|shard| !lost.contains(shard)).collect();
    let plan = code.plan(&available, lost)?;
    let sources: Vec<_> = plan.sources().iter().map(|&shard| &shards[shard]).collect();
    let mut rebuilt = vec![vec![0; shards[0].len()]; lost.len()];
    plan.run(PLANE_BYTES, &sources, &mut rebuilt)?;
    Ok(lost.iter().zip(&rebuilt).all(|(&shard, bytes)| *bytes == shards[shard]))
}

impl Verified {
    pub fn describe(&self) -> [String; 2] {
        let (decoded, lost) = (counted(self.decoded, "pattern"), counted(self.erasures, "erasure"));
        let scope = match self.is_exhaustive {
            true => format!("all {decoded} of {lost}"),
            false => {
                format!("a seeded sample of {decoded} of {lost}, out of {:.3e},", self.patterns)
            }
        };
        [
            format!("Decoded {scope} on real bytes, with the {} kernel.", self.kernel),
            format!(
                "Losing shards {:?} leaves rank {}, and does not decode.",
                self.fatal, self.fatal_rank
            ),
        ]
    }
}
