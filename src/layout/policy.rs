//! From the number of backends and the user's settings to the shape of new stripes.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{AUTO, COLD, Class, ClassName, Classes, HOT, WARM, grouping};
use crate::error::{Error, Result, ensure_config};

pub const MAX_BACKENDS: usize = 64;
/// The next extension degree, 85, would make rows of a third of a MiB.
pub(super) const MAX_PRECODED: usize = 51;
const MAX_DELTA: usize = 9;
const MAX_CLASSES: usize = 8;
const MAX_DEFAULT_WIDTH: usize = 16;

#[derive(Clone, Debug, Default)]
pub struct LayoutSettings {
    pub tolerate: Option<usize>,
    pub data: Option<usize>,
    /// By name, in lower case.
    pub classes: BTreeMap<String, ClassSettings>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct ClassSettings {
    pub r: Option<usize>,
    pub delta: Option<usize>,
}

/// How many backends a stripe takes, and for what.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Shape {
    pub k: usize,
    pub globals: usize,
    /// The backends that hold local parities only.
    pub parity_backends: usize,
    /// No group has a smaller δ, whatever its class says.
    pub min_delta: usize,
}

impl Shape {
    pub fn precoded(self) -> usize {
        self.k + self.globals
    }

    pub fn width(self) -> usize {
        self.precoded() + self.parity_backends
    }

    /// How many backends can be lost under every grouping.
    pub fn tolerance(self) -> usize {
        self.globals + self.min_delta - 1
    }

    /// The shape for when only `backends` can take shards. It gives up data shards, then parity backends,
    /// but never tolerance, so it may still be wider than that.
    pub fn narrowed(self, backends: usize) -> Self {
        let k = backends.saturating_sub(self.globals + self.parity_backends).clamp(1, self.k);
        let room = backends.saturating_sub(k + self.globals);
        Self { k, parity_backends: room.clamp(self.min_delta - 1, self.parity_backends), ..self }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    pub tolerate: usize,
    pub shape: Shape,
    pub classes: Classes,
}

impl Layout {
    pub fn new(backends: usize, settings: &LayoutSettings) -> Result<Self> {
        let tolerate = settings.tolerate.unwrap_or(match backends {
            ..5 => 1,
            5..12 => 2,
            12.. => 3,
        });
        check_counts(backends, tolerate, settings)?;
        let shape = choose_shape(backends, tolerate, settings)?;
        Ok(Self { tolerate, shape, classes: choose_classes(shape, settings)? })
    }

    /// The bytes on the backends for each byte of a large file of this class.
    pub fn space(&self, shape: Shape, class: ClassName) -> f64 {
        (shape.precoded() + self.local_parities(shape, &vec![class; shape.k])) as f64
            / shape.k as f64
    }

