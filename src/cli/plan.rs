//! `plan`: what a layout costs and survives, beside Reed-Solomon and replication.

use std::path::Path;

use serde::Serialize;

use super::Exit;
use super::output::{Output, counted, row, table};
use crate::config::Config;
use crate::control::{Placement, Warning};
use crate::error::Result;
use crate::layout::{COLD, Class, Layout, LayoutSettings, Role, domains, survival};

/// How many losses beyond the tolerance are shown.
const FURTHER_LOSSES: usize = 3;

#[derive(Serialize)]
struct Plan {
    backends: usize,
    tolerate: usize,
    /// How many whole domains can be lost, if any backend has one.
    tolerate_domains: Option<usize>,
    k: usize,
    global_parities: usize,
    /// The backends of a stripe that hold its local parities.
    #[serde(rename = "spares")]
    parity_backends: usize,
    /// The classes, hottest first, then `reed-solomon` and `replication`.
    schemes: Vec<Scheme>,
    shared_filesystems: Vec<Vec<String>>,
    warnings: Vec<Warning>,
}

#[derive(Serialize)]
struct Scheme {
    name: String,
    r: Option<usize>,
    delta: Option<usize>,
    /// Bytes stored for each byte of data.
    space: f64,
    /// The most shards read to rebuild one data shard.
    reads: usize,
    /// The share of all losses of 1, 2, 3... backends that a stripe survives.
    survives: Vec<f64>,
}

pub fn plan(
    out: Output,
    file: Option<&Path>,
    disks: usize,
    tolerate: Option<usize>,
) -> Result<Exit> {
    let config = file.map(Config::load).transpose()?;
    let (backends, layout) = match &config {
        Some(config) => (config.regular_backends().count(), config.layout.clone()),
        None => (disks, Layout::new(disks, &LayoutSettings { tolerate, ..Default::default() })?),
    };
    let placement = config.as_ref().map(Placement::planned).unwrap_or_default();
    let plan = Plan {
        backends,
        tolerate: layout.tolerate,
        tolerate_domains: config.as_ref().and_then(tolerated_domains),
        k: layout.shape.k,
        global_parities: layout.shape.globals,
        parity_backends: layout.shape.parity_backends,
        schemes: schemes(&layout, backends),
        shared_filesystems: placement.shared_filesystems(),
        warnings: placement.warnings(),
    };
    out.report(&plan, |plan| [costs(plan), picture(&layout), remarks(plan)].join(&String::new()))?;
    Ok(Exit::Done)
}

fn schemes(layout: &Layout, backends: usize) -> Vec<Scheme> {
    let (shape, tolerate) = (layout.shape, layout.tolerate);
    let shares = |survived: Vec<f64>| {
        let losses = 1..=backends.min(tolerate + FURTHER_LOSSES);
        losses.map(|lost| survival::share(&survived, backends, lost)).collect()
    };
    let own = |class: &Class| {
        let stripe = layout.specimen(vec![class.name; shape.k]);
        let reads =
            (0..shape.k).filter_map(|shard| Some(stripe.group_of(shard)?.members.len())).max();
        Scheme {
            name: class.name.to_string(),
            r: Some(class.r),
            delta: stripe.group_of(0).map(|group| group.parities.len() + 1),
            space: layout.space(shape, class.name),
            reads: reads.unwrap_or(shape.k).min(shape.k),
            survives: shares(survival::of_stripe(&stripe)),
        }
    };
    let mds = |(name, width): (&str, usize)| Scheme {
        name: name.into(),
        r: None,
        delta: None,
        space: width as f64 / (width - tolerate) as f64,
        reads: width - tolerate,
        survives: shares(survival::of_mds(width, tolerate)),
    };
    let peers = [("reed-solomon", shape.width()), ("replication", tolerate + 1)].map(mds);
    layout.classes.all().iter().map(own).chain(peers).collect()
}

