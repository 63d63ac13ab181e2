//! `replace_after` and spares: in the lives of pools, and step by step.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::life::{DISK_BYTES, LARGE_DISK_BYTES, Life, STEPS, Totals};
use super::machine::{Handle, Machine};
use super::model::Model;
use super::scene::{create, work_on};
use super::truth;
use crate::backend::simulated::Objects;
use crate::config::Heal;
use crate::control::{Advice, BackendState, Health, Status};
use crate::members::Member;
use crate::pool::{Access, CLASS_XATTR, Goal, XattrMode};
use crate::testing::CLOCK_LEAD;
use crate::upkeep::Upkeep;

const REPLACING: &str = "replace_after = '1h'";

impl<'a> Life<'a> {
    pub fn live_unattended(seed: u64, totals: &'a mut Totals) -> Result<(), String> {
        CLOCK_LEAD.set(Duration::ZERO);
        let mut random = Rng::with_seed(seed);
        let layouts = [(3, ""), (4, ""), (6, ""), (6, ""), (5, "data = 2"), (8, "data = 3")];
        let ((count, layout), spares) = (random.choice(layouts).unwrap(), random.usize(0..3));
        let mut sizes = vec![LARGE_DISK_BYTES; count];
        sizes.extend((0..spares).map(|_| DISK_BYTES[random.usize(1..6).min(3)]));
        let settings = format!("{REPLACING}\n{layout}\n{}", super::transforms::settings_for(seed));
        let machine = Machine::with_spares(&sizes, spares, &settings, &mut random);
        let mut life = Self::on(machine, seed, random, totals);
        life.operate(15)?;
        for step in 0..STEPS {
            let outcome = if life.random.u8(0..4) == 0 { life.leave_alone() } else { life.step() };
            outcome.map_err(|failure| format!("step {step}: {failure}"))?;
        }
        life.recover()
    }

    /// A disk dies, and something else may happen at any point of its replacement.
    fn leave_alone(&mut self) -> Result<(), String> {
        let upkeep = self.upkeep();
        let victim = self.machine.disk(&self.random.choice(self.machine.listed()).unwrap());
        let dies = self.struck.len() < self.budget && victim.lock().is_mounted;
        if dies {
            self.struck.entry(victim.lock().id).or_default();
            victim.lock().is_mounted = false;
        }
        upkeep.pool.tend_backends(Heal::Auto);
        let (members, mut reports) = (upkeep.pool.members.all(), 0);
        let (moment, event) = (self.random.u32(0..12), self.random.u8(0..6));
        let loses_power = event == 0 && !self.may_lose;
        let (mut written, has_quorum) = (Ok(()), upkeep.pool.members.can_commit());
        let mut meddle = |_| {
            // A writer that lacks room waits for the burst to end, which on one thread is for ever.
            if event == 3 && reports + 1 == moment && upkeep.is_at_work() {
                return true;
            }
            reports += 1;
            match event {
                _ if reports != moment => {}
                0 if loses_power => {
                    let steps = self.random.u32(0..40);
                    self.machine.each_disk(|it| it.power = Some(steps + self.random.u32(0..5)));
                }
                1 if dies => {
                    victim.lock().is_mounted = true;
                    upkeep.pool.await_backends(Heal::Auto, || true);
                }
                2 => self.strike(),
                3 => written = self.operate(4),
                _ => {}
            }
            true
        };
        upkeep.replace_overdue(&mut meddle).map_err(|error| error.to_string())?;
        written?;
        let left = members.iter().filter(|it| upkeep.pool.members.get(it.id).is_none()).count();
        if left > 0 && !has_quorum {
            return Err("a backend was replaced without a quorum".into());
        }
        self.totals.replacements += left as u64;
        drop((upkeep, members));
        self.after_change_of_members(loses_power)
    }
}

struct Unattended {
    machine: Machine,
    upkeep: Arc<Upkeep>,
    model: Model,
}

impl Unattended {
    fn new(members: usize, spare_bytes: &[u64], settings: &str) -> Self {
        let sizes = [&vec![LARGE_DISK_BYTES; members][..], spare_bytes].concat();
        let (settings, random) = (format!("{REPLACING}\n{settings}"), &mut Rng::with_seed(1));
        Self::on(Machine::with_spares(&sizes, spare_bytes.len(), &settings, random))
    }

