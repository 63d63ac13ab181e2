//! Translates between the kernel and a pool. No logic of its own.

mod busy_poll;
mod convert;
mod filesystem;
mod handles;
mod options;
mod session;
mod waiting;

pub use options::Options;
pub use session::{Mounted, check_device, unmount, write_back};
