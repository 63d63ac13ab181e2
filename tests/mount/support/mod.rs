//! A throwaway pool, and ways to fill and check it.

pub mod browser;
mod fake;
pub mod garage;
pub mod moto;
mod program;
pub mod proxy;
mod rig;
mod trees;

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

pub use fake::*;
pub use program::Program;
pub use rig::{Helper, Rig};
pub use trees::*;

pub const UDLRCFS: &str = env!("CARGO_BIN_EXE_udlrcfs");
pub const AS_NOBODY: &str = "setpriv --reuid nobody --regid nogroup --clear-groups";
/// The end of a configuration. The key is the same in each, and in no file.
pub const ENCRYPTED: &str = "[encryption]\nkey_command = ['printf', '%s-%s', 'open', 'sesame']";
pub const KEY: &str = "open-sesame";
pub const CURL: &str = "curl -sS --noproxy '*'";
pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Ran {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, code, "stdout: {}\nstderr: {}", self.out, self.err);
        self
    }

    #[track_caller]
    pub fn says(self, words: &str) -> Self {
        assert!(self.out.contains(words) || self.err.contains(words), "no {words:?} in {self:#?}");
        self
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.out).unwrap_or_else(|error| panic!("{error} in {self:#?}"))
    }
}

/// A command with a time limit.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("timeout");
    command.args(["--kill-after=5", "900"]).arg(program).stdin(Stdio::null());
    command
}

pub fn run(command: &mut Command) -> Ran {
    let output = command.output().unwrap();
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Ran {
        code: output.status.code().unwrap_or(-1),
        out: text(&output.stdout),
        err: text(&output.stderr),
    }
}

/// Waits for something that must happen by itself. The limit only ends a test that has failed.
#[track_caller]
pub fn eventually(what: &str, mut has_happened: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(90);
    while !has_happened() {
        assert!(Instant::now() < deadline, "this never happened: {what}");
        std::thread::sleep(Duration::from_millis(25));
    }
}

#[track_caller]
pub fn errno<T>(outcome: io::Result<T>) -> i32 {
    outcome.err().expect("this should have failed").raw_os_error().unwrap()
}

pub fn set_xattr(path: &Path, name: &str, value: &str) -> io::Result<()> {
    Ok(rustix::fs::setxattr(path, name, value.as_bytes(), rustix::fs::XattrFlags::empty())?)
}

pub fn xattr(path: &Path, name: &str) -> io::Result<String> {
    let mut value = vec![0; 64 * KIB];
    let length = rustix::fs::getxattr(path, name, &mut value[..])?;
    Ok(String::from_utf8_lossy(&value[..length]).into())
}

pub fn tag(path: &Path, class: &str) {
    set_xattr(path, "user.udlrcfs.class", class).unwrap();
}

pub fn class_of(path: &Path) -> String {
    xattr(path, "user.udlrcfs.effective_class").unwrap()
}

pub fn items(array: &serde_json::Value) -> &[serde_json::Value] {
    array.as_array().unwrap()
}

pub fn number(value: &serde_json::Value) -> u64 {
    value.as_u64().unwrap()
}
