//! The product as its users meet it: the command, real mounts, and real directories.
//!
//! These tests need FUSE and root, and fail without them.

mod administration;
mod backends;
mod buckets;
mod classes;
mod commands;
mod configuration;
mod files;
mod frozen;
mod full;
mod heat;
mod large;
mod lifecycle;
mod losses;
mod manual;
mod membership;
mod monitoring;
mod pairs;
mod posix;
mod programs;
mod resilience;
mod space;
mod streams;
mod stress;
mod support;
mod timeouts;
