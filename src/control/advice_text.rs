//! Puts advice into words, with the commands to run.

use super::advice::{Advice, Remedy};
use crate::members::MOVED;
use crate::shell::quoted;

impl Advice {
    /// `pool` is how commands name the pool.
    pub fn text(&self, pool: &str) -> Option<String> {
        let and = |paths: &[String]| paths.join(", ");
        Some(match self {
            Self::ChooseSide { reason } => reason.clone(),
            Self::Remount => MOVED.into(),
            Self::GrantAccess { paths } => format!(
                "this user cannot read all of {}. Run udlrcfs as the pool's owner, or open each to \
                 this user with `chown -R` or `chmod -R u+rwX`; then run `udlrcfs scrub {pool}`",
                and(paths)
            ),
            Self::Force => format!(
                "too few backends are left to write. Bring the others back, or make them writable; \
                 if they are gone for good, `udlrcfs repair {pool}` goes on without them"
            ),
            Self::MountDegraded => "too few backends are left to write. Bring the others back; if \
                 they are gone for good, mount with --degraded, and replace them"
                .into(),
            Self::MountWritable => "bring back any backend that is gone. Nothing is mended while \
                 the pool is mounted with -o ro; remount it with -o remount,rw"
                .into(),
            Self::MakeRoom { paths, alternatives } => {
                let remedies = alternatives.iter().filter_map(|remedy| remedy.text(pool));
                let remedies: String = remedies.map(|text| format!(", or {text}")).collect();
                format!(
                    "changes cannot be saved, for lack of room on {}. Free space there{remedies}",
                    and(paths)
                )
            }
            Self::RestoreFiles { paths } if paths.is_empty() => {
                format!(
                    "`udlrcfs scrub {pool}` names all that is lost; restore or delete those files, and delete any snapshot that it names"
                )
            }
            Self::RestoreFiles { paths } => format!(
                "bring back {} if you can. Otherwise `udlrcfs scrub {pool}` names all that is lost; \
                 restore or delete those files, and delete any snapshot that it names",
                and(paths)
            ),
            Self::Replace { id, path } => format!(
                "bring the offline backend {path} back, or run `udlrcfs backend replace {pool} {id} NEW`"
            ),
            Self::MakeRoomToHeal { paths } => format!(
                "healing is stuck: {} too full, and the others cannot stand in. Delete files, free \
                 space there, or add a larger backend; then run `udlrcfs repair {pool}`",
                and(paths) + if paths.len() == 1 { " is" } else { " are" }
            ),
            Self::MakeRoomForMetadata { id, path } => format!(
                "{path} is too full for the pool's metadata. Free space on its disk, or run \
                 `udlrcfs backend replace {pool} {id} NEW`"
            ),
            Self::Wait => {
                "healing is under way; `udlrcfs wait` on the mount point waits for it".into()
            }
            Self::Repair => format!("`udlrcfs repair {pool}` rebuilds what is missing"),
            Self::Unlist { path } => format!(
                "an entry holds no backend of this pool; `udlrcfs backend remove {pool} {}` drops it, \
                 and leaves its files",
                quoted(path)
            ),
            Self::Add { path } => {
                format!(
                    "`udlrcfs backend add {pool} {}` enrols the new path. Make sure that its disk is mounted; \
                 if that has been replaced, `backend remove` drops the entry instead",
                    quoted(path)
                )
            }
            Self::FreeSpare { path } => format!(
                "the spare {path} is in use, although no backend is gone. `udlrcfs backend remove {pool} {}` \
                 makes it stand by again. To keep it in use instead, delete `spare = true` from its entry",
                quoted(path)
            ),
            Self::MakeRoomToRegroup { paths } if paths.is_empty() => format!(
                "some files still have the parity of their old class; `udlrcfs repair {pool}` changes it"
            ),
            Self::MakeRoomToRegroup { paths } => format!(
                "some files keep the parity of their old class, for lack of room on {}. Delete files, \
                 or free space there; then run `udlrcfs repair {pool}`",
                and(paths)
            ),
            Self::Restripe => {
                format!("`udlrcfs restripe {pool}` brings old stripes to the current layout")
            }
            Self::Unknown => return None,
        })
    }
}

impl Remedy {
    fn text(self, pool: &str) -> Option<String> {
        Some(match self {
            Self::DeleteFiles => "delete files from the pool".into(),
            Self::DeleteSnapshots => {
                format!("delete snapshots, which `udlrcfs snapshot list {pool}` shows")
            }
            Self::AddBackend => format!("run `udlrcfs backend add {pool} PATH`"),
            Self::Force => {
                format!("go on without the full and the absent with `udlrcfs repair {pool}`")
            }
            Self::Unknown => return None,
        })
    }
}
