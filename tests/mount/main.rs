//! The product as its users meet it: the command, real mounts, and real directories.
//!
//! These tests need FUSE and root, and fail without them.

mod administration;
mod backends;
mod buckets;
mod cache;
mod classes;
mod commands;
mod compression;
mod configuration;
mod containers;
mod encryption;
mod files;
mod frozen;
mod fstab;
mod full;
mod handles;
mod heat;
mod keys;
mod large;
mod lifecycle;
mod like_ext4;
mod losses;
mod manual;
mod mappings;
mod media;
mod membership;
mod monitoring;
mod network;
mod page;
mod pairs;
mod posix;
mod preallocation;
mod programs;
mod resilience;
mod servers;
mod snapshots;
mod space;
mod spares;
mod stores;
mod strangers;
mod streams;
mod stress;
mod support;
mod syncs;
mod timeouts;
