//! The options of `mount -o`.

use fuser::{MountOption, SessionACL};

use crate::error::{Error, Result};

const KNOWN: &str = "ro, rw, allow_other, allow_root, degraded, dev, nodev, suid, nosuid, exec, \
                     noexec, sync, async, dirsync, noatime, default_permissions";

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub is_read_only: bool,
    pub is_degraded: bool,
    pub(super) acl: SessionACL,
    pub(super) flags: Vec<MountOption>,
}

impl Options {
    /// Of two options that contradict each other, the later wins.
    pub fn parse(words: &[String]) -> Result<Self> {
        use MountOption::*;
        let mut options = Self::default();
        for word in words.iter().map(|word| word.trim()) {
            match word {
                "ro" | "rw" => options.is_read_only = word == "ro",
                "degraded" => options.is_degraded = true,
                "allow_other" => options.acl = SessionACL::All,
                "allow_root" => options.acl = SessionACL::RootAndOwner,
                "dev" | "nodev" => options.choose(word == "dev", Dev, NoDev),
                "suid" | "nosuid" => options.choose(word == "suid", Suid, NoSuid),
                "exec" | "noexec" => options.choose(word == "exec", Exec, NoExec),
                "sync" | "async" => options.choose(word == "sync", Sync, Async),
                "dirsync" => options.choose(true, DirSync, DirSync),
                // Permissions are always checked, and reading never changes the access time.
                "" | "default_permissions" | "noatime" | "nodiratime" | "relatime" | "lazytime" => {
                }
                // These speak to mount(8) and systemd.
                "defaults" | "auto" | "noauto" | "nofail" | "_netdev" | "user" | "users"
                | "nouser" => {}
                _ if ["x-", "X-", "comment=", "user="]
                    .iter()
                    .any(|start| word.starts_with(start)) => {}
                _ => {
                    return Err(Error::Config(format!(
                        "unknown mount option {word:?}; the options are {KNOWN}"
                    )));
                }
            }
        }
        Ok(options)
    }

    fn choose(&mut self, is_on: bool, on: MountOption, off: MountOption) {
        self.flags.retain(|flag| *flag != on && *flag != off);
        self.flags.push(if is_on { on } else { off });
    }

    /// Whether every change must be durable before it is acknowledged. The kernel sees to that
    /// for writes, but not for names.
    pub(super) fn syncs_directories(&self) -> bool {
        self.flags.iter().any(|flag| matches!(flag, MountOption::Sync | MountOption::DirSync))
    }
}