    fn on(machine: Machine) -> Self {
        let upkeep = machine.mount(Access::ReadWrite).unwrap();
        for (name, class) in [("cold", "cold"), ("hot", "hot")] {
            let (pool, file) = (&upkeep.pool, create(&upkeep.pool, name.as_bytes()).unwrap());
            let tag = CLASS_XATTR.as_bytes();
            pool.set_xattr(file, tag, class.as_bytes(), XattrMode::Set, |_| true).unwrap();
            pool.write(file, 0, vec![7; 500_000].into()).unwrap();
            pool.flush(Goal::Seal).unwrap();
        }
        Self { model: Model::of(&upkeep.pool).unwrap(), machine, upkeep }
    }

    fn path(index: usize) -> String {
        format!("/simulated/{index}")
    }

    fn disk(&self, index: usize) -> Handle {
        self.machine.disk(&Self::path(index))
    }

    fn set_mounted(&self, disks: &[usize], is_mounted: bool) {
        disks.iter().for_each(|&index| self.disk(index).lock().is_mounted = is_mounted);
        self.upkeep.pool.await_backends(Heal::Auto, || true);
    }

    fn wait(&self) -> Status {
        self.upkeep.wait(&mut |_| true).unwrap();
        assert!(Model::of(&self.upkeep.pool).unwrap() == self.model);
        truth::status(&self.upkeep)
    }

    /// Stops the replacement once this share of the first disk's bytes is left.
    fn replace_until(&self, share: f64) {
        let (pool, old) = (&self.upkeep.pool, self.upkeep.pool.members.all()[0].id);
        let before = pool.shard_bytes()[&old] as f64;
        let goes_on = &mut |_| pool.shard_bytes()[&old] as f64 > share * before;
        assert!(self.upkeep.replace_overdue(goes_on).is_err());
    }

    fn remount(&mut self) {
        self.upkeep.close().unwrap();
        self.upkeep = self.machine.mount(Access::ReadWrite).unwrap();
    }

    #[track_caller]
    fn assert_whole_on(&self, disks: &[usize]) {
        let status = self.wait();
        let summary = (status.health, status.can_lose, &status.next, status.old_layout_stripes);
        assert_eq!(summary, (Health::Healthy, 2, &None, 0), "{status:?}");
        let config = self.machine.config();
        let listed = config.regular_backends().map(|it| it.location.clone());
        assert_eq!(Vec::from_iter(listed), Vec::from_iter(disks.iter().map(|&it| Self::path(it))));
        truth::check_margin(&self.machine, &status, &self.model, &mut Rng::with_seed(2)).unwrap();
    }

    #[track_caller]
    fn assert_held_up(&self, why: &str) {
        let status = self.wait();
        assert!(status.backends[0].reason.as_ref().unwrap().contains(why), "{status:?}");
        assert_eq!(status.health, Health::Degraded);
    }
}

#[test]
fn spares_hold_only_a_label_and_their_loss_costs_nothing() {
    let it = Unattended::new(6, &[LARGE_DISK_BYTES], "");
    assert_eq!(it.wait().backends[6].state, BackendState::Spare);
    assert_eq!(Vec::from_iter(it.disk(6).lock().objects.keys()), ["label"]);
    it.set_mounted(&[6], false);
    it.assert_whole_on(&[0, 1, 2, 3, 4, 5]);
    assert_eq!(it.wait().warnings[0].kind, "spare");
    it.set_mounted(&[0, 1], false);
    work_on(&it.upkeep.pool, 1);
}

#[test]
fn two_disks_that_die_together_take_two_spares() {
    let it = Unattended::new(6, &[LARGE_DISK_BYTES; 3], "");
    it.set_mounted(&[0, 3], false);
    it.assert_whole_on(&[1, 2, 4, 5, 7, 8]);
    assert_eq!(it.wait().backends[4].state, BackendState::Spare);
}

#[test]
fn one_spare_for_two_dead_disks_gives_one_loss_back() {
    let it = Unattended::new(6, &[LARGE_DISK_BYTES], "");
    it.set_mounted(&[0, 3], false);
    let status = it.wait();
    assert_eq!((status.can_lose, status.backends.len()), (1, 6));
}

#[test]
fn a_wide_pool_rebuilds_onto_its_members_until_it_is_as_wide_as_its_stripes() {
    let it = Unattended::new(8, &[], "data = 4");
    it.set_mounted(&[6, 7], false);
    it.assert_whole_on(&[0, 1, 2, 3, 4, 5]);
    it.set_mounted(&[0], false);
    it.assert_held_up("the layout needs every backend");
}

