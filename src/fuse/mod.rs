//! Translates between the kernel and a pool. No logic of its own.

mod convert;
mod filesystem;
mod handles;
mod options;
mod session;

pub use options::Options;
pub use session::{Mounted, check_device, unmount, write_back};
