//! Which class a file has, and why.

use serde::{Deserialize, Serialize};

use super::{Pool, State};
use crate::error::Result;
use crate::ids::Ino;
use crate::layout::{AUTO, COLD, ClassName, Classes, HOT, Stripe, WARM};
use crate::meta::{Inode, Place, Record, Timestamp};

pub const CLASS_XATTR: &str = "user.udlrcfs.class";
/// The classes that heat chooses among, by level.
pub const LEVELS: [&str; 3] = [COLD, WARM, HOT];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ClassSource {
    Xattr,
    Inherited,
    Heat,
    Default,
}

/// `Some(None)` for `auto`. A tag whose class is no longer configured counts as none.
fn own_tag(classes: &Classes, inode: &Inode) -> Option<Option<ClassName>> {
    match str::from_utf8(inode.xattr(CLASS_XATTR.as_bytes())?).ok()? {
        AUTO => Some(None),
        name => Some(Some(classes.find(name)?.name)),
    }
}

impl State {
    /// The class that tags give an inode, and the inode that carries the tag. A file with several
    /// names inherits the hottest.
    pub fn tag_of(&self, classes: &Classes, ino: Ino) -> Option<(ClassName, Ino)> {
        // What only snapshots hold is cold.
        let inode = self.tree.get(ino).ok().filter(|_| ino.is_live())?;
        if let Some(tag) = own_tag(classes, inode) {
            return Some((tag?, ino));
        }
        let inherited = inode.parents().filter_map(|it| self.tag_within(classes, it));
        inherited.min_by_key(|(class, _)| classes.rank(class))
    }

    /// The tag that a directory passes on to its entries.
    fn tag_within(&self, classes: &Classes, directory: Ino) -> Option<(ClassName, Ino)> {
        let mut ancestry = self.tree.ancestry(directory);
        let (tag, carrier) = ancestry.find_map(|(at, it)| Some((own_tag(classes, it)?, at)))?;
        Some((tag?, carrier))
    }

    fn has_own_tag(&self, classes: &Classes, ino: Ino) -> bool {
        self.tree.get(ino).is_ok_and(|inode| own_tag(classes, inode).is_some())
    }

    /// Has the classes of all stripes at or below an inode reviewed.
    pub(super) fn note_reclassed(&mut self, ino: Ino) {
        self.reclassed.insert(ino, 0);
    }

    pub fn level_of(&self, ino: Ino) -> usize {
        self.tree.heat.get(&ino).map_or(0, |heat| usize::from(heat.level).min(LEVELS.len() - 1))
    }

    pub fn class_of(&self, classes: &Classes, ino: Ino) -> (ClassName, ClassSource) {
        match (self.tag_of(classes, ino), self.level_of(ino)) {
            (Some((class, carrier)), _) if carrier == ino => (class, ClassSource::Xattr),
            (Some((class, _)), _) => (class, ClassSource::Inherited),
            (None, 0) => (classes.get(COLD).name, ClassSource::Default),
            (None, level) => (classes.get(LEVELS[level]).name, ClassSource::Heat),
        }
    }

    /// The class that each data shard of a stripe should have now.
    pub fn wanted_classes(&self, classes: &Classes, stripe: &Stripe) -> Vec<ClassName> {
        let uses = self.tree.uses_of(stripe.id);
        let ranges = uses.chunk_by(|one, other| one.ino == other.ino).flat_map(|file| {
            let (class, _) = self.class_of(classes, file[0].ino);
            file.iter().map(move |used| (stripe.transform.stored_range(used.stripe_range()), class))
        });
        stripe.geometry.shard_classes(stripe.shape, classes, ranges)
    }
}

impl Pool {
    /// Records its heat too, so that a crash does not undo a promotion.
    pub fn set_level(&self, ino: Ino, level: usize, uses: f64, time: Timestamp) -> Result<()> {
        let mut state = self.state.lock();
        state.emit(Record::Heat { ino, uses: uses as f32, time })?;
        state.emit(Record::Promote { ino, level: level as u8 })?;
        state.note_reclassed(ino);
        Ok(())
    }

    /// Queues the stripes of some files whose class may have changed. False if there are none.
    pub fn walk_reclassed(&self, most_looks: usize) -> bool {
        let layout = self.store.layout();
        let mut state = self.state.lock();
        let has_work = !state.reclassed.is_empty();
        let mut looks_left = most_looks;
        while looks_left > 0
            && let Some((ino, offset)) = state.reclassed.pop_last()
        {
            let extents = state.tree.extents(ino, offset..u64::MAX);
            let entries = state.tree.entries(ino, offset).into_iter().flatten();
            let mut parts = (extents.map(|extent| (extent.offset, Some(extent.place), None)))
                .chain(entries.map(|(position, _, child)| (position, None, Some(child))));
            let taken: Vec<_> = parts.by_ref().take(most_looks).collect();
            let rest = parts.next().map(|(offset, ..)| (ino, offset));
            drop(parts);
            state.reclassed.extend(rest);
            looks_left = looks_left.saturating_sub(1 + taken.len());
            for (_, place, child) in taken {
                if let Some(Place::Stripe(id, _)) = place {
                    state.tree.stripes.unreviewed.insert(id);
                    state.tree.stripes.unweighed.iter_mut().for_each(|it| it.insert(id));
                }
                if let Some(heir) = child.filter(|&it| !state.has_own_tag(&layout.classes, it)) {
                    state.note_reclassed(heir);
                }
            }
        }
        has_work
    }

    /// Queues an inode for regrouping if a name that has gone `from` one directory `to` another may
    /// have changed its class. It looks at none of its other names, which may be many.
    pub(super) fn note_moved_name(
        &self,
        state: &mut State,
        ino: Ino,
        from: Option<Ino>,
        to: Option<Ino>,
    ) {
        let layout = self.store.layout();
        let [before, after] =
            [from, to].map(|at| state.tag_within(&layout.classes, at?).map(|(class, _)| class));
        // A walk that is still queued may no longer pass through this inode.
        let is_affected = before != after || !state.reclassed.is_empty();
        // A file without a name is about to go, and is not worth new parities.
        if is_affected && !state.tree.orphans().contains(ino) {
            state.note_reclassed(ino);
        }
    }
}
