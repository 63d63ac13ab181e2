//! What the administrator should do next. It is data, so that a test can follow it to its end.

use serde::{Deserialize, Serialize};

use super::{Health, Status};
use crate::config::Heal;
use crate::ids::BackendId;
use crate::members::{AHEAD, Member, Outage, Standing};
use crate::pool::Pool;
use crate::upkeep::{Outlook, Replacement, Upkeep};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "kebab-case")]
pub enum Advice {
    /// Some backends may come from a copy of the pool.
    ChooseSide {
        reason: String,
    },
    /// Disks have changed places under the mount.
    Remount,
    GrantAccess {
        paths: Vec<String>,
    },
    /// Without a quorum, and so giving up on the backends that stay away.
    Force,
    MountDegraded,
    MountWritable,
    /// For changes that cannot be saved.
    MakeRoom {
        paths: Vec<String>,
        alternatives: Vec<Remedy>,
    },
    /// `paths` are the backends whose return might save the files.
    RestoreFiles {
        paths: Vec<String>,
    },
    Replace {
        id: String,
        path: String,
    },
    MakeRoomToHeal {
        paths: Vec<String>,
    },
    MakeRoomForMetadata {
        id: String,
        path: String,
    },
    Wait,
    Repair,
    Unlist {
        path: String,
    },
    Add {
        path: String,
    },
    /// The backend that it was to replace has come back.
    FreeSpare {
        path: String,
    },
    /// Files keep the parity of their old class meanwhile.
    MakeRoomToRegroup {
        paths: Vec<String>,
    },
    Restripe,
    /// From a later release.
    #[serde(other)]
    Unknown,
}

/// What would help instead of freeing space on the disks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Remedy {
    DeleteFiles,
    DeleteSnapshots,
    AddBackend,
    Force,
    #[serde(other)]
    Unknown,
}

impl Remedy {
    /// Only those that would work: nobody must delete files in vain.
    fn all_for(pool: &Pool) -> Vec<Self> {
        let (can_commit, members) = (pool.members.can_commit(), &pool.members);
        let roomy = pool.with_room_for_tree();
        let has_spare_parity = members.count_without_tree() < members.tolerate()
            && pool.shard_bytes().keys().any(|id| members.is_attached(*id) && !roomy.contains(id));
        let can_delete = members.can_recover() && (can_commit || has_spare_parity);
        let has_snapshots = !pool.state().tree.snapshots.is_empty();
        [
            (Self::DeleteSnapshots, can_delete && has_snapshots),
            (Self::DeleteFiles, can_delete),
            (Self::AddBackend, pool.has_quorum_with_room()),
            (Self::Force, pool.would_force_make_room()),
        ]
        .into_iter()
        .filter_map(|(remedy, would_work)| would_work.then_some(remedy))
        .collect()
    }
}

impl Advice {
    pub fn of(upkeep: &Upkeep, status: &Status) -> Option<Self> {
        let (pool, members) = (&*upkeep.pool, &*upkeep.pool.members);
        let paths = |wanted: &dyn Fn(&Member) -> bool| {
            Vec::from_iter(members.those(wanted).iter().map(|member| member.location()))
        };
        let paths_of = |ids: &[BackendId]| paths(&|member| ids.contains(&member.id));
        let is_offline = |member: &Member| member.state().trust().is_offline();
        let is_mounted_read_only = upkeep.is_mounted() && pool.access().is_read_only();
        let denied = paths(&Member::denies_reads);
        let moved = paths(&|member| member.is_in(&Standing::Offline(Outage::Moved)));
        let ahead = paths(&|member| member.is_in(&Standing::Offline(Outage::Ahead)));
        let roomy = pool.with_room_for_tree();
        let full = members.those(|it| it.is_attached() && !roomy.contains(&it.id));
        let full = Vec::from_iter(full.iter().map(|member| member.id));
        let are_all_full = !full.is_empty() && roomy.is_empty();
        let could_write_checkpoint =
            || members.is_quorum(|id, it| !it.trust().is_offline() && !full.contains(&id));
        let offline = members.those(is_offline);
        let is_being_replaced =
            |it: &Member| matches!(upkeep.replacement_of(it), Some(Replacement::UnderWay));
        let is_any_being_replaced = offline.iter().any(|it| is_being_replaced(it));
        let outsider = members.outsiders().into_iter().find(|it| !it.site.is_spare());
        let spares_in_use = paths(&Member::is_spare);
        if let Some(reason) = pool.doubt() {
            return Some(Self::ChooseSide { reason });
        }
        let is_ill = status.health != Health::Healthy;
        Some(match status.health {
            _ if is_ill && !denied.is_empty() => Self::GrantAccess { paths: denied },
            _ if !moved.is_empty() => Self::Remount,
            _ if !ahead.is_empty() => {
                Self::ChooseSide { reason: format!("{}: {AHEAD}", ahead.join(", ")) }
            }
            _ if is_ill && is_mounted_read_only => Self::MountWritable,
            _ if pool.is_out_of_room() || (!status.has_quorum && are_all_full) => Self::MakeRoom {
                paths: paths_of(&pool.store.nearly_full(2 * status.buffered_bytes)),
                alternatives: Remedy::all_for(pool),
            },
            // A command on a pool that is not mounted ends its own waiver.
            _ if !upkeep.is_mounted()
                && !offline.is_empty()
                && !members.could_regain_quorum(&full) =>
            {
                Self::MountDegraded
            }
            _ if !status.has_quorum => Self::Force,
            Health::DataUnreadable => Self::RestoreFiles { paths: paths(&is_offline) },
            // Replacing a backend takes a checkpoint too.
            Health::Degraded if !full.is_empty() && !could_write_checkpoint() => {
                Self::MakeRoom { paths: paths_of(&full), alternatives: Vec::new() }
            }
            _ if is_any_being_replaced => Self::Wait,
            _ if !offline.is_empty() => {
                Self::Replace { id: members.id_text(offline[0].id), path: offline[0].location() }
            }
            Health::Degraded => match upkeep.outlook() {
                Outlook::NoRoomForTree(id) => Self::MakeRoomForMetadata {
                    id: members.id_text(id),
                    path: paths_of(&[id]).concat(),
                },
                Outlook::NoRoom(backends) => Self::MakeRoomToHeal { paths: paths_of(&backends) },
                Outlook::CanGoOn if upkeep.is_mounted() && pool.config.heal == Heal::Auto => {
                    Self::Wait
                }
                Outlook::CanGoOn => Self::Repair,
            },
            Health::Healthy => match outsider {
                // A spare has taken its place, and the entry is all that is left of it.
                Some(it) if !it.is_usable || (it.may_be_replaced && !spares_in_use.is_empty()) => {
                    Self::Unlist { path: it.site.location.clone() }
                }
                Some(it) => Self::Add { path: it.site.location.clone() },
                None if !spares_in_use.is_empty() => {
                    Self::FreeSpare { path: spares_in_use[0].clone() }
                }
                None if status.background.no_room_to_regroup > 0 => {
                    let stripe_bytes = pool.store.capacity().stripe_bytes as u64;
                    Self::MakeRoomToRegroup {
                        paths: paths_of(&pool.store.nearly_full(stripe_bytes)),
                    }
                }
                None if upkeep.would_restripe() && !is_mounted_read_only => Self::Restripe,
                None => return None,
            },
        })
    }
}
