//! Object I/O on members: timed, counted, and with each failure charged to whom it belongs.

use std::io::{self, ErrorKind, IoSlice};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;

use super::rejoin::unexamined;
use super::site::Pending;
use super::{Event, Label, Member, Members, Outage, Site};
use crate::backend::{self, Attempt, Backend, LABEL, progress};
use crate::planted::Fault;
use crate::workers;

/// Once `tolerate` backends are gone, giving up on one more would stop the pool. The likelier
/// cause is then a machine under load, so the others get this many times `io_timeout`.
const LAST_RESORT_PATIENCE: u32 = 6;

/// A hard disk reads this much in the time of one seek.
const AROUND_BYTES: u64 = 1 << 20;

/// Which bytes a read should leave in the page cache.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caching {
    Nothing,
    /// Nor any that were there, so that the read comes from the medium.
    Evict,
    Own,
    Around,
}

impl Caching {
    /// The bytes start at the returned index.
    pub fn read(
        self,
        backend: &dyn Backend,
        name: &str,
        offset: u64,
        length: usize,
    ) -> io::Result<(Vec<u8>, usize)> {
        if self == Self::Evict {
            backend.evict(name);
        }
        let answer = match self {
            Self::Own | Self::Around => (backend.read(name, offset, length)?, 0),
            Self::Nothing | Self::Evict => backend.read_once(name, offset, length)?,
        };
        if self == Self::Around {
            backend.prefetch(name, offset - offset % AROUND_BYTES, AROUND_BYTES);
        }
        Ok(answer)
    }
}

/// What may refer to the name of an object that is being written.
#[derive(Clone, Copy)]
pub enum Naming {
    /// Nothing, ever before. So a crash may leave a part of it.
    Fresh,
    /// A commit, so it must be replaced at once or not at all.
    Known,
}

/// What a failure says about the backend.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Blame {
    /// Only the object is bad, unless the backend does not answer at all.
    Object,
    /// It may still serve reads.
    Writing,
    Backend,
}

/// A call that has started. Start several, then wait for each, and they run in parallel.
#[must_use]
pub struct Call<'a, T> {
    members: &'a Members,
    member: Arc<Member>,
    pending: Pending<T>,
    blame: Blame,
}

impl<T: Send + 'static> Call<'_, T> {
    pub fn wait(self) -> io::Result<T> {
        let Self { members, member, pending, blame } = self;
        let answer = pending.wait_until(|site| site.is_overdue(members.timeouts_for(&member)));
        answer.inspect_err(|error| members.charge(&member, error, blame))
    }

    /// For callers that can do without the answer. `None` if the backend is late, but has not timed
    /// out: it may be waking.
    pub fn wait_unless_late(self) -> Option<io::Result<T>> {
        let timeouts = || self.members.timeouts_for(&self.member);
        if self.pending.answers_before(Site::is_late)
            || self.member.site.as_ref().is_some_and(|site| site.is_overdue(timeouts()))
        {
            return Some(self.wait());
        }
        // If this times out, the next probe finds the site stuck.
        let (timeouts, pending) = (timeouts(), self.pending);
        let _ = workers::spawn(move || pending.wait_until(|site| site.is_overdue(timeouts)));
        None
    }
}

impl Members {
    pub(super) fn call<T: Send + 'static>(
        &self,
        member: &Arc<Member>,
        blame: Blame,
        call: impl Fn(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> Call<'_, T> {
        let pending = match &member.site {
            Some(site) => site.start(call),
            None => Pending::failed(io::Error::other("it is not listed in the configuration")),
        };
        Call { members: self, member: Arc::clone(member), pending, blame }
    }

    /// How many times `io_timeout` a member gets.
    fn timeouts_for(&self, member: &Member) -> u32 {
        let is_last_resort =
            member.is_attached() && self.those(|it| !it.is_attached()).len() >= self.tolerate();
        if is_last_resort { LAST_RESORT_PATIENCE } else { 1 }
    }

