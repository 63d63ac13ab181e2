//! The shape of stripes: classes, widths, groupings and geometry. No I/O.

mod class;
pub mod domains;
mod footprint;
mod grouping;
mod policy;
mod stripe;
pub mod survival;
mod transform;

pub use class::{AUTO, COLD, Class, ClassName, Classes, HOT, WARM};
pub use footprint::Footprint;
pub use policy::{ClassSettings, Layout, LayoutSettings, MAX_BACKENDS, Shape};
pub use stripe::{BLOCK_BYTES, Geometry, LocalGroup, Role, Shard, ShardId, Stripe};
pub use transform::{PIECE_BYTES, PieceTable, Transform, UNIT_BYTES};
