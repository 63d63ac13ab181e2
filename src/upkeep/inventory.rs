//! Compares the shards that a backend has with those that the tree says it should have.

use crate::layout::{Role, Shard};
use crate::members::Member;
use crate::meta;
use crate::pool::Pool;
use crate::store::Flaw;

/// Takes the inventory of one backend that needs it. No shard may be healed or moved meanwhile.
pub fn step(pool: &Pool) -> bool {
    let Some(member) = pool.members.those(Member::needs_inventory).pop() else { return false };
    let requests = member.state().inventory_requests;
    // With no stripe half made, each id in use is either in the tree or will never be.
    let (stripes, unused_id, _pin) = {
        let _no_placing = pool.placing.write();
        let state = pool.state();
        (state.tree.stripes.descriptions(), pool.store.unused_id(), state.pin())
    };
    let may_sweep = pool.may_sweep();
    let Ok(mut found) = pool.store.list(&member) else { return !member.is_attached() };

    for shard in stripes.iter().flat_map(|s| s.shards()).filter(|shard| shard.backend == member.id)
    {
        let mut damage = pool.store.damage.lock();
        if !found.remove(&shard.id) {
            damage.note(shard, Flaw::Absent);
        } else if damage.flaw(shard) == Some(Flaw::Absent) {
            damage.clear(shard);
        }
    }
    if may_sweep {
        let orphans = found.into_iter().filter(|shard| match shard.role {
            Role::Precoded(_) => shard.stripe.0 < unused_id,
            Role::Local(group, _) => shard.stripe.0.max(group.0) < unused_id,
        });
        pool.state().discard(orphans.map(|id| Shard { id, backend: member.id }).collect());
    }
    // Where deletions send no events, this is what notices a lost checkpoint.
    pool.without_checkpoints(|| {
        if meta::holds_checkpoint(&pool.members, &member).is_ok_and(|holds| !holds) {
            member.fall_behind();
        }
    });
    let mut state = member.state();
    state.inventory_requests -= requests;
    state.was_inventoried |= state.inventory_requests == 0;
    true
}