#[test]
fn nothing_is_replaced_if_that_would_narrow_stripes_or_lower_the_tolerance() {
    for (members, settings) in [(6, ""), (5, "data = 2"), (12, "data = 4")] {
        let it = Unattended::new(members, &[], settings);
        it.set_mounted(&[0], false);
        it.assert_held_up("the layout needs every backend");
    }
    let it = Unattended::new(6, &[DISK_BYTES[0]], "");
    it.set_mounted(&[0], false);
    it.assert_held_up("lack the room");
    assert_eq!(it.upkeep.pool.state().tree.stripes.census().shapes.iter().count(), 1);
}

#[test]
fn nothing_is_replaced_without_a_quorum_even_if_the_pool_is_forced() {
    let it = Unattended::new(6, &[LARGE_DISK_BYTES; 3], "");
    let labels = || [6, 7, 8].map(|index| it.disk(index).lock().objects.clone());
    let before = labels();
    it.set_mounted(&[0, 1, 2], false);
    it.upkeep.replace_overdue(&mut |_| true).unwrap();
    it.upkeep.repair(&mut |_| true).unwrap();
    it.upkeep.replace_overdue(&mut |_| true).unwrap();
    assert!(labels() == before && it.upkeep.pool.members.all().len() == 6);
}

#[test]
fn a_spare_without_its_label_is_written_only_on_command() {
    let it = Unattended::new(6, &[LARGE_DISK_BYTES], "");
    it.disk(6).lock().replace(Objects::new());
    it.set_mounted(&[0], false);
    it.assert_held_up("no spare is ready");
    assert!(it.disk(6).lock().objects.is_empty());
    it.upkeep.add_backend(&Unattended::path(6), &mut |_| true).unwrap();
    it.assert_whole_on(&[1, 2, 3, 4, 5, 6]);
}

#[test]
fn hot_stripes_are_rebuilt_first_and_a_restart_takes_no_second_spare() {
    let mut it = Unattended::new(6, &[LARGE_DISK_BYTES; 2], "");
    it.set_mounted(&[0], false);
    it.replace_until(0.3);
    let old = it.upkeep.pool.members.all()[0].id;
    let left = it.upkeep.pool.stripes_from(crate::ids::StripeId::FIRST).map(|(stripe, _)| stripe);
    let left = Vec::from_iter(left.filter(|stripe| stripe.backends.contains(&old)));
    assert!(!left.is_empty() && left.iter().all(|stripe| &*stripe.classes[0] == "cold"));
    it.remount();
    it.assert_whole_on(&[1, 2, 3, 4, 5, 7]);
}

#[test]
fn a_disk_that_comes_back_keeps_its_place_and_the_spare_can_be_freed() {
    let it = Unattended::new(6, &[LARGE_DISK_BYTES], "");
    it.set_mounted(&[0], false);
    let is_begun = || !it.upkeep.pool.members.those(Member::is_spare).is_empty();
    let mut reports = 0;
    let mut bring_back = |_| {
        reports += u32::from(is_begun());
        if reports == 6 {
            it.set_mounted(&[0], true);
        }
        true
    };
    it.upkeep.replace_overdue(&mut bring_back).unwrap();
    let (status, path) = (it.wait(), Unattended::path(6));
    assert!(status.backends[0].shard_bytes > 0 && status.backends[6].shard_bytes > 0);
    assert_eq!(status.next, Some(Advice::FreeSpare { path: path.clone() }));
    assert_eq!(it.upkeep.pool.store.layout().shape.width(), 6);
    it.upkeep.remove_backend(&path, &mut |_| true).unwrap();
    it.assert_whole_on(&[0, 1, 2, 3, 4, 5]);
    assert_eq!(it.wait().backends[6].state, BackendState::Spare);
    it.upkeep.remove_backend(&path, &mut |_| true).unwrap();
    assert!(it.disk(6).lock().objects.is_empty() && it.machine.listed().len() == 6);
}

