//! `status --watch`.

use std::io::{self, Write};
use std::sync::mpsc;
use std::time::Duration;

use console::{Term, measure_text_width};

use super::arguments::PoolName;
use super::output::{self, Output, printable};
use super::{Exit, status, target};
use crate::config::Config;
use crate::control::{Daemon, Request, Status};
use crate::error::{Error, Result};
use crate::meta::Timestamp;
use crate::pool::utc_text;

const PAUSE: Duration = Duration::from_secs(2);
const PATIENCE: Duration = Duration::from_secs(3);

/// Outlasts the daemon, and goes on with the next.
pub fn watch(out: Output, pool: &PoolName) -> Result<Exit> {
    let (screen, answers) = (Term::stdout(), keep_asking(pool.clone())?);
    let next = || answers.recv_timeout(PAUSE + PATIENCE).ok();
    // Only at first does an error end it.
    let mut answer = next().transpose()?.map(Ok);
    loop {
        let time = utc_text(Timestamp::now().seconds);
        match answer.unwrap_or_else(|| Err(stuck())) {
            Ok(status) if out.is_json => writeln!(io::stdout(), "{}", serde_json::json!(status))?,
            Ok(status) => draw(&screen, time, status::describe_urgent_first(&status))?,
            Err(error) if out.is_json => output::note(&gone(&error)),
            Err(error) => draw(&screen, time, gone(&error).lines().map(Into::into).collect())?,
        }
        answer = next();
    }
}

/// On a thread of its own, so that a daemon which hangs cannot leave "healthy" on the screen.
fn keep_asking(pool: PoolName) -> io::Result<mpsc::Receiver<Result<Status>>> {
    let (sender, answers) = mpsc::sync_channel(0);
    std::thread::Builder::new().spawn(move || {
        while sender.send(ask(&pool)).is_ok() {
            std::thread::sleep(PAUSE);
        }
    })?;
    Ok(answers)
}

fn stuck() -> Error {
    Error::Failed("it has been asked, and may be stopped or stuck; see its log".into())
}

fn gone(error: &Error) -> String {
    format!("No answer from the daemon; trying again.\n{error}")
}

/// It never opens the pool itself, since its locks would keep a mount out.
fn ask(pool: &PoolName) -> Result<Status> {
    let daemon = match &pool.backends {
        None => target::daemon_serving(pool.mount_point.as_deref().unwrap_or("".as_ref()))?,
        Some(file) => Daemon::holding(&Config::load(file)?).ok_or_else(|| {
            Error::Failed("the pool is not mounted; mount it, or leave out --watch".into())
        })?,
    };
    let mut status = target::ask(&daemon, &Request::Status)?;
    status::spell_advice(&mut status, pool);
    Ok(status)
}

fn draw(screen: &Term, time: String, report: Vec<String>) -> io::Result<()> {
    let lines = Vec::from_iter([time].iter().chain(&report).map(|line| printable(line)));
    let Some((rows, columns)) = screen.size_checked() else {
        return writeln!(io::stdout(), "{}\n", lines.join("\n"));
    };
    // One write, so that it does not flicker: go home, and clear the screen.
    let frame = format!("\x1b[H\x1b[J{}\n", fitted(lines, rows.into(), columns.into()).join("\n"));
    io::stdout().write_all(frame.as_bytes())
}

/// The first lines matter most, and must not scroll away.
fn fitted(mut lines: Vec<String>, rows: usize, columns: usize) -> Vec<String> {
    let height = |line: &String| measure_text_width(line).div_ceil(columns.max(1)).max(1);
    let mut total: usize = lines.iter().map(height).sum();
    // The cursor takes a row.
    if total >= rows {
        while total + 1 >= rows
            && let Some(last) = lines.pop()
        {
            total -= height(&last);
        }
        lines.push("(more below)".into());
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_that_wrap_count_for_all_their_rows() {
        let lines = vec!["a".repeat(41), String::new(), "b".into()];
        assert_eq!(fitted(lines.clone(), 6, 20), lines);
        assert_eq!(fitted(lines.clone(), 5, 20), [&lines[0], "(more below)"]);
        assert_eq!(fitted(lines, 0, 0), ["(more below)"]);
    }
}
