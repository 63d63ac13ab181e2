//! udlrcfs
pub mod code;
