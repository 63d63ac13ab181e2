//! What is unwise about where the backends are, or about the snapshots, however healthy the pool.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::backend::Medium;
use crate::config::Config;
use crate::members::Outsider;
use crate::pool::Pool;

const LIFECYCLE_RULE: &str = r#"{"Status":"Enabled","Filter":{"Prefix":"PREFIX/"},"NoncurrentVersionExpiration":{"NoncurrentDays":1},"Expiration":{"ExpiredObjectDeleteMarker":true}}"#;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Warning {
    /// Text, so that a kind of a later release can be read.
    pub kind: String,
    pub paths: Vec<String>,
    pub text: String,
}

impl Warning {
    /// It does no I/O.
    pub fn all(pool: &Pool) -> Vec<Self> {
        let members = pool.members.those(|member| member.is_attached());
        let sites = members.iter().filter_map(|member| member.site.as_ref());
        let stores =
            sites.filter_map(|site| Some((site.location.clone(), site.backend.store_traits()?)));
        let (mut warnings, mut versioned) = (Placement::of(pool).warnings(), Vec::new());
        for (path, store) in stores {
            versioned.extend(store.keeps_versions.then(|| path.clone()));
            warnings.extend(store.quota.map(|answer| Self {
                kind: "quota".into(),
                text: format!(
                    "{path} has met its quota ({answer}). Delete files, or raise it and run `udlrcfs \
                     repair`. With a `capacity` below the quota, the pool keeps the room that it needs"
                ),
                paths: vec![path],
            }));
        }
        warnings.extend((!versioned.is_empty()).then(|| Self {
            kind: "versioned".into(),
            text: format!(
                "these keep old versions, so deleting frees nothing, and each renewal of the lease \
                 adds one: {}. Turn versioning off, or make sure that the bucket has this lifecycle \
                 rule: {LIFECYCLE_RULE}",
                versioned.join(", ")
            ),
            paths: versioned,
        }));
        warnings.extend(Self::of_waiting_pages(pool));
        warnings.extend(Self::of_spares(pool));
        warnings.extend(Self::of_hidden_snapshots(pool));
        warnings.extend(Self::of_full_snapshots(pool));
        warnings
    }

    pub(super) fn of_hidden_snapshots(pool: &Pool) -> Option<Self> {
        let (state, name) = (pool.state(), &pool.config.snapshots.directory);
        (!state.tree.snapshots.is_empty() && state.are_snapshots_hidden()).then(|| Self {
            kind: "snapshots-hidden".into(),
            paths: vec![format!("/{name}")],
            text: format!(
                "the snapshots cannot be browsed, as the root has a real entry named {name}. Rename \
                 it, or set another `directory` in `[snapshots]` and mount again"
            ),
        })
    }

    fn of_full_snapshots(pool: &Pool) -> Option<Self> {
        let usage = pool.usage();
        let problem = if !pool.state().tree.snapshots.is_empty() && pool.lacks_metadata_room() {
            "the pool has no room for more metadata, so files that a snapshot has cannot be changed \
             or deleted"
                .into()
        } else if usage.is_filled_by_snapshots() {
            let held = bytesize::ByteSize(usage.snapshot_bytes);
            format!("the pool is nearly full, and snapshots hold {held} that no file has any more")
        } else {
            return None;
        };
        let text = format!(
            "{problem}. `udlrcfs snapshot list` shows the snapshots, and `udlrcfs snapshot delete` makes room"
        );
        Some(Self { kind: "snapshots-fill".into(), paths: Vec::new(), text })
    }

    pub(super) fn of_schedule(failure: &str) -> Self {
        let text = format!("the schedule cannot take its snapshot: {failure}");
        Self { kind: "schedule".into(), paths: Vec::new(), text }
    }

    fn of_waiting_pages(pool: &Pool) -> Option<Self> {
        let bytes @ 1.. = pool.waiting_page_bytes() else { return None };
        let remedy = match pool.members.can_commit() {
            true => "the pool is full. Delete files or snapshots, or add a backend",
            false => "there is no quorum. Bring backends back",
        };
        let text = format!(
            "{} that programs have written through mappings are only in memory, as {remedy}",
            bytesize::ByteSize(bytes as u64)
        );
        Some(Self { kind: "waiting-pages".into(), paths: Vec::new(), text })
    }

    fn of_spares(pool: &Pool) -> Option<Self> {
        let (ready, unready): (Vec<_>, Vec<_>) =
            pool.members.spares().into_iter().partition(Outsider::is_ready_spare);
        let (spares, problem) = match pool.config.replace_after {
            None if unready.is_empty() => {
                (ready, "are used only by `udlrcfs backend replace`, as `replace_after` is not set")
            }
            _ => (unready, "are offline, and cannot stand in for a backend that fails"),
        };
        let paths = Vec::from_iter(spares.iter().map(|it| it.site.location.clone()));
        let text = format!("these spares {problem}: {}", paths.join(", "));
        (!paths.is_empty()).then(|| Self { kind: "spare".into(), paths, text })
    }

    /// For buckets with rotten shards, which may only be out of reach.
    pub fn withheld(paths: Vec<String>) -> Option<Self> {
        let text = format!(
            "these have shards that are damaged or withheld: {}. The log has any answer of the store. \
             If they are archived or forbidden, put that right and run `udlrcfs scrub` before you give \
             up any file",
            paths.join(", ")
        );
        (!paths.is_empty()).then(|| Self { kind: "withheld".into(), paths, text })
    }
}