fn tolerated_domains(config: &Config) -> Option<usize> {
    config.regular_backends().find(|backend| backend.domain.is_some())?;
    let candidates = config.regular_backends().map(|it| (&it.domain, it.domain.clone())).collect();
    let chosen = domains::spread(candidates, config.layout.shape.width());
    Some(domains::tolerated(&domains::counts(chosen.into_iter().cloned()), config.layout.tolerate))
}

fn costs(plan: &Plan) -> Vec<String> {
    let mut lines = vec![
        format!(
            "{}, of which any {} can be lost.",
            counted(plan.backends, "backend"),
            plan.tolerate
        ),
        String::new(),
    ];
    let losses = (1..=plan.schemes[0].survives.len()).map(|lost| format!("{lost} LOST"));
    let heading = row!["", "(R, δ)", "SPACE", "READS"].into_iter().chain(losses).collect();
    let rows = plan.schemes.iter().map(|it| {
        let locality =
            it.r.zip(it.delta).map(|(r, delta)| format!("({r}, {delta})")).unwrap_or_default();
        let cells = row![it.name, locality, format!("{:.2}", it.space), it.reads];
        cells.into_iter().chain(it.survives.iter().map(|&share| percent(share))).collect()
    });
    lines.extend(table([heading].into_iter().chain(rows)));
    lines.extend([
        String::new(),
        "READS is the shards read to rebuild one. A percentage is the share of such losses that one".into(),
        "stripe survives. Roles rotate, so below 100% a large pool will lose some of its stripes.".into(),
    ]);
    lines
}

/// Rounds down, so that only certainty shows as 100%.
fn percent(share: f64) -> String {
    let tenths = (share * 1000.0 + 1e-9).floor();
    if tenths % 1000.0 == 0.0 {
        format!("{}%", tenths / 10.0)
    } else {
        format!("{:.1}%", tenths / 10.0)
    }
}

fn picture(layout: &Layout) -> Vec<String> {
    let shape = layout.shape;
    let roles = [("D", shape.k), ("G", shape.globals), ("L", shape.parity_backends)];
    let roles =
        roles.into_iter().flat_map(|(letter, count)| std::iter::repeat_n(letter.to_owned(), count));
    let rows = layout.classes.all().iter().map(|class| {
        let stripe = layout.specimen(vec![class.name; shape.k]);
        let mut cells = vec![String::new(); shape.width()];
        for shard in stripe.shards() {
            let group =
                stripe.groups.iter().position(|group| group.has(shard.id.role)).unwrap_or(0);
            let first = if matches!(shard.id.role, Role::Local(..)) { b'A' } else { b'a' };
            cells[usize::from(shard.backend.0)].push(char::from(first + (group % 26) as u8));
        }
        row![class.name].into_iter().chain(cells).collect()
    });
    let heading = row!["backend"].into_iter().chain(roles).collect();
    let mut lines = vec![
        "One stripe, a column for each backend: Data, Global parity and Local parity.".to_owned(),
        "Shards with the same letter form a group, whose parity is the capital.".to_owned(),
        String::new(),
    ];
    lines.extend(table([heading].into_iter().chain(rows)));
    lines
}

fn remarks(plan: &Plan) -> Vec<String> {
    let mut lines = Vec::new();
    let cold = plan.schemes.iter().find(|scheme| scheme.name == COLD);
    if let (Some(cold), [.., peer, _]) = (cold, &plan.schemes[..]) {
        let saving = 100.0 * (1.0 - peer.space / cold.space);
        lines.push(if saving > 0.0 {
            format!(
                "Reed-Solomon is cheaper: it takes {saving:.0}% less space than cold. A repair there reads {}, and here {}.",
                peer.reads, cold.reads
            )
        } else {
            "Cold costs and reads the same as Reed-Solomon here. Only the hotter classes differ.".into()
        });
    }
    lines.extend(plan.tolerate_domains.map(|count| match count {
        0 => "Warning: no whole domain can be lost. Raise `tolerate`, or add domains.".to_owned(),
        _ => format!("Any {} can be lost.", counted(count, "whole domain")),
    }));
    lines.extend(super::status::warnings(&plan.warnings));
    lines
}