#[test]
fn a_spare_that_dies_as_it_is_filled_is_replaced_too() {
    let it = Unattended::new(6, &[LARGE_DISK_BYTES; 2], "");
    it.set_mounted(&[0], false);
    it.replace_until(0.7);
    it.set_mounted(&[7], false);
    it.wait();
    it.assert_whole_on(&[1, 2, 3, 4, 5, 6]);
    it.set_mounted(&[7], true);
    it.upkeep.pool.members.probe_spares();
    let status = it.wait();
    let returned = status.backends.iter().find(|it| it.path == Unattended::path(7)).unwrap();
    assert!(returned.reason.as_ref().unwrap().contains("empty it"), "{status:?}");
}

fn edit(machine: &Machine, change: impl FnOnce(String) -> String) {
    let file = machine.config().file;
    std::fs::write(&file, change(std::fs::read_to_string(&file).unwrap())).unwrap();
}

#[test]
fn a_disk_that_returns_with_changes_of_its_own_is_not_given_up() {
    let it = Unattended::new(3, &[LARGE_DISK_BYTES], "");
    let elsewhere = it.machine.copy();
    it.set_mounted(&[0], false);
    [1, 2]
        .into_iter()
        .for_each(|index| elsewhere.disk(&Unattended::path(index)).lock().is_mounted = false);
    let other = elsewhere.open(Access::Forced).unwrap();
    create(&other.pool, b"apart").and_then(|_| other.pool.sync()).unwrap();
    let (objects, mut reports) = (elsewhere.disk(&Unattended::path(0)).lock().objects.clone(), 0);
    let mut bring_back = |_| {
        reports += 1;
        if reports == 12 {
            it.disk(0).lock().replace(objects.clone());
            it.set_mounted(&[0], true);
        }
        true
    };
    it.upkeep.replace_overdue(&mut bring_back).unwrap();
    assert!(matches!(it.wait().next, Some(Advice::ChooseSide { .. })));
    assert_eq!(it.upkeep.pool.members.all().len(), 4);
}

#[test]
fn if_the_file_keeps_its_old_entries_the_advice_is_to_drop_the_dead_one() {
    for members in [6, 8] {
        let mut it = Unattended::new(members, &[LARGE_DISK_BYTES], "data = 4");
        let before = std::fs::read_to_string(it.machine.config().file).unwrap();
        it.set_mounted(&[0], false);
        it.wait();
        edit(&it.machine, |_| before);
        it.remount();
        assert_eq!(it.wait().next, Some(Advice::Unlist { path: Unattended::path(0) }));
        it.upkeep.remove_backend(&Unattended::path(0), &mut |_| true).unwrap();
        it.assert_whole_on(&Vec::from_iter(1..=members));
    }
}

#[test]
fn old_entries_lower_no_tolerance_even_if_no_stripe_shows_the_width() {
    let machine =
        Machine::with_spares(&[LARGE_DISK_BYTES; 6], 1, REPLACING, &mut Rng::with_seed(1));
    let before = std::fs::read_to_string(machine.config().file).unwrap();
    let upkeep = machine.mount(Access::ReadWrite).unwrap();
    let mut it = Unattended { model: Model::of(&upkeep.pool).unwrap(), machine, upkeep };
    // The file cannot be updated.
    edit(&it.machine, |_| "[".into());
    it.set_mounted(&[1], false);
    assert_eq!(it.wait().next, Some(Advice::Unlist { path: Unattended::path(1) }));
    assert_eq!(it.upkeep.pool.store.layout().tolerate, 2);
    std::fs::write(&it.upkeep.pool.config.file, before).unwrap();
    it.remount();
    assert_eq!(it.upkeep.pool.store.layout().tolerate, 2);
    it.set_mounted(&[0], false);
    it.assert_held_up("the layout needs every backend");
}

#[test]
fn a_spare_whose_entry_was_never_changed_keeps_the_tolerance_of_narrow_stripes() {
    let mut it = Unattended::new(5, &[LARGE_DISK_BYTES], "data = 2");
    let before = std::fs::read_to_string(it.machine.config().file).unwrap();
    it.set_mounted(&[0], false);
    it.wait();
    let without_dead = before.replace("{ path = '/simulated/0', spare = false }, ", "");
    assert_ne!(without_dead, before);
    edit(&it.machine, |_| without_dead);
    it.remount();
    assert_eq!(it.upkeep.pool.store.layout().tolerate, 2);
    it.set_mounted(&[1], false);
    it.remount();
    it.assert_held_up("the layout needs every backend");
    assert_eq!(it.upkeep.pool.store.layout().tolerate, 2);
}

