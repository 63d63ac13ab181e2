//! The erasure code: Construction 1 of Kim and Lee, "Codes with Unequal Disjoint Local Erasure
//! Correction Constraints". No I/O.
//!
//! `k` data shards are precoded by a systematic Gabidulin code, and the precoded shards are split
//! into disjoint groups. A group of `r` gets `δ - 1` local parities, and each group has its own
//! `(r, δ)`. A shard is a whole number of *rows*, and a row is [`Code::planes`] *planes* of equal
//! length: the coefficients of symbols of the extension field.
//!
//! [`Code`] and [`Plan`] encode and repair. [`Parameters`] has the paper's bounds.
//!
//! ```
//! use udlrcfs::code::Code;
//!
//! // Four data shards and one global parity, in a group of two and a group of three.
//! let code = Code::new(4, &[(2, 2), (3, 2)])?;
//! let plane_bytes = 64;
//! let shard_bytes = code.planes() * plane_bytes;
//! let mut shards: Vec<Vec<u8>> = (0..code.n()).map(|i| vec![i as u8; shard_bytes]).collect();
//! let (data, parities) = shards.split_at_mut(code.k());
//! code.encoder().run(plane_bytes, data, parities)?;
//!
//! // Shard 0 is in the small group, so two reads repair it.
//! let plan = code.plan(&[1, 2, 3, 4, 5, 6], &[0])?;
//! assert_eq!(plan.sources(), [1, 5]);
//! let mut repaired = [vec![0xff; shard_bytes]];
//! plan.run(plane_bytes, &[&shards[1], &shards[5]], &mut repaired)?;
//! assert_eq!(repaired[0], shards[0]);
//! # Ok::<(), udlrcfs::code::Error>(())
//! ```

mod bounds;
mod builder;
mod coefficients;
mod construction;
mod distance;
mod error;
mod extension;
mod gf256;
mod kernel;
mod plan;
mod planner;
mod salvage;
mod span;
#[cfg(test)]
mod tests;

pub use bounds::{Locality, Parameters};
pub use construction::{Code, Group};
pub use error::Error;
pub use kernel::Kernel;
pub use plan::Plan;
