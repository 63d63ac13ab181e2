//! Opens the pool that a configuration names, or creates it.

use std::fs;
use std::io::ErrorKind;
use std::sync::Arc;

use parking_lot::Mutex;

use super::heat::{Clock, HeatMap};
use super::state::{MOST_UNSAVED_INODES, MOST_UNSAVED_SNAPSHOTS};
use super::unlock::unlock;
use super::{Connect, Pool, State};
use crate::backend::Claim;
use crate::config::{CacheConfig, Compression, Config, replace_file};
use crate::crypto::{KeyRing, Slot};
use crate::error::{Error, Result, ensure_config};
use crate::ids::{Ino, PoolId, SnapshotId};
use crate::members::{CheckpointId, Discovery, Feature, History, Members, Site};
use crate::meta::{
    self, Attributes, Era, Journal, Kind, Record, Recovered, Recovery, Timestamp, Tree,
};
use crate::store::{Cache, Store};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Nothing is written to the backends, not even repairs.
    ReadOnly,
    /// Like `ReadOnly`, and makes do with the commits before a gap in the journal.
    Salvage,
    /// Read-only for as long as there is no quorum.
    ReadWrite,
    /// Written even without a quorum, for one outage.
    Forced,
}

impl Access {
    pub fn of_mount(is_read_only: bool, is_degraded: bool) -> Self {
        match (is_read_only, is_degraded) {
            (true, _) => Self::ReadOnly,
            (false, true) => Self::Forced,
            (false, false) => Self::ReadWrite,
        }
    }