#[test]
fn stripes_of_an_older_layout_call_for_no_second_spare() {
    let shrunk = Unattended::new(5, &[LARGE_DISK_BYTES; 2], "data = 2");
    shrunk.upkeep.remove_backend(&Unattended::path(4), &mut |_| true).unwrap();
    let mut narrowed = Unattended::new(6, &[LARGE_DISK_BYTES; 2], "data = 4");
    edit(&narrowed.machine, |it| it.replace("data = 4", "data = 2"));
    narrowed.remount();
    for (it, members) in [(shrunk, 4), (narrowed, 6)] {
        it.set_mounted(&[0], false);
        let (status, count) = (it.wait(), it.upkeep.pool.members.all().len());
        assert_eq!((status.health, count), (Health::Healthy, members), "{status:?}");
    }
}

#[test]
fn hotter_classes_wait_for_the_room_that_a_rebuild_needs() {
    let mut it = Unattended::new(6, &[LARGE_DISK_BYTES], "");
    let (pool, file) = (&it.upkeep.pool, it.upkeep.pool.resolve("cold".as_ref()).unwrap());
    (0..).find(|index| pool.write(file, index * 10_000, vec![1; 10_000].into()).is_err());
    pool.set_xattr(file, CLASS_XATTR.as_bytes(), b"hot", XattrMode::Set, |_| true).unwrap();
    it.model = Model::of(pool).unwrap();
    assert!(it.wait().background.no_room_to_regroup > 0);
    it.set_mounted(&[0], false);
    it.replace_until(0.5);
    it.remount();
    it.upkeep.settle(Heal::Auto, &mut |_| true).unwrap();
    let status = it.wait();
    assert_eq!((status.health, status.can_lose), (Health::Healthy, 2), "{status:?}");
}

#[test]
fn an_entry_that_waits_to_be_added_holds_up_no_replacement() {
    let mut it = Unattended::new(6, &[LARGE_DISK_BYTES; 2], "");
    it.upkeep.remove_backend(&Unattended::path(7), &mut |_| true).unwrap();
    edit(&it.machine, |it| it.replacen("backends = [", "backends = ['/simulated/7', ", 1));
    it.remount();
    it.set_mounted(&[0], false);
    let status = it.wait();
    assert_eq!(
        (status.can_lose, status.next),
        (2, Some(Advice::Add { path: Unattended::path(7) }))
    );
}

#[test]
fn a_spare_in_another_domain_is_better_than_none() {
    let machine =
        Machine::with_spares(&[LARGE_DISK_BYTES; 7], 1, REPLACING, &mut Rng::with_seed(1));
    for (index, domain) in "aabbccb".chars().enumerate() {
        edit(&machine, |it| {
            it.replace(&format!("/{index}',"), &format!("/{index}', domain = '{domain}',"))
        });
    }
    let it = Unattended::on(machine);
    it.set_mounted(&[0, 4], false);
    assert_eq!(it.wait().can_lose, 1);
}

#[test]
fn spares_that_are_too_small_or_were_unlisted_hold_up_no_other() {
    for bytes in [1000, DISK_BYTES[0]] {
        let it = Unattended::new(6, &[bytes, LARGE_DISK_BYTES, 2 * LARGE_DISK_BYTES], "");
        edit(&it.machine, |it| it.replace(", { path = '/simulated/8', spare = true }", ""));
        it.set_mounted(&[0, 7], false);
        it.assert_held_up("room");
        let next_id = it.upkeep.pool.members.roster().next_id;
        it.upkeep.replace_overdue(&mut |_| true).unwrap();
        assert_eq!(it.upkeep.pool.members.roster().next_id, next_id);
        it.set_mounted(&[7], true);
        it.upkeep.pool.members.probe_spares();
        let status = it.wait();
        assert_eq!((status.can_lose, it.disk(8).lock().objects.len()), (2, 1), "{status:?}");
    }
}

#[test]
fn a_member_that_changes_places_with_a_spare_is_not_replaced() {
    let it = Unattended::new(6, &[LARGE_DISK_BYTES; 2], "");
    it.machine.swap_contents(&Unattended::path(0), &Unattended::path(6));
    it.upkeep.pool.tend_backends(Heal::Auto);
    assert_eq!((it.wait().next, it.disk(7).lock().objects.len()), (Some(Advice::Remount), 1));
}
