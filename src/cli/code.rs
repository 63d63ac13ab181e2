//! `code`: the paper's bounds and the construction's distance, for given parameters.

use serde::Serialize;

use super::Exit;
use super::output::{Output, row, table};
use super::verify::{self, Verified};
use crate::code::{Locality, Parameters};
use crate::error::{Error, Result};

#[derive(Serialize)]
struct Report {
    n: usize,
    k: usize,
    classes: Vec<ClassReport>,
    /// In the order given.
    is_ordered: bool,
    dimension_bound: usize,
    distance_bound: usize,
    best_distance_bound: usize,
    singleton_bound: usize,
    gopalan_bound: usize,
    prakash_bound: usize,
    zeh_yaakobi_bound: usize,
    distance: Option<usize>,
    /// Whether the distance meets the best bound.
    is_optimal: Option<bool>,
    verified: Option<Verified>,
}

#[derive(Serialize)]
struct ClassReport {
    n: usize,
    r: usize,
    delta: usize,
    k_j: usize,
}

pub fn parse_class(text: &str) -> Result<Locality, String> {
    let numbers: Result<Vec<usize>, _> = text.split(',').map(|part| part.trim().parse()).collect();
    match numbers.as_deref() {
        Ok(&[n, r, delta]) => Locality::new(n, r, delta).map_err(|error| error.to_string()),
        _ => Err("write three whole numbers as N,R,DELTA, such as 6,2,2".into()),
    }
}

/// `verify` holds the number of samples to take, if the user has chosen one.
pub fn code(
    out: Output,
    k: usize,
    classes: &[Locality],
    verify: Option<Option<u64>>,
) -> Result<Exit> {
    let refused = |error: crate::code::Error| Error::Config(error.to_string());
    let code = Parameters::new(k, classes).map_err(refused)?;
    let verified = verify.map(|samples| verify::verify(&code, samples)).transpose()?;
    let class = |it: &Locality| ClassReport {
        n: it.n(),
        r: it.r(),
        delta: it.delta(),
        k_j: it.rank_bound(),
    };
    let (distance, best_distance_bound) = (code.distance(), code.best_distance_bound());
    let report = Report {
        n: code.n(),
        k,
        classes: classes.iter().map(class).collect(),
        is_ordered: code.is_ordered(),
        dimension_bound: code.dimension_bound(),
        distance_bound: code.distance_bound(),
        best_distance_bound,
        singleton_bound: code.singleton_bound(),
        gopalan_bound: code.gopalan_bound(),
        prakash_bound: code.prakash_bound(),
        zeh_yaakobi_bound: code.zeh_yaakobi_bound(),
        distance,
        is_optimal: distance.map(|distance| distance == best_distance_bound),
        verified,
    };
    out.report(&report, |report| describe(report, &code))?;
    Ok(Exit::Done)
}

fn describe(it: &Report, code: &Parameters) -> Vec<String> {
    let ordered = match (it.is_ordered, code.sorted().is_ordered()) {
        (true, _) => "holds",
        (false, true) => "holds once the classes are sorted by r",
        (false, false) => "holds in no order",
    };
    let mut lines = vec![
        format!("n = {}, k = {}; the ordered (r, δ) condition {ordered}.", it.n, it.k),
        String::new(),
    ];
    let classes =
        (1..).zip(&it.classes).map(|(j, class)| row![j, class.n, class.r, class.delta, class.k_j]);
    lines.extend(table([row!["j", "n_j", "r_j", "δ_j", "k_j"]].into_iter().chain(classes)));
    lines.push(String::new());
    lines.extend(table([
        row!["Theorem 1", format!("k ≤ {}", it.dimension_bound)],
        row!["Theorem 2, in this order", format!("d ≤ {}", it.distance_bound)],
        row!["Theorem 2, in the best order", format!("d ≤ {}", it.best_distance_bound)],
        row!["Zeh-Yaakobi", format!("d ≤ {}", it.zeh_yaakobi_bound)],
        row!["Prakash et al.", format!("d ≤ {}", it.prakash_bound)],
        row!["Gopalan et al.", format!("d ≤ {}", it.gopalan_bound)],
        row!["Singleton", format!("d ≤ {}", it.singleton_bound)],
    ]));
    lines.push(String::new());
    lines.push(match (it.distance, it.is_optimal) {
        (Some(d), Some(true)) => {
            format!("Construction 1 has d = {d}, which meets the bound: it is optimal.")
        }
        (Some(d), _) => format!(
            "Construction 1 has d = {d}, short of the bound: it is not known to be optimal."
        ),
        (None, _) => {
            "Construction 1 does not apply: each n_j must be a multiple of r_j + δ_j - 1.".into()
        }
    });
    lines.extend(it.verified.iter().flat_map(Verified::describe));
    lines
}
