//! Adding, removing and replacing backends. Each can be interrupted, and resumes when run again.
//!
//! The configuration lists a backend before it joins and until it has left, so that no crash
//! leaves a member without an entry.

use std::sync::Arc;

use parking_lot::MutexGuard;

use super::naming::means;
use super::{Upkeep, Watcher};
use crate::config::{BackendConfig, Config, Edit, Heal};
use crate::error::{Error, Result, ensure_config};
use crate::layout::{Layout, MAX_BACKENDS};
use crate::members::{Event, Member};
use crate::shell::quoted;

impl Upkeep {
    pub fn add_backend(&self, name: &str, watcher: Watcher<'_>) -> Result<()> {
        let _alone = self.administer(watcher)?;
        self.join(name, watcher)?;
        self.pool.adopt_layout()?;
        self.rebalance(watcher)
    }

    pub fn remove_backend(&self, name: &str, watcher: Watcher<'_>) -> Result<()> {
        let _alone = self.administer(watcher)?;
        match self.member_meant(name, |id| format!("remove {} {id}", self.spelling()))? {
            Some(member) => self.check_leaving(&member).and_then(|()| self.leave(&member, watcher)),
            // An entry that is no member's has only to be unlisted.
            None if self.unlist(|entry| entry.location == name)? => Ok(()),
            None => Err(unknown(name)),
        }
    }

    pub fn replace_backend(&self, old: &str, new: &str, watcher: Watcher<'_>) -> Result<()> {
        let _alone = self.administer(watcher)?;
        let pool = &*self.pool;
        let (spelling, shown_new) = (self.spelling(), quoted(new));
        let Some(member) =
            self.member_meant(old, |id| format!("replace {spelling} {id} {shown_new}"))?
        else {
            // An earlier run may have done all but this.
            let is_done =
                self.member_at(new).is_some() && self.unlist(|entry| entry.location == old)?;
            return if is_done { Ok(()) } else { Err(unknown(old)) };
        };
        if self.member_at(new).is_some_and(|same| same.id == member.id) {
            ensure_config!(
                !member.is_attached(),
                "{old} is online; give another place to replace it with"
            );
            pool.members.reseat(&member)?;
            return self.settle(Heal::Auto, watcher);
        }
        let was_member = self.member_at(new).is_some();
        ensure_config!(
            was_member || pool.members.all().len() < MAX_BACKENDS,
            "a pool takes at most {MAX_BACKENDS} backends, so the old one must go first. Run\n  \
             udlrcfs backend remove {spelling} {}\n  udlrcfs backend add {spelling} {shown_new}",
            pool.members.id_text(member.id)
        );
        let joined = self.join(new, watcher)?;
        // Shard for shard, it needs no room on the others, however many of those are gone.
        let check = if pool.can_stand_in(joined.id, member.id) {
            pool.check_quorum_without(&member)
        } else {
            self.check_leaving(&member)
        };
        if let Err(refusal) = check {
            // Nothing has been moved, so the pool can be left as it was.
            return if was_member {
                Err(refusal)
            } else {
                self.leave(&joined, watcher).and(Err(refusal))
            };
        }
        self.leave(&member, watcher)
    }