    pub fn is_read_only(self) -> bool {
        matches!(self, Self::ReadOnly | Self::Salvage)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Creation {
    Never,
    /// If all backends are vacant, and this configuration has not had a pool before.
    IfUnused,
    Always,
}

impl Pool {
    /// Also returns whether the pool was created.
    pub fn open(config: Config, access: Access, creation: Creation) -> Result<(Self, bool)> {
        let marked = read_marker(&config)?;
        let (pool, is_new) = Self::open_on(Arc::new(Site::open), config, marked, access, creation)?;
        pool.leave_marker();
        Ok((pool, is_new))
    }

    /// Ties the configuration to this pool, if that may be written.
    pub fn leave_marker(&self) {
        let is_marked = || read_marker(&self.config).is_ok_and(|it| it == Some(self.members.pool));
        if !self.access().is_read_only() && !is_marked() {
            write_marker(&self.config, self.members.pool);
        }
    }

    /// On these backends, in the order of the configuration, and then the cache.
    #[cfg(test)]
    pub fn open_over(
        config: &Config,
        backend: impl Fn(usize) -> Box<dyn crate::backend::Backend> + Send + Sync + 'static,
        access: Access,
    ) -> Result<Self> {
        let connect: Connect = Arc::new(move |entry, config| {
            let cache = config.cache.iter().map(|it| &it.directory);
            let index =
                config.backends.iter().chain(cache).position(|it| it.location == entry.location);
            Ok(Site::new(entry, config, backend(index.ok_or(Error::NotFound)?)))
        });
        Ok(Self::open_on(connect, config.clone(), None, access, Creation::IfUnused)?.0)
    }

    /// `marked` is the pool that the configuration is known to belong to.
    pub fn open_on(
        connect: Connect,
        config: Config,
        marked: Option<PoolId>,
        access: Access,
        creation: Creation,
    ) -> Result<(Self, bool)> {
        let claim = if access.is_read_only() { Claim::Read } else { Claim::Existing };
        let sites = config.backends.iter().map(|entry| connect(entry, &config));
        let sites: Vec<_> = sites.collect::<Result<_>>()?;
        let discovery = Discovery::look(sites.clone(), claim, marked)?;
        let marker = config.marker();
        let marker = marker.display();
        let Some(id) = discovery.pool(marked).filter(|_| creation != Creation::Always) else {
            let may_create = creation == Creation::Always
                || (creation == Creation::IfUnused && marked.is_none() && !access.is_read_only());
            if !may_create {
                return Err(no_pool(&discovery, &config, marked));
            }
            return Ok((Self::create(discovery, config, connect)?, true));
        };
        ensure_config!(
            marked.is_none_or(|marked| marked == id),
            "the backends hold pool {id}, but {marker} names another; mount the right disks, \
             or delete that file to use this pool"
        );
        let unlocked = unlock(&discovery, id, &config)?;
        let discovery = discovery.unlocked(unlocked.as_ref().map(|it| Arc::clone(&it.master)));
        let (members, Recovered { mut tree, history, checkpoint, is_clean, gap }) =
            recover(discovery, &sites, id, &config, claim)?;
        unlocked.map_or(Ok(()), |it| it.check_current(&tree.keys))?;
        if let Some(error) = gap.as_ref().filter(|_| access != Access::Salvage) {
            members.check_access()?;
            return Err(members.with_offline(Error::Failed(format!(
                "{error}; `udlrcfs extract` can still copy out the files as far as the journal can be read"
            ))));
        }
        if access != Access::Salvage && !members.can_recover() {
            members.check_access()?;
        }
        // The journals of a backend that has lost its label count too.
        tree.features().for_each(|feature| members.use_feature(feature));
        // A mount that has written no checkpoint has not saved what it skipped.
        let mounts = u64::from(history.epoch_number().saturating_sub(checkpoint.epoch)) + 1;
        skip_unsaved_numbers(&mut tree, &members, mounts)?;
        let pool = Self {
            has_lost_tail: gap.is_some(),
            ..Self::assemble(config, connect, members, tree, history, access)?
        };
        for (id, bytes) in pool.shard_bytes() {
            pool.members.get(id).inspect(|member| member.expect_unlisted(bytes));
        }
        pool.members.count_buckets();
        pool.review_history();
        if !access.is_read_only() {
            pool.check_history()?;
        }
        // If the settings need more members than there are, `backend add` must still be possible.
        let _ = pool.adopt_layout();
        pool.take_up_work(is_clean.then_some(checkpoint));
        Ok((pool, false))
    }

    /// Begins to write, if it may and can. If not, it is still good for reading, and upkeep tries again.
    ///
    /// `stored` is a checkpoint that has all of the tree.
    pub(super) fn take_up_work(&self, stored: Option<CheckpointId>) {
        if let Err(error) = self.begin_epoch(stored) {
            tracing::warn!(%error, "cannot begin a new epoch");
        }
        if !self.members.can_commit() {
            self.check_trees();
        }
        self.store.refresh_capacity();
    }

    fn begin_epoch(&self, stored: Option<CheckpointId>) -> Result<()> {
        let can_begin = !self.access().is_read_only() && self.members.can_recover();
        let outcome = match stored {
            _ if !can_begin => Ok(()),
            Some(checkpoint) => self.continue_from(checkpoint),
            None => self.rewrite_metadata(),
        };
        if self.may_force() { self.force() } else { outcome }
    }

    fn create(discovery: Discovery, config: Config, connect: Connect) -> Result<Self> {
        discovery.check_vacant()?;
        let prompt = "If the key of this new pool is lost, so is all its data.\nPassphrase for it:";
        let first_key = config
            .encryption
            .as_ref()
            .map(|it| it.source.read_new(prompt).map(|key| (key, it.cost)));
        let (first_key, members) = (first_key.transpose()?, discovery.found_pool(&config)?);
        let now = Timestamp::now();
        let attributes = Attributes {
            permissions: 0o755,
            uid: rustix::process::geteuid().as_raw(),
            gid: rustix::process::getegid().as_raw(),
            accessed: now,
            modified: now,
            changed: now,
        };
        let mut tree = Tree::default();
        tree.apply(&Record::Create { ino: Ino::ROOT, kind: Kind::Directory, attributes })?;
        if let Some((master, (secret, cost))) = members.key.as_ref().zip(first_key) {
            let ring = KeyRing::default().with(Slot::new(master, &secret, cost, now.seconds)?)?;
            tree.apply(&Record::Keys(ring.into()))?;
        }
        let pool =
            Self::assemble(config, connect, members, tree, History::default(), Access::ReadWrite)?;
        let outcome = pool.checkpoint();
        let failures = pool.members.write_failures();
        if outcome.is_ok() && failures.is_empty() {
            for spare in pool.members.spares() {
                if let Err(error) = pool.members.stand_by(&spare.site, Claim::Create) {
                    tracing::warn!(%error, "the pool was created without this spare");
                }
            }
            return Ok(pool);
        }
        pool.members.undo_creation();
        Err(match outcome {
            Err(error) if failures.is_empty() => error,
            _ => Error::Failed(format!(
                "cannot create the pool, as these backends could not be written:{failures}\n\
                 Mend the causes, and try again"
            )),
        })
    }

    fn assemble(
        config: Config,
        connect: Connect,
        members: Members,
        mut tree: Tree,
        history: History,
        access: Access,
    ) -> Result<Self> {
        let open_cache = |own: CacheConfig| {
            connect(&own.directory, &config)
                .map(|site| Cache::new(own, site, &members, config.quiet_period))
        };
        let cache = config.cache.clone().map(open_cache).transpose()?;
        tree.stripes.unweighed = cache.is_some().then(Default::default);
        // Each backend then gets the flag with its promise, before it takes a commit.
        if config.compression == Compression::Zstd {
            members.use_feature(Feature::COMPRESSION);
        }
        let members = Arc::new(members);
        let heat_clock = Clock::start();
        let journalled_address = tree.buffer.next_address();
        let layout = config.layout.clone();
        let store = Store::new(Arc::clone(&members), cache, layout, tree.checkpoint_bytes());
        store.keep_room(super::preallocate::with_margin(tree.preallocations.total_bytes()));
        Ok(Self {
            store,
            heat: Mutex::new(HeatMap::restored(config.heat.half_life, &tree, heat_clock.now())),
            state: Mutex::new(State {
                tree,
                journalled_address,
                snapshot_directory: config.snapshots.directory.as_bytes().into(),
                ..State::default()
            }),
            journal: Mutex::new(Journal::after(history)),
            first_new_id: members.roster().next_id,
            config,
            connect,
            heat_clock,
            members,
            access: Mutex::new(access),
            has_lost_tail: false,
            doubt: Default::default(),
            was_forced: Default::default(),
            membership: Default::default(),
            reading_back: Default::default(),
            placing: Default::default(),
            collecting: Default::default(),
            streams: Default::default(),
            file_traffic: Default::default(),
            read_ahead_bytes: Default::default(),
            seal_ended: Default::default(),
            sync_advanced: Default::default(),
            stripe_ready: Default::default(),
            file_closed: Default::default(),
            reclaimer: Default::default(),
            page_cache: Default::default(),
        })
    }
}

/// Skips those that so many mounts may have given out before a crash.
fn skip_unsaved_numbers(tree: &mut Tree, members: &Members, mounts: u64) -> Result<()> {
    if members.uses(Feature::SNAPSHOTS) {
        let era = tree.snapshots.era();
        let now = u64::from(era.now.0) + mounts * MOST_UNSAVED_SNAPSHOTS as u64;
        let now = SnapshotId(now.min(SnapshotId::MAX.0.into()) as u32);
        tree.apply(&Record::Era(Era { now, ..era }))?;
    }
    tree.apply(&Record::NextIno(Ino(tree.next_ino().0 + mounts * MOST_UNSAVED_INODES as u64)))
}

/// Begins with the members of the newest label, which need not belong to the history that is chosen.
fn recover(
    mut discovery: Discovery,
    sites: &[Arc<Site>],
    pool: PoolId,
    config: &Config,
    claim: Claim,
) -> Result<(Members, Recovered)> {
    let mut tried = vec![discovery.newest_roster(pool)?];
    while let Some(roster) = tried.last() {
        let members = discovery.into_members(pool, roster.clone(), config, claim)?;
        match meta::recover(&members, roster).map_err(|error| members.with_offline(error))? {
            Recovery::Done(recovered) => return Ok((members, *recovered)),
            Recovery::OtherMembers(other) if tried.contains(&other) => break,
            Recovery::OtherMembers(other) => tried.push(other),
        }
        members.release();
        discovery =
            Discovery::look(sites.to_vec(), claim, Some(pool))?.unlocked(members.key.clone());
    }
    Err(Error::Failed(
        "the backends have diverged, and disagree on who belongs to the pool. Move away any that \
         comes from a copy, or was mounted apart with --degraded"
            .into(),
    ))
}

/// Why no pool was found. It suggests a new one only if every backend is known to hold none.
fn no_pool(discovery: &Discovery, config: &Config, marked: Option<PoolId>) -> Error {
    let (file, marker) = (config.file.display(), config.marker());
    match (discovery.check_examined(), marked) {
        (Err(unexamined), Some(_)) => unexamined,
        (Err(unexamined), None) => Error::Config(unexamined.to_string()),
        (Ok(()), Some(_)) => Error::Failed(format!(
            "no backend holds the pool that {} says was created; mount its disks. \
             To start an empty pool instead, run `udlrcfs init --backends {file}`",
            marker.display()
        )),
        (Ok(()), None) => Error::Config(format!(
            "no backend holds a pool; mount the disks, or create one with \
             `udlrcfs init --backends {file}`"
        )),
    }
}

fn read_marker(config: &Config) -> Result<Option<PoolId>> {
    let marker = config.marker();
    let problem = match fs::read_to_string(&marker) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        Err(error) => error.to_string(),
        Ok(text) => match text.lines().next().map(|id| u64::from_str_radix(id.trim(), 16)) {
            Some(Ok(id)) => return Ok(Some(PoolId(id))),
            _ => "its first line is no pool id".into(),
        },
    };
    Err(Error::Config(format!(
        "cannot use {}: {problem}; check that the pool's disks are mounted, and delete that file",
        marker.display()
    )))
}

fn write_marker(config: &Config, pool: PoolId) {
    let marker = config.marker();
    let text = format!(
        "{pool}\nThis pool exists, so `udlrcfs mount` never creates one on its backends.\n"
    );
    if let Err(error) = replace_file(&marker, text.as_bytes(), &config.file) {
        tracing::warn!(
            ?marker, %error,
            "cannot write the marker; without it, a mount while no disk is mounted creates a new pool"
        );
    }
}
