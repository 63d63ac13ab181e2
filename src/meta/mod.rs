//! The tree of files, held in memory, and its durable form: a journal and checkpoints on every
//! backend.

mod buffer;
mod census;
mod checkpoint;
mod entries;
mod estimate;
mod extents;
mod frame;
mod image;
mod inode;
mod journal;
mod log;
mod parents;
mod record;
mod recover;
mod stripes;
mod tail;
#[cfg(test)]
mod tests;
mod tree;

pub use buffer::Piece;
pub use census::Census;
pub use checkpoint::delete_leftovers;
pub use entries::Entries;
pub use extents::{Extent, Place};
pub use image::Image;
pub use inode::{Attributes, Body, Inode, Kind, MAX_FILE_BYTES, Name, Timestamp};
pub use journal::{Journal, Promise};
pub use log::holds_checkpoint;
pub use record::{Record, ScrubMark};
pub use recover::{Recovered, Recovery, check_owned, recover};
pub use stripes::{Stripes, Use};
pub use tail::{check_tree, history_on, last_commit_on};
pub use tree::Tree;