/// A backend that is a directory.
#[derive(PartialEq)]
struct Placed {
    path: String,
    domain: Option<String>,
    medium: Medium,
}

#[derive(Default)]
pub struct Placement(Vec<Placed>);

impl Placement {
    /// Of the members that are attached. It does no I/O.
    pub fn of(pool: &Pool) -> Self {
        let members = pool.members.those(|member| member.is_attached());
        let sites = members.iter().filter_map(|member| member.site.as_ref());
        let placed = sites.filter_map(|site| {
            let medium = site.backend.medium()?;
            Some(Placed { path: site.location.clone(), domain: site.domain.clone(), medium })
        });
        Self(placed.collect())
    }

    pub fn planned(config: &Config) -> Self {
        let placed = config.backends.iter().filter_map(|entry| {
            let medium = Medium::of(entry.path()?).ok()?;
            Some(Placed { path: entry.location.clone(), domain: entry.domain.clone(), medium })
        });
        Self(placed.collect())
    }

    pub fn shared_filesystems(&self) -> Vec<Vec<String>> {
        self.sharing(filesystem).iter().map(|group| paths(group)).collect()
    }

    pub fn warnings(&self) -> Vec<Warning> {
        let filesystems = self.sharing(filesystem);
        let mut disks = self.sharing(|medium| &medium.disks);
        disks.retain(|group| !filesystems.contains(group));
        // Whoever has put them in one domain knows, and so does the pool.
        let undeclared = |mut groups: Vec<Vec<&'_ Placed>>| -> Vec<Vec<String>> {
            groups.retain(|all| {
                all.iter().any(|it| it.domain.is_none() || it.domain != all[0].domain)
            });
            groups.iter().map(|group| paths(group)).collect()
        };
        let those = |is_meant: fn(&Medium) -> bool| {
            vec![paths(&Vec::from_iter(self.0.iter().filter(|it| is_meant(&it.medium))))]
        };
        let separate = "Give each a disk of its own, or all of them one `domain`";
        let kinds = [
            (
                "shared-filesystem",
                undeclared(filesystems),
                "share a filesystem, and fail together",
                separate,
            ),
            ("shared-disk", undeclared(disks), "share a disk, and fail together", separate),
            (
                "ignores-modes",
                those(|it| it.is_open_to_others && it.ignores_modes),
                "are on a filesystem that ignores file modes, so other users may be able to read or \
                 change them",
                "Use another filesystem, or mount it with umask=077",
            ),
            (
                "open-to-others",
                those(|it| it.is_open_to_others && !it.ignores_modes),
                "can be opened by other users, who can then keep the pool from mounting",
                "Have their owner run `chmod go-rwx` on them",
            ),
        ];
        let warnings = kinds.into_iter().flat_map(|(kind, groups, problem, remedy)| {
            groups.into_iter().filter(|paths| !paths.is_empty()).map(move |paths| Warning {
                kind: kind.into(),
                text: format!("these {problem}: {}. {remedy}", paths.join(", ")),
                paths,
            })
        });
        warnings.collect()
    }

    /// Each set of several that have one of their `parts` in common, once.
    fn sharing(&self, parts: fn(&Medium) -> &[String]) -> Vec<Vec<&Placed>> {
        let mut by_part = BTreeMap::<&str, Vec<&Placed>>::new();
        for placed in &self.0 {
            parts(&placed.medium).iter().for_each(|it| by_part.entry(it).or_default().push(placed));
        }
        let mut groups = Vec::new();
        for mut group in by_part.into_values() {
            group.dedup();
            if group.len() > 1 && !groups.contains(&group) {
                groups.push(group);
            }
        }
        groups
    }
}

fn filesystem(medium: &Medium) -> &[String] {
    std::slice::from_ref(&medium.filesystem)
}

fn paths(group: &[&Placed]) -> Vec<String> {
    group.iter().map(|it| it.path.clone()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn warnings(backends: &[(&str, &str, Option<&str>)]) -> Vec<String> {
        let placed = backends.iter().zip('a'..).map(|((filesystem, disks, domain), path)| {
            let (filesystem, disks) =
                (filesystem.to_string(), disks.split(' ').map(Into::into).collect());
            let medium = Medium { filesystem, disks, ..Medium::default() };
            Placed { path: path.into(), domain: domain.map(Into::into), medium }
        });
        let all = Placement(placed.collect()).warnings();
        all.iter().map(|it| format!("{} {}", it.kind, it.paths.concat())).collect()
    }

    #[test]
    fn each_set_that_fails_together_is_named_once_unless_it_is_a_domain() {
        assert!(warnings(&[("1", "sda sda", None), ("2", "sdb", None)]).is_empty());
        assert_eq!(warnings(&[("1", "sda", None), ("1", "sda", None)]), ["shared-filesystem ab"]);
        assert_eq!(warnings(&[("1", "sda sdb", None), ("2", "sda sdb", None)]), ["shared-disk ab"]);
        let boxed = ("1", "sda", Some("box"));
        assert_eq!(warnings(&[boxed, boxed, ("2", "sda", Some("other"))]), ["shared-disk abc"]);
    }
}