    fn charge(&self, member: &Member, error: &io::Error, blame: Blame) {
        if blame == Blame::Writing && member.is_attached() {
            member.state_mut().write_error = Some(error.to_string());
        }
        if backend::is_full(error) {
            return member.state_mut().space.free_bytes = 0;
        }
        let is_own_fault = error.kind() != ErrorKind::NotFound && !backend::is_local_limit(error);
        if is_own_fault && member.is_attached() {
            member.state_mut().counters.io_errors += 1;
        }
        member.state_mut().has_denied_read |= blame != Blame::Writing && backend::is_denied(error);
        let blame = match error {
            _ if backend::is_unrenewed(error) => Blame::Writing,
            _ if backend::is_unreachable(error) => Blame::Backend,
            _ => blame,
        };
        member.apply(match blame {
            _ if backend::is_local_limit(error) => return,
            Blame::Object => return,
            _ if !member.is_attached() && blame == Blame::Writing => return,
            _ if !member.is_attached() => Event::ShardsUnseen,
            _ if error.kind() == ErrorKind::NotFound => Event::Deleted,
            Blame::Writing if !Fault::ReadOnlyMeansLost.is_planted() => {
                Event::Failed(Outage::Unwritable(error.to_string()))
            }
            _ => unexamined(error),
        });
    }

