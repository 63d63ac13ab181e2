//! Adding, removing and replacing backends. Each can be interrupted, and resumes when run again.
//!
//! The configuration lists a backend before it joins and until it has left, so that no crash
//! leaves a member without an entry.

use std::sync::Arc;

use parking_lot::MutexGuard;

use super::naming::means;
use super::{Progress, Upkeep, Watcher, report};
use crate::backend::Claim;
use crate::config::{BackendConfig, Config, Edit, Heal};
use crate::error::{Error, Result, ensure_config};
use crate::layout::{Layout, MAX_BACKENDS};
use crate::members::{Event, Member, Site};
use crate::shell::quoted;

type Alone<'a> = [MutexGuard<'a, ()>; 2];

impl Upkeep {
    pub fn add_backend(&self, name: &str, watcher: Watcher<'_>) -> Result<()> {
        let _alone = self.administer(watcher)?;
        let current = Config::load(&self.pool.config.file)?;
        let spare = current.backends.iter().find(|it| it.is_spare && means(name, &it.location));
        if let Some(entry) = spare.filter(|_| self.member_at(name).is_none()) {
            return self.pool.members.stand_by(&self.site_of(entry, &current)?, Claim::Create);
        }
        self.join(name)?;
        self.pool.adopt_layout()?;
        self.rebalance(watcher)
    }

    pub fn remove_backend(&self, name: &str, watcher: Watcher<'_>) -> Result<()> {
        let _alone = self.administer(watcher)?;
        match self.member_meant(name, |id| format!("remove {} {id}", self.spelling()))? {
            Some(member) => {
                self.check_leaving(&member)?;
                self.leave(&member, 0, watcher)?;
                self.retire(&member, self.heir().as_deref())
            }
            // An entry that is no member's has only to be unlisted.
            None if self.unlist_leftover(name)? => Ok(()),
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
            let is_done = self.member_at(new).is_some() && self.unlist_leftover(old)?;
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
        let joined = self.join(new)?;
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
                self.undo_join(&joined).and(Err(refusal))
            };
        }
        self.leave(&member, 0, watcher)?;
        self.retire(&member, Some(&joined))
    }

    /// Lets one change run at a time, on a pool that has taken stock of its backends.
    pub(super) fn administer(&self, watcher: Watcher<'_>) -> Result<Alone<'_>> {
        let alone = self.exclude_others()?;
        self.take_stock(watcher).map(|()| alone)
    }

    /// Fails if another command has this. A replacement that nobody has asked for gives way.
    pub(super) fn exclude_others(&self) -> Result<Alone<'_>> {
        Ok([self.administration.try_lock().ok_or_else(busy)?, self.migration.lock()])
    }

    pub(super) fn take_stock(&self, watcher: Watcher<'_>) -> Result<()> {
        // A member that seems gone may be where one of them was.
        self.pool.members.probe_spares();
        self.await_backends(Heal::Off, watcher)?;
        self.pool.members.check_none_overlooked()?;
        match self.pool.await_quorum() {
            // A new backend may be what brings the quorum back.
            Err(Error::NoSpace) => {}
            outcome => outcome?,
        }
        self.finish_verifying(watcher)?;
        self.look_around();
        Ok(())
    }

    /// Makes the named place a member, unless it is one.
    fn join(&self, name: &str) -> Result<Arc<Member>> {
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
        self.confirm_join(member)
    }

    pub(super) fn confirm_join(&self, member: Arc<Member>) -> Result<Arc<Member>> {
        if !member.state().trust().is_newcomer() {
            return Ok(member);
        }
        let name = member.location();
        let answer = member.why_unwritten().map(|it| format!(" ({it})")).unwrap_or_default();
        self.undo_join(&member)?;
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
        let site = self.site_of(entry, config)?;
        pool.members.check_vacant(&site)?;
        edit.as_ref().map_or(Ok(()), Edit::save)?;
        pool.enlist(site, Claim::Create)
    }

    fn site_of(&self, entry: &BackendConfig, config: &Config) -> Result<Arc<Site>> {
        self.mount_point.get().map_or(Ok(()), |point| config.check_mount_point(point))?;
        self.pool.site(entry)
    }

    /// It holds next to nothing, and must not be left half a member.
    fn undo_join(&self, member: &Arc<Member>) -> Result<()> {
        self.leave(member, 0, &mut |_| true).and_then(|()| self.retire(member, None))
    }

    pub(super) fn check_leaving(&self, member: &Member) -> Result<()> {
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

    pub(super) fn leave(
        &self,
        member: &Arc<Member>,
        least_width: usize,
        watcher: Watcher<'_>,
    ) -> Result<()> {
        let pool = &*self.pool;
        let apply = |event| {
            member.apply(event);
            pool.adopt_layout()
        };
        apply(Event::BeganLeaving)?;
        let left = self.evacuate(member.id, least_width, watcher).and_then(|()| {
            report(watcher, Progress::default())?;
            let _no_work = self.work()?;
            // One may have turned up meanwhile.
            pool.members.check_none_overlooked()?;
            pool.dismiss(member)
        });
        // Before the layout is chosen, or a spare would seem to stand in for nobody.
        pool.members.list_if_former(member);
        left.and(apply(Event::StoppedLeaving))
    }
}

fn busy() -> Error {
    Error::Failed("another command is moving this pool's data; wait for it to end".into())
}

fn unknown(name: &str) -> Error {
    Error::Config(format!("{name} is not a backend of this pool; `udlrcfs status` lists them"))
}
