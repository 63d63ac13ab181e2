//! The tree of files, held in memory, and its durable form: a journal and checkpoints on every
//! backend.

mod apply;
mod buffer;
mod census;
mod checkpoint;
mod coverage;
mod description;
mod entries;
mod estimate;
mod extent;
mod extents;
mod frame;
mod image;
mod inode;
mod journal;
mod load;
mod log;
mod preallocations;
mod record;
mod recover;
mod snapshots;
mod stripes;
mod table;
mod tail;
#[cfg(test)]
mod tests;
mod timestamp;
mod tree;
mod versions;

pub use buffer::Piece;
pub use census::Census;
pub use checkpoint::delete_leftovers;
pub use extent::{Extent, Place};
pub use image::Image;
pub use inode::{Attributes, Body, Inode, Kind, MAX_FILE_BYTES, Name};
pub use journal::{Journal, Promise};
pub use log::{Checked, check_checkpoint, holds_checkpoint};
pub use record::{Record, ScrubMark};
pub use recover::{Recovered, Recovery, check_owned, recover};
pub use snapshots::{Era, Snapshot, Snapshots};
pub use stripes::Stripes;
pub use tail::{check_tree, history_on, last_commit_on};
pub use timestamp::Timestamp;
pub use tree::{Tree, Use};
