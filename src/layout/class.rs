//! Locality classes: a name for an `(r, δ)`.

use std::cmp::Reverse;

use arrayvec::ArrayString;

/// Inline, because every stripe holds one for each data shard.
pub type ClassName = ArrayString<20>;

pub const HOT: &str = "hot";
pub const WARM: &str = "warm";
pub const COLD: &str = "cold";
/// The tag that leaves the choice to heat. It is no class.
pub const AUTO: &str = "auto";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Class {
    pub name: ClassName,
    pub r: usize,
    pub delta: usize,
}

/// A pool's classes, hottest first. `hot`, `warm` and `cold` are always among them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Classes(Vec<Class>);

impl Classes {
    /// Orders by cost of repair, and equals as given.
    pub(super) fn new(mut classes: Vec<Class>) -> Self {
        classes.sort_by_key(|class| (class.r, Reverse(class.delta)));
        Self(classes)
    }

    pub fn all(&self) -> &[Class] {
        &self.0
    }

    /// Ignores letter case and surrounding white space.
    pub fn find(&self, name: &str) -> Option<Class> {
        self.0.iter().copied().find(|class| class.name.eq_ignore_ascii_case(name.trim()))
    }

    /// 0 for the hottest class. One that is no longer configured counts as the coldest.
    pub fn rank(&self, name: &str) -> usize {
        self.0.iter().position(|class| &class.name == name).unwrap_or(self.0.len() - 1)
    }

    pub fn get(&self, name: &str) -> Class {
        self.0[self.rank(name)]
    }

    pub fn coldest(&self) -> Class {
        self.0[self.0.len() - 1]
    }

    pub fn hotter(&self, one: ClassName, other: ClassName) -> ClassName {
        if self.rank(&other) < self.rank(&one) { other } else { one }
    }
}
