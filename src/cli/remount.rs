//! `-o remount`: changes the options of a mount, in the kernel and in the daemon.

use std::path::Path;

use super::output::warn;
use super::{Exit, target, umount};
use crate::control::{Advice, Daemon, Request, Status};
use crate::error::{Result, ensure_config};
use crate::fuse::{self, Options};
use crate::mounts::Mount;

type Step<'a> = &'a dyn Fn(&Options) -> Result<()>;

/// Options that are not in `words` go back to their defaults, as mount(8) expects of its helper.
pub fn replace_options(mount: &Mount, words: &[String]) -> Result<Exit> {
    ensure_config!(
        rustix::process::geteuid().is_root(),
        "only root may remount; unmount the pool, and mount it with the new options"
    );
    let (old, mut new) = (Options::parse(&Options::words_of(mount))?, Options::parse(words)?);
    new.warnings.iter().for_each(|it| warn(it));
    ensure_config!(
        old.admits_others() || !new.admits_others(),
        "a remount cannot let other users in; unmount the pool, and mount it with that option"
    );
    if old.admits_others() && !new.admits_others() {
        warn("a remount cannot shut other users out; for that, unmount the pool");
    }
    ensure_config!(
        mount.option("rw").is_none() || !old.is_read_only(),
        "this is a read-only bind mount, and a remount would change the whole pool; name the \
         pool's own mount, or add `bind`"
    );
    if new.keep_dirsync_of(&old) {
        warn("a remount cannot change dirsync; for that, unmount the pool");
    }
    let daemon = Daemon::of(mount)?;
    let tell_daemon = |it: &Options| {
        let (is_read_only, syncs_directories) = (it.is_read_only(), it.syncs_directories());
        let request =
            Request::Remount { is_read_only, is_degraded: it.is_degraded, syncs_directories };
        daemon.ask(&request, &mut |_| true).map(drop)
    };
    let tell_kernel = |it: &Options| fuse::remount(&mount.point, it);
    // The kernel must never take a write that the daemon would refuse.
    let [first, second]: [Step<'_>; 2] = if new.is_read_only() {
        [&tell_kernel, &tell_daemon]
    } else {
        [&tell_daemon, &tell_kernel]
    };
    first(&new)?;
    second(&new).inspect_err(|_| drop(first(&old)))?;
    if !new.is_read_only() {
        let status: Status = target::ask(&daemon, &Request::Status)?;
        let remedy = match status.next {
            Some(Advice::Force) if !new.is_degraded => {
                "To write all the same, add the option degraded"
            }
            _ => "`udlrcfs status` says what to do",
        };
        if !status.has_quorum {
            warn(&format!(
                "too few backends are left for a quorum, so the pool stays read-only until more return. {remedy}"
            ));
        }
    }
    Ok(Exit::Done)
}

/// Options that are not in `words` stay as they are.
pub fn change_options(directory: &Path, words: &[String]) -> Result<Exit> {
    let mount = umount::mount_at(directory)?;
    replace_options(&mount, &[Options::words_of(&mount), words.to_vec()].concat())
}