    /// Reads from a member in any standing, and passes the bytes and their start to `then` on the same
    /// thread. Checksums, not standing, say whether the bytes are right.
    pub fn read<T: Send + 'static>(
        &self,
        member: &Arc<Member>,
        name: &str,
        (offset, length): (u64, usize),
        caching: Caching,
        then: impl Fn(Vec<u8>, usize) -> T + Send + 'static,
    ) -> Call<'_, T> {
        let (name, traffic, timed) =
            (self.pool.qualify(name), Arc::clone(&self.traffic), Arc::clone(member));
        self.call(member, Blame::Object, move |backend| {
            let (answer, time) = progress::timed(|| caching.read(backend, &name, offset, length));
            let (bytes, start) = answer?;
            // Time would make a simulation unrepeatable.
            if backend.may_block() {
                timed.note_read_time(time);
            }
            if matches!(caching, Caching::Nothing | Caching::Evict) {
                timed.note_awake();
            }
            traffic.reads.fetch_add(1, Ordering::Relaxed);
            traffic.read_bytes.fetch_add((bytes.len() - start) as u64, Ordering::Relaxed);
            Ok(then(bytes, start))
        })
    }

    /// Reads on this thread if that needs no waiting.
    pub fn read_now(&self, member: &Member, name: &str, offset: u64, buffer: &mut [u8]) -> Attempt {
        let site = member.site.as_ref().filter(|_| member.can_read());
        let attempt = site.map_or(Attempt::Declined, |site| {
            site.backend.read_now(&self.pool.qualify(name), offset, buffer)
        });
        if attempt == Attempt::Done {
            self.traffic.reads.fetch_add(1, Ordering::Relaxed);
            self.traffic.read_bytes.fetch_add(buffer.len() as u64, Ordering::Relaxed);
        }
        attempt
    }

    pub fn read_log(
        &self,
        member: &Arc<Member>,
        name: &str,
        offset: u64,
        length: usize,
    ) -> Call<'_, Vec<u8>> {
        let (name, traffic) = (self.pool.qualify(name), Arc::clone(&self.traffic));
        self.call(member, Blame::Object, move |backend| {
            let bytes = backend.read_log(&name, offset, length)?;
            traffic.read_bytes.fetch_add(bytes.len() as u64, Ordering::Relaxed);
            Ok(bytes)
        })
    }

    /// Makes the next read of an object come from the medium.
    pub fn evict(&self, member: &Arc<Member>, name: &str) -> Call<'_, ()> {
        let name = self.pool.qualify(name);
        self.call(member, Blame::Object, move |backend| {
            backend.evict(&name);
            Ok(())
        })
    }

    pub fn list(&self, member: &Arc<Member>, folder: &str) -> Call<'_, Vec<String>> {
        let folder = self.pool.qualify(folder);
        self.call(member, Blame::Backend, move |backend| backend.list(&folder))
    }

    /// Stores an object of `length` bytes, whose parts `compose` hands to its argument.
    pub fn put(
        &self,
        member: &Arc<Member>,
        (name, naming): (&str, Naming),
        length: usize,
        compose: impl Fn(&dyn Fn(&[IoSlice<'_>]) -> io::Result<()>) -> io::Result<()> + Send + 'static,
    ) -> Call<'_, ()> {
        let name = self.pool.qualify(name);
        self.store(member, (length, 1), move |backend| {
            compose(&|parts| match naming {
                Naming::Fresh => backend.create(&name, parts),
                Naming::Known => backend.put(&name, parts),
            })
        })
    }

    pub fn append(
        &self,
        member: &Arc<Member>,
        name: &str,
        offset: u64,
        bytes: Bytes,
    ) -> Call<'_, ()> {
        let name = self.pool.qualify(name);
        let taken = (bytes.len(), u64::from(offset == 0));
        self.store(member, taken, move |backend| backend.append(&name, offset, &bytes))
    }

    pub fn remove(
        &self,
        member: &Arc<Member>,
        names: impl Iterator<Item = String>,
    ) -> Call<'_, ()> {
        let names = Vec::from_iter(names.map(|name| self.pool.qualify(&name)));
        self.change(member, 0, move |backend| backend.remove_all(&names))
    }

    pub fn remove_log(&self, member: &Arc<Member>, name: &str) -> Call<'_, ()> {
        let name = self.pool.qualify(name);
        self.change(member, 0, move |backend| backend.remove_log(&name))
    }

    /// Replaces labels in parallel, and returns the members on which that succeeded.
    pub fn relabel(&self, members: &[Arc<Member>], edit: impl Fn(&mut Label)) -> Vec<Arc<Member>> {
        let features = self.features();
        let start = |member: &Arc<Member>| {
            let blank = Label::blank(self.pool, member.id);
            let mut label = member.state().label.clone().unwrap_or(blank);
            edit(&mut label);
            label.features |= features;
            let label = label.renewed(self.key.as_deref());
            let bytes = label.encode(self.key.as_deref());
            let put = move |backend: &dyn Backend| backend.put(LABEL, &[IoSlice::new(&bytes)]);
            (label, self.store(member, (0, 0), put))
        };
        let calls: Vec<_> = members.iter().map(start).collect();
        let finished = members.iter().zip(calls).filter_map(|(member, (label, call))| {
            call.wait().ok()?;
            member.state_mut().label = Some(label);
            Some(Arc::clone(member))
        });
        finished.collect()
    }

    pub(super) fn unlock(&self, member: &Arc<Member>) -> Call<'_, ()> {
        self.call(member, Blame::Object, |backend| {
            backend.release();
            Ok(())
        })
    }

    /// A member, and the others on its filesystem.
    pub(super) fn sharers(&self, member: &Member, device: u64) -> Vec<Arc<Member>> {
        self.those(|it| it.id == member.id || it.state().space.device == device)
    }

    /// A change that takes this many bytes and objects, and is durable when it ends.
    fn store(
        &self,
        member: &Arc<Member>,
        (length, objects): (usize, u64),
        call: impl Fn(&dyn Backend) -> io::Result<()> + Send + 'static,
    ) -> Call<'_, ()> {
        if member.is_attached() {
            // Keeps admission and placement honest until the next probe.
            let device = member.state().space.device;
            for sharer in self.sharers(member, device) {
                let space = &mut sharer.state_mut().space;
                space.free_bytes = space.free_bytes.saturating_sub(length as u64);
                space.free_objects = space.free_objects.saturating_sub(objects);
            }
            self.traffic.written_bytes.fetch_add(length as u64, Ordering::Relaxed);
        }
        let written = Arc::clone(member);
        self.change(member, length, move |backend| {
            let (answer, time) = progress::timed(|| call(backend));
            answer?;
            written.note_write_time(time);
            written.note_awake();
            Ok(())
        })
    }

    fn change(
        &self,
        member: &Arc<Member>,
        length: usize,
        call: impl Fn(&dyn Backend) -> io::Result<()> + Send + 'static,
    ) -> Call<'_, ()> {
        let writing = member.site.as_ref().map(|site| site.begin_writing(length as u64));
        if member.is_attached() {
            return self.call(member, Blame::Writing, move |backend| {
                let _until_it_ends = &writing;
                call(backend)
            });
        }
        let pending = Pending::failed(io::Error::other("the backend is gone"));
        Call { members: self, member: Arc::clone(member), pending, blame: Blame::Object }
    }
}
