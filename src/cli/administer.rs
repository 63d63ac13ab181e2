//! `scrub`, `restripe` and `backend`: long commands that end with a report.

use std::path::Path;

use super::arguments::{Backend, PoolName};
use super::output::{Output, bytes, counted};
use super::{Exit, status};
use crate::control::{Request, ScrubReport, Status, word};
use crate::error::{Result, ensure_config};
use crate::ids::BackendId;
use crate::pool::Access;

pub fn scrub(out: Output, pool: &PoolName) -> Result<Exit> {
    let mut report: ScrubReport = pool.ask(Request::Scrub, Access::ReadWrite)?;
    status::spell_advice(&mut report.status, pool);
    out.report(&report, |ScrubReport { scrub, status }| {
        let (stripes, read) = (counted(scrub.stripes, "stripe"), bytes(scrub.bytes));
        let mut lines = vec![
            format!(
                "{} {stripes}, {read}.",
                if scrub.was_resumed { "Resumed, and checked the last" } else { "Checked" }
            ),
            format!(
                "Mended {}; {} could not be mended.",
                counted(scrub.mended_stripes, "stripe"),
                scrub.unmended_stripes
            ),
            format!(
                "The metadata was damaged on {}.",
                counted(scrub.damaged_metadata_copies, "backend")
            ),
            format!("The pool is {}.", word(&status.health)),
        ];
        lines.extend(status::problems(status));
        lines
    })?;
    Ok(report.status.health.into())
}

pub fn restripe(out: Output, pool: &PoolName) -> Result<Exit> {
    change(out, pool, Request::Restripe)
}

pub fn backend(out: Output, command: Backend) -> Result<Exit> {
    let (pool, request) = match command {
        Backend::Add(operands) => operands.split(|[path]| Request::AddBackend { path })?,
        Backend::Remove(operands) => operands.split(|[path]| Request::RemoveBackend { path })?,
        Backend::Replace(operands) => {
            operands.split(|[old, new]| Request::ReplaceBackend { old, new })?
        }
    };
    change(out, &pool, request)
}

fn change(out: Output, pool: &PoolName, request: Request) -> Result<Exit> {
    let status: Status = pool.ask(request, Access::ReadWrite)?;
    status::show(out, pool, status).map(|_| Exit::Done)
}

impl super::arguments::Operands {
    /// The pool, which is the first word unless `--backends` names it, and a request from the rest.
    fn split<const N: usize>(
        mut self,
        request: impl FnOnce([String; N]) -> Request,
    ) -> Result<(PoolName, Request)> {
        let (expected, given) = (N + usize::from(self.backends.is_none()), self.words.len());
        ensure_config!(
            given == expected,
            "give a mount point or --backends FILE, and then {}; --help has examples",
            counted(N, "backend")
        );
        let mount_point = self.backends.is_none().then(|| self.words.remove(0).into());
        // The daemon has another working directory.
        let absolute = |word: &String| -> Result<String> {
            if word.contains("://") || BackendId::is_text(word) {
                return Ok(word.trim_end_matches('/').into());
            }
            Ok(crate::config::tidy(&std::path::absolute(Path::new(word))?).to_string_lossy().into())
        };
        let names: Vec<String> = self.words.iter().map(absolute).collect::<Result<_>>()?;
        let request = request(std::array::from_fn(|at| names[at].clone()));
        Ok((PoolName { mount_point, backends: self.backends }, request))
    }
}