    /// Lets one change run at a time, on a pool that has taken stock of its backends.
    pub(super) fn administer(&self, watcher: Watcher<'_>) -> Result<MutexGuard<'_, ()>> {
        let alone = self.administration.try_lock().ok_or_else(busy)?;
        self.await_backends(Heal::Off, watcher)?;
        self.pool.members.check_none_overlooked()?;
        match self.pool.await_quorum() {
            // A new backend may be what brings the quorum back.
            Err(Error::NoSpace) => {}
            outcome => outcome?,
        }
        self.finish_verifying(watcher)?;
        self.look_around();
        Ok(alone)
    }

    /// Makes the named place a member, unless it is one.
    fn join(&self, name: &str, watcher: Watcher<'_>) -> Result<Arc<Member>> {
        let current = Config::load(&self.pool.config.file)?;
        let namesakes = current.backends.iter().map(|backend| &backend.location);
        let namesakes: Vec<_> =
            namesakes.filter(|it| it.starts_with(&format!("{name} at "))).collect();
        ensure_config!(
            namesakes.is_empty() || !name.contains("://"),
            "{name} is on several servers; give one of {namesakes:?}"
        );
        let member = match self.member_at(name) {
            Some(member) if !member.state().trust().is_newcomer() => return Ok(member),
            // An earlier run has failed before a quorum had recorded it.
            Some(member) => self.pool.rewrite_metadata().map(|()| member)?,
            None => self.enlist(name, &current)?,
        };
        if !member.state().trust().is_newcomer() {
            return Ok(member);
        }
        let answer = member.why_unwritten().map(|it| format!(" ({it})")).unwrap_or_default();
        self.leave(&member, watcher)?;
        Err(Error::Failed(format!(
            "{name} could not take the pool's metadata{answer}, and has not joined; check that its disk works \
             and has room, or give another"
        )))
    }

    fn enlist(&self, name: &str, current: &Config) -> Result<Arc<Member>> {
        let pool = &*self.pool;
        let is_named = |backend: &&BackendConfig| means(name, &backend.location);
        let edit = match current.backends.iter().find(is_named) {
            Some(_) => None,
            // It would count as a domain of its own, and `status` would promise too much.
            None if current.backends.iter().any(|backend| backend.domain.is_some()) => {
                return Err(Error::Config(format!(
                    "this pool's backends have domains; list {name} in {} with its `domain`, and \
                     run this again",
                    current.file.display()
                )));
            }
            None => Some(Edit::adding(&current.file, name)?),
        };
        let config = edit.as_ref().map_or(current, |edit| &edit.config);
        let entry = config.backends.iter().find(is_named).ok_or_else(|| unknown(name))?;
        if let Some(mount_point) = self.mount_point.get() {
            config.check_mount_point(mount_point)?;
        }
        let site = pool.site(entry)?;
        pool.members.check_vacant(&site)?;
        edit.as_ref().map_or(Ok(()), Edit::save)?;
        pool.enlist(site)
    }

    fn check_leaving(&self, member: &Member) -> Result<()> {
        let (pool, location) = (&*self.pool, member.location());
        let refused = |why: String| Error::Config(format!("cannot remove {location}: {why}"));
        let layout = Layout::new(pool.members.all().len() - 1, &pool.config.layout_settings);
        let layout = layout.map_err(|error| refused(error.to_string()))?;
        let (needed, room) = pool.fit_without(member.id, &layout);
        if needed > room {
            let [needed, room] =
                [needed, room].map(|bytes| bytesize::ByteSize(bytes).display().iec());
            return Err(refused(format!(
                "the data would not fit. It needs {needed}, and the other backends hold {room}; \
                 delete files, or add a backend first"
            )));
        }
        pool.check_quorum_without(member)
    }

    fn leave(&self, member: &Arc<Member>, watcher: Watcher<'_>) -> Result<()> {
        let pool = &*self.pool;
        let apply = |event| {
            member.apply(event);
            pool.adopt_layout()
        };
        apply(Event::BeganLeaving)?;
        let left = self.evacuate(member.id, watcher).and_then(|()| {
            let _no_work = self.work()?;
            pool.dismiss(member)
        });
        left.and(apply(Event::StoppedLeaving))?;
        let identity = member.site.as_ref().map(|site| &site.identity);
        self.unlist(|entry| Some(&entry.identity()) == identity).map(drop)
    }

    /// Removes an entry that is no member's. False if the configuration has no such entry.
    fn unlist(&self, is_meant: impl Fn(&BackendConfig) -> bool) -> Result<bool> {
        let (members, file) = (&self.pool.members, &self.pool.config.file);
        // A bucket's location can change as namesakes on other servers come and go.
        let is_in_use = |entry: &BackendConfig| {
            members.all().iter().flat_map(|it| &it.site).any(|it| it.identity == entry.identity())
        };
        let entries = Config::load(file)?.backends;
        let Some(index) = entries.iter().position(|entry| is_meant(entry) && !is_in_use(entry))
        else {
            return Ok(false);
        };
        self.pool.site(&entries[index]).map_or(Ok(()), |site| members.check_droppable(&site))?;
        self.pool.save_roster()?;
        Edit::removing(file, index)?.save()?;
        members.forget_outsider(&entries[index].identity());
        Ok(true)
    }
}

pub(super) fn busy() -> Error {
    Error::Failed("another command is moving this pool's data; wait for it to end".into())
}

fn unknown(name: &str) -> Error {
    Error::Config(format!("{name} is not a backend of this pool; `udlrcfs status` lists them"))
}
