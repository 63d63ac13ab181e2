//! Translates between the kernel and a pool, and keeps the kernel's cache in step with it.

mod block_mount;
mod busy_poll;
mod connection;
mod convert;
mod filesystem;
mod flusher;
mod handles;
mod isolated;
mod kernel;
mod loop_device;
mod notifier;
mod options;
mod pages;
mod privileges;
mod session;
mod sync_trap;
mod unmount;
mod waiting;
mod write_back;

pub use connection::Connection;
pub use options::Options;
pub use session::{Attached, Mounted, check_device};
pub use unmount::{busy, cut_off, remount, unmount, unmount_lazily};
