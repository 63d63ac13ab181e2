//! The options of `mount -o`.

use std::path::Path;

use fuser::{MountOption, SessionACL};
use rustix::mount::MountFlags;

use crate::error::{Error, Result};
use crate::mounts::Mount;

/// Each flag with the word that sets it, and the one that clears it.
const FLAGS: [(MountFlags, &str, &str); 7] = [
    (MountFlags::RDONLY, "ro", "rw"),
    (MountFlags::NODEV, "nodev", "dev"),
    (MountFlags::NOSUID, "nosuid", "suid"),
    (MountFlags::NOEXEC, "noexec", "exec"),
    (MountFlags::SYNCHRONOUS, "sync", "async"),
    (MountFlags::DIRSYNC, "dirsync", "nodirsync"),
    (MountFlags::NOSYMFOLLOW, "nosymfollow", "symfollow"),
];
/// These hold anyway, speak to mount(8) and systemd, or come back from the mount table.
const NEEDLESS: &str = "defaults default_permissions noatime nodiratime norelatime nostrictatime \
    nolazytime noiversion nomand nonempty silent loud seclabel auto noauto nofail _netdev user users \
    nouser nousers owner noowner group nogroup";
const NEEDLESS_PREFIXES: &str = "x- X- comment= user= helper= uhelper= user_id= group_id= blksize=";
const CONTEXT_PREFIXES: &str = "context= fscontext= defcontext= rootcontext=";

#[derive(Clone, Debug)]
pub struct Options {
    pub is_remount: bool,
    pub is_degraded: bool,
    /// One for each option that has no effect.
    pub warnings: Vec<String>,
    pub(super) acl: SessionACL,
    pub(super) flags: MountFlags,
    contexts: Vec<String>,
}

impl Options {
    /// Of two options that contradict each other, the later wins.
    pub fn parse(lists: &[String]) -> Result<Self> {
        let mut options = Self {
            is_remount: false,
            is_degraded: false,
            warnings: Vec::new(),
            acl: SessionACL::Owner,
            flags: MountFlags::NODEV | MountFlags::NOSUID | MountFlags::NOATIME,
            contexts: Vec::new(),
        };
        Self::words(lists).iter().try_for_each(|word| options.take(word))?;
        Ok(options)
    }

    /// A comma in quotes, as an SELinux context may have, separates nothing.
    pub fn words(lists: &[String]) -> Vec<String> {
        let mut is_quoted = false;
        let separates = |character| {
            is_quoted ^= character == '"';
            character == ',' && !is_quoted
        };
        let all = lists.join(",");
        all.split(separates).map(str::trim).filter(|it| !it.is_empty()).map(Into::into).collect()
    }

    /// Those that a mount has now.
    pub fn words_of(mount: &Mount) -> Vec<String> {
        let flags = FLAGS.map(|(_, on, off)| if mount.option(on).is_some() { on } else { off });
        flags
            .into_iter()
            .chain(mount.option("allow_other").map(|_| "allow_other"))
            .map(Into::into)
            .collect()
    }

    fn take(&mut self, word: &str) -> Result<()> {
        let has_prefix = |prefixes: &str| prefixes.split(' ').any(|it| word.starts_with(it));
        if let Some(reason) = why_no_effect(word, has_prefix(CONTEXT_PREFIXES)) {
            self.warnings.push(format!("the option {word} has no effect: {reason}"));
        } else if let Some((flag, on, _)) = FLAGS.iter().find(|it| [it.1, it.2].contains(&word)) {
            self.flags.set(*flag, word == *on);
        } else {
            match word {
                "remount" => self.is_remount = true,
                "degraded" => self.is_degraded = true,
                "allow_other" => self.acl = SessionACL::All,
                "allow_root" => self.acl = SessionACL::RootAndOwner,
                _ if has_prefix(CONTEXT_PREFIXES) => self.contexts.push(word.into()),
                _ if has_prefix(NEEDLESS_PREFIXES) || NEEDLESS.split(' ').any(|it| it == word) => {}
                _ => {
                    return Err(Error::Config(format!(
                        "unknown mount option {word:?}; the options are allow_other, allow_root, \
                         degraded, and those that mount(8) lists for every filesystem"
                    )));
                }
            }
        }
        Ok(())
    }

    pub fn is_read_only(&self) -> bool {
        self.flags.contains(MountFlags::RDONLY)
    }

    /// The kernel keeps this flag in a remount. Returns whether that is against these options.
    pub fn keep_dirsync_of(&mut self, old: &Self) -> bool {
        let differs = (self.flags ^ old.flags).contains(MountFlags::DIRSYNC);
        self.flags.set(MountFlags::DIRSYNC, old.flags.contains(MountFlags::DIRSYNC));
        differs
    }

    pub fn admits_others(&self) -> bool {
        self.acl != SessionACL::Owner
    }

    /// Whether every change must be durable before it is acknowledged. The kernel sees to that
    /// for writes, but not for names.
    pub fn syncs_directories(&self) -> bool {
        self.flags.intersects(MountFlags::SYNCHRONOUS | MountFlags::DIRSYNC)
    }

    /// Those that are no flags, as mount(2) takes them.
    pub(super) fn for_kernel(&self) -> String {
        let others = self.admits_others().then_some("allow_other");
        let words = others.into_iter().chain(self.contexts.iter().map(String::as_str));
        Vec::from_iter(words.chain(["default_permissions"])).join(",")
    }

    pub(super) fn for_fuser(&self) -> impl Iterator<Item = MountOption> {
        use MountOption::*;
        let flags = [
            (MountFlags::RDONLY, RO, Some(RW)),
            (MountFlags::NODEV, NoDev, Some(Dev)),
            (MountFlags::NOSUID, NoSuid, Some(Suid)),
            (MountFlags::NOEXEC, NoExec, None),
            (MountFlags::SYNCHRONOUS, Sync, None),
            (MountFlags::DIRSYNC, DirSync, None),
            (MountFlags::NOATIME, NoAtime, None),
        ];
        let chosen = |(flag, on, off)| if self.flags.contains(flag) { Some(on) } else { off };
        // fuser takes no comma within an option, and puts one between each two.
        let contexts = self.contexts.iter().flat_map(|it| it.split(','));
        flags.into_iter().filter_map(chosen).chain(contexts.map(|it| CUSTOM(it.into())))
    }
}

fn why_no_effect(word: &str, is_context: bool) -> Option<&'static str> {
    Some(match word {
        "atime" | "diratime" | "relatime" | "strictatime" => "reading never changes access times",
        "lazytime" => "times are saved with the next commit, like all else",
        "iversion" => "FUSE keeps no count of a file's changes",
        "mand" => "all locks are advisory",
        "dev" | "suid" | "nosymfollow" if !rustix::process::geteuid().is_root() => {
            "only root may ask for it"
        }
        _ if is_context && !Path::new("/sys/fs/selinux/enforce").exists() => "SELinux is off",
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_context_keeps_its_commas_however_the_list_was_split() {
        let context = r#"context="u:r:t:s0:c1,c2""#;
        let list = format!("ro,,{context}, noexec");
        for lists in [vec![list.clone()], list.split(',').map(String::from).collect()] {
            assert_eq!(Options::words(&lists), ["ro", context, "noexec"]);
        }
        let options = Options { contexts: vec![context.into()], ..Options::parse(&[]).unwrap() };
        let custom = |it| if let MountOption::CUSTOM(text) = it { Some(text) } else { None };
        assert_eq!(Vec::from_iter(options.for_fuser().filter_map(custom)).join(","), context);
    }
}
