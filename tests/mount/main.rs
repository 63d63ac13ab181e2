//! The product as its users meet it: the command, real mounts, and real directories.
//!
//! These tests need FUSE and root, and fail without them.

mod classes;
mod commands;
mod configuration;
mod files;
mod lifecycle;
mod losses;
mod space;
mod support;