    /// How many local parities a stripe has whose data shards have these classes.
    pub fn local_parities(&self, shape: Shape, classes: &[ClassName]) -> usize {
        grouping::parity_count(&grouping::group(&self.classes, shape, classes))
    }
}

fn check_counts(backends: usize, tolerate: usize, settings: &LayoutSettings) -> Result<()> {
    ensure_config!(
        (2..=MAX_BACKENDS).contains(&backends),
        "a pool needs at least 2 backends and takes at most {MAX_BACKENDS}, not {backends}; \
         list one directory for each disk"
    );
    ensure_config!(tolerate >= 1, "tolerate = 0 would store no parity; set it to 1 or more");
    ensure_config!(
        tolerate < backends,
        "too few backends: tolerate = {tolerate} needs more than {tolerate}, and there are \
         {backends}; add backends or lower `tolerate`"
    );
    ensure_config!(
        settings.data.is_none_or(|k| (1..=MAX_PRECODED).contains(&k)),
        "`data` is the number of data shards in a stripe; set it from 1 to {MAX_PRECODED}"
    );
    for (name, class) in &settings.classes {
        ensure_config!(
            class.r.is_none_or(|r| (1..=MAX_PRECODED).contains(&r)),
            "class {name:?}: `r` is the reads per repair; set it from 1 to {MAX_PRECODED}"
        );
        ensure_config!(
            class.delta.is_none_or(|delta| (2..=MAX_DELTA).contains(&delta)),
            "class {name:?}: `delta` is the local parities plus one; set it from 2 to {MAX_DELTA}"
        );
    }
    Ok(())
}

fn choose_shape(backends: usize, tolerate: usize, settings: &LayoutSettings) -> Result<Shape> {
    let delta_of = |name: &str| settings.classes.get(name).and_then(|c| c.delta).unwrap_or(2);
    // `hot` counts only if it is set, since its default follows the number of parity backends.
    let set_deltas = settings.classes.iter().filter_map(|(name, class)| match &**name {
        HOT => class.delta,
        _ => Some(delta_of(name)),
    });
    let deltas: Vec<usize> = set_deltas.chain([delta_of(WARM), delta_of(COLD)]).collect();
    let min_delta = deltas.iter().copied().fold(tolerate + 1, usize::min);
    let needed_parity_backends = deltas.iter().copied().fold(2, usize::max) - 1;
    let globals = tolerate + 1 - min_delta;

    let least_k = settings.data.unwrap_or(1);
    let needed = least_k + globals + needed_parity_backends;
    ensure_config!(
        needed <= backends,
        "too few backends: the layout needs {needed} ({least_k} for data, {globals} for global \
         parity and {needed_parity_backends} for local parity), and there are {backends}; add backends, \
         or lower `data`, `tolerate` or a class's `delta`"
    );
    let has_room_for_two = backends >= 12 && least_k + globals + 2 <= backends;
    let parity_backends = needed_parity_backends.max(if has_room_for_two { 2 } else { 1 });
    let width = backends.min(MAX_DEFAULT_WIDTH.max(2 * (globals + parity_backends)));
    let k = settings.data.unwrap_or(width - globals - parity_backends);
    ensure_config!(
        k + globals <= MAX_PRECODED,
        "a stripe holds at most {MAX_PRECODED} data and global parity shards, not {k} + \
         {globals}; lower `data` or `tolerate`"
    );
    Ok(Shape { k, globals, parity_backends, min_delta })
}

fn choose_classes(shape: Shape, settings: &LayoutSettings) -> Result<Classes> {
    let cold_r = shape.precoded().div_ceil(shape.parity_backends / (shape.min_delta - 1));
    let mut defaults = vec![
        (HOT, Some(cold_r.min(2)), (shape.parity_backends + 1).min(3).max(shape.min_delta)),
        (WARM, Some(cold_r.div_ceil(2).max(3).min(cold_r)), 2),
        (COLD, Some(cold_r), 2),
    ];
    let custom = settings.classes.keys().filter(|name| ![HOT, WARM, COLD].contains(&name.as_str()));
    // Before `cold`, which so stays the coldest among equals.
    defaults.splice(2..2, custom.map(|name| (name.as_str(), None, 2)));
    ensure_config!(
        defaults.len() <= MAX_CLASSES,
        "a pool has at most {MAX_CLASSES} classes, hot, warm and cold included; remove some"
    );
    let class = |(name, r, delta): (&str, Option<usize>, usize)| {
        let set = settings.classes.get(name).copied().unwrap_or_default();
        let r = set.r.or(r).ok_or_else(|| {
            Error::Config(format!("class {name:?} has no `r`; set it to the reads per repair"))
        })?;
        Ok(Class { name: class_name(name)?, r, delta: set.delta.unwrap_or(delta) })
    };
    Ok(Classes::new(defaults.into_iter().map(class).collect::<Result<_>>()?))
}

fn class_name(name: &str) -> Result<ClassName> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    let parsed = ClassName::from(name).ok().filter(|_| is_plain && !["", AUTO].contains(&name));
    parsed.ok_or_else(|| {
        Error::Config(format!(
            "{name:?} cannot name a class; use 1 to 20 letters, digits, `-` and `_`, but not `auto`"
        ))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn default_layouts_match_the_table() {
        for (backends, tolerate, shape, classes) in [
            (2, 1, (1, 0, 1), [(1, 2, 2.0), (1, 2, 2.0), (1, 2, 2.0)]),
            (4, 1, (3, 0, 1), [(3, 2, 1.33), (3, 2, 1.33), (2, 2, 1.67)]),
            (6, 2, (4, 1, 1), [(5, 2, 1.5), (3, 2, 1.75), (2, 2, 2.0)]),
            (8, 2, (6, 1, 1), [(7, 2, 1.33), (4, 2, 1.5), (2, 2, 1.83)]),
            (12, 3, (8, 2, 2), [(5, 2, 1.5), (3, 2, 1.75), (2, 3, 2.38)]),
            (16, 3, (12, 2, 2), [(7, 2, 1.33), (4, 2, 1.5), (2, 3, 2.25)]),
            (64, 3, (12, 2, 2), [(7, 2, 1.33), (4, 2, 1.5), (2, 3, 2.25)]),
        ] {
            let layout = Layout::new(backends, &LayoutSettings::default()).unwrap();
            assert_eq!((layout.tolerate, layout.shape.tolerance()), (tolerate, tolerate));
            assert_eq!((layout.shape.k, layout.shape.globals, layout.shape.parity_backends), shape);
            for (name, expected) in [COLD, WARM, HOT].into_iter().zip(classes) {
                let class = layout.classes.get(name);
                let space = (layout.space(layout.shape, class.name) * 100.0).round() / 100.0;
                assert_eq!((class.r, class.delta, space), expected, "{backends} {name}");
            }
        }
    }

    #[test]
    fn narrowing_keeps_the_tolerance() {
        let shape = Layout::new(12, &LayoutSettings::default()).unwrap().shape;
        for backends in 0..=12 {
            let narrow = shape.narrowed(backends);
            assert_eq!((narrow.tolerance(), narrow.width()), (3, backends.max(4)));
        }
    }

    #[test]
    fn any_settings_give_an_error_or_a_layout_that_fits() {
        let mut random = fastrand::Rng::with_seed(7);
        let mut setting = |most| random.bool().then(|| random.usize(0..most));
        for round in 0..20_000 {
            let (tolerate, data) = (setting(40), setting(60));
            let mut class =
                |name: &str| (name.into(), ClassSettings { r: setting(9), delta: setting(6) });
            let classes =
                [HOT, WARM, COLD, "other"][..round % 5].iter().map(|n| class(n)).collect();
            let backends = round % 67;
            if let Ok(layout) = Layout::new(backends, &LayoutSettings { tolerate, data, classes }) {
                assert!(layout.shape.k >= 1 && layout.shape.width() <= backends);
                assert_eq!(layout.shape.tolerance(), layout.tolerate);
                assert!(
                    layout
                        .classes
                        .all()
                        .iter()
                        .all(|c| c.delta <= layout.shape.parity_backends + 1)
                );
            }
        }
    }
}
