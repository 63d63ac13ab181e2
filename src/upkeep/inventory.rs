//! Compares the shards that each backend has with those that the tree says it should have. It goes
//! on between other work, a page of names from each backend at a time.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Progress, STRIPES_PER_STEP, Upkeep, Watcher, report};
use crate::error::Result;
use crate::ids::StripeId;
use crate::layout::{Role, Shard, ShardId, Stripe};
use crate::members::{Call, Member};
use crate::pool::Pool;
use crate::store::{Flaw, Folder, Listing};

/// A report waits for an inventory that has lasted no longer than this, and met no more names and
/// stripes. So a small pool is always verified, and a large one is not waited for.
const SHORT_TIME: Duration = Duration::from_secs(2);
const SHORT_LOOKS: u64 = 4096;

/// The inventory of one backend.
pub(super) struct Pass {
    listing: Listing,
    /// The request that it answers.
    request_count: u64,
    /// Each id below this was in the tree when the pass began, or will never be.
    unused_id: u64,
    folders_done: u64,
    looks: u64,
    kept_strays: u64,
}

impl Upkeep {
    /// Takes each inventory that is due one step further. False if none could be.
    pub(super) fn take_inventory(&self) -> bool {
        let (pool, mut passes) = (&*self.pool, self.inventories.lock());
        if self.is_closed() {
            return false;
        }
        passes.retain(Pass::is_current);
        let is_under_way = |it: &Member| passes.iter().any(|pass| pass.listing.member.id == it.id);
        let due = pool.members.those(|member| member.needs_inventory() && !is_under_way(member));
        passes.extend(due.into_iter().map(|member| Pass::begin(pool, member)));

        let calls: Vec<_> = passes.iter().map(|it| pool.store.request_page(&it.listing)).collect();
        let pages: Vec<_> = calls.into_iter().map(|call| call.map(Call::wait)).collect();
        let mut has_advanced = false;
        for (mut pass, page) in std::mem::take(&mut *passes).into_iter().zip(pages) {
            let Ok(page) = page.transpose() else {
                has_advanced |= !pass.listing.member.can_read();
                continue;
            };
            has_advanced = true;
            if let Some(page) = page {
                pass.looks += page.names.len() as u64;
                pass.listing.add(page);
            }
            // No shard may be healed or moved meanwhile.
            let mut tasks = self.claim_tasks();
            pass.compare_some(pool);
            if pass.listing.is_done() {
                pass.finish(pool);
                tasks.healer.retry(pool);
                tasks.regrouper.retry();
            } else {
                passes.push(pass);
            }
        }
        has_advanced
    }

    /// Does all that is left before health is verified.
    pub fn finish_verifying(&self, watcher: Watcher<'_>) -> Result<()> {
        while self.verify_some() {
            drop(self.work()?);
            report(watcher, self.inventory_progress().unwrap_or_default())?;
        }
        Ok(())
    }

    /// In folders, over all backends. `None` if no inventory is due.
    pub fn inventory_progress(&self) -> Option<Progress> {
        let readable = self.pool.members.those(Member::can_read);
        let states = readable.iter().map(|member| member.state().inventory);
        let due: Vec<_> = states.filter(|it| it.requested.is_some()).collect();
        let left: u64 = due.iter().map(|it| Folder::COUNT - it.folders_done).sum();
        let total = readable.len() as u64 * Folder::COUNT;
        let progress =
            Progress { task: "inventory".into(), done: total - left, total, is_bytes: false };
        (!due.is_empty()).then_some(progress)
    }

    pub(super) fn await_short_inventories(&self) {
        let is_short = |member: &Member| {
            let inventory = member.state().inventory;
            let is_recent = inventory.requested.is_some_and(|at| at.elapsed() < SHORT_TIME);
            is_recent && inventory.looks <= SHORT_LOOKS && member.can_read()
        };
        let deadline = Instant::now() + SHORT_TIME;
        while !self.pool.members.those(is_short).is_empty() && Instant::now() < deadline {
            std::thread::sleep(SHORT_TIME / 200);
        }
    }
}

impl Pass {
    fn begin(pool: &Pool, member: Arc<Member>) -> Self {
        let request_count = member.state().inventory.request_count;
        let unused_id = pool.await_placing();
        let listing = pool.store.start_listing(member);
        Self { listing, request_count, unused_id, folders_done: 0, looks: 0, kept_strays: 0 }
    }

    fn is_current(&self) -> bool {
        let member = &self.listing.member;
        member.can_read() && member.state().inventory.request_count == self.request_count
    }

    /// Compares folders that have been listed, and tells the member how far that has come.
    fn compare_some(&mut self, pool: &Pool) {
        let most_looks = self.looks + STRIPES_PER_STEP as u64;
        while self.looks < most_looks
            && self.is_current()
            && let Some((folder, found)) = self.listing.take_folder()
        {
            self.compare(pool, folder, found);
            self.folders_done += 1;
        }
        self.listing.member.advance_inventory(self.request_count, self.folders_done, self.looks);
    }

    fn compare(&mut self, pool: &Pool, folder: Folder, mut found: BTreeSet<ShardId>) {
        // Otherwise a shard could be deleted, and be noted as absent afterwards.
        let (backend, _pin) = (self.listing.member.id, pool.state().pin());
        for stripe in stripes_in(pool, folder) {
            self.looks += 1;
            let mut lacks_its_own = false;
            for shard in stripe.shards().filter(|shard| shard.backend == backend) {
                if found.remove(&shard.id) || self.listing.has_arrived(shard.id) {
                    pool.store.note_listed(shard);
                } else {
                    pool.store.note_flaw(shard, Flaw::Absent);
                    lacks_its_own = true;
                }
            }
            // A disk with the wrong label holds the only copies of another backend's shards.
            let may_be_last = |shard: &Shard| {
                lacks_its_own
                    || !pool.members.can_read(shard.backend)
                    || pool.store.flaw(*shard).is_some()
            };
            for stray in Vec::from_iter(stripe.shards().filter(|it| found.contains(&it.id))) {
                self.kept_strays += u64::from(may_be_last(&stray) && found.remove(&stray.id));
            }
        }
        if !found.is_empty() && pool.may_sweep() && self.listing.member.is_attached() {
            let orphans = found.into_iter().filter(|shard| match shard.role {
                Role::Precoded(_) => shard.stripe.0 < self.unused_id,
                Role::Local(group, _) => shard.stripe.0.max(group.0) < self.unused_id,
            });
            let orphans = orphans.map(|id| Shard { id, backend }).collect();
            pool.discard(orphans);
        }
    }

    fn finish(self, pool: &Pool) {
        let member = &self.listing.member;
        pool.confirm_checkpoint(member);
        member.expect_unlisted(0);
        member.finish_inventory(self.request_count, self.kept_strays);
    }
}

/// It holds the tree for one run of ids at a time.
fn stripes_in(pool: &Pool, folder: Folder) -> impl Iterator<Item = Arc<Stripe>> {
    let mut next = Some(StripeId::FIRST);
    let runs = std::iter::from_fn(move || {
        let (first, state) = (folder.first_id(next?)?, pool.state());
        let mut stripes = state.tree.stripes.from(first).peekable();
        let run = std::iter::from_fn(|| stripes.next_if(|it| Folder::of(it.id()) == folder));
        let run = Vec::from_iter(run.map(|entry| entry.stripe()));
        next = stripes.peek().map(|entry| entry.id());
        Some(run)
    });
    runs.flatten()
}
