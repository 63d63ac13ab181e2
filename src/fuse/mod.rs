//! Translates between the kernel and a pool. No logic of its own.

mod busy_poll;
mod connection;
mod convert;
mod filesystem;
mod handles;
mod options;
mod privileges;
mod session;
mod stale;
mod waiting;

pub use connection::Connection;
pub use options::Options;
pub use session::{Mounted, busy, check_device, remount, unmount, unmount_lazily, write_back};
