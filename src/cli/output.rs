//! Printing: reports, notes, tables and progress bars.

use std::io::{self, Write};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use crate::error::Result;
use crate::upkeep::Progress;

#[derive(Clone, Copy)]
pub struct Output {
    pub is_json: bool,
}

impl Output {
    /// Prints a report as JSON, or as the lines that `describe` gives.
    pub fn report<T: Serialize>(
        self,
        report: &T,
        describe: impl FnOnce(&T) -> Vec<String>,
    ) -> Result<()> {
        let mut out = io::BufWriter::new(io::stdout().lock());
        if self.is_json {
            serde_json::to_writer_pretty(&mut out, report).map_err(io::Error::from)?;
            writeln!(out)?;
        } else {
            describe(report).iter().try_for_each(|line| writeln!(out, "{}", printable(line)))?;
        }
        Ok(out.flush()?)
    }
}

/// Tells the user something, on standard error.
pub fn note(message: &str) {
    let lines: Vec<_> = message.lines().map(printable).collect();
    let _ = writeln!(io::stderr(), "udlrcfs: {}", lines.join("\n"));
}

pub fn warn(message: &str) {
    note(&format!("warning: {message}"));
}

/// Escapes what could drive a terminal, start a line, or reorder one. File names may hold anything.
pub fn printable(text: &str) -> String {
    let is_harmful =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars()
        .map(|c| if is_harmful(c) { c.escape_default().to_string() } else { c.into() })
        .collect()
}

pub fn bytes(count: u64) -> String {
    bytesize::ByteSize(count).display().iec().to_string()
}

/// A count with its noun, which takes an `s` in the plural.
pub fn counted(count: impl TryInto<u64>, noun: &str) -> String {
    let count = count.try_into().unwrap_or(u64::MAX);
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Lines with their cells in columns.
pub fn table(rows: impl IntoIterator<Item = Vec<String>>) -> Vec<String> {
    let rows: Vec<Vec<String>> =
        rows.into_iter().map(|row| row.iter().map(|c| printable(c)).collect()).collect();
    let width = |at: usize| rows.iter().filter_map(|row| Some(row.get(at)?.chars().count())).max();
    let widths: Vec<usize> = (0..).map_while(width).collect();
    let line = |row: &Vec<String>| {
        let cells: Vec<_> =
            row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        cells.join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect()
}

/// A row of a table, from anything that can be displayed.
macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($cell.to_string()),*] };
}
pub(super) use row;

/// A progress bar with rate and time left, drawn only on a terminal.
#[derive(Default)]
pub struct Bar(Option<(String, ProgressBar)>);

impl Bar {
    pub fn show(&mut self, progress: Progress) {
        if self.0.as_ref().is_none_or(|(task, _)| *task != progress.task) {
            *self = Self(Some((progress.task.clone(), Self::start(&progress))));
        }
        if let Some((_, bar)) = &self.0 {
            bar.set_length(progress.total);
            bar.set_position(progress.done);
        }
    }

    fn start(progress: &Progress) -> ProgressBar {
        let template = if progress.is_bytes {
            "{msg} {wide_bar} {binary_bytes}/{binary_total_bytes}, {binary_bytes_per_sec}, {eta} left"
        } else {
            "{msg} {wide_bar} {human_pos}/{human_len}, {per_sec:0}, {eta} left"
        };
        let style =
            ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = ProgressBar::new(progress.total)
            .with_style(style)
            .with_message(printable(&progress.task));
        // Work that was done before a resumption must not count toward the rate.
        bar.set_position(progress.done);
        bar.reset_eta();
        bar.enable_steady_tick(Duration::from_millis(500));
        bar
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        if let Some((_, bar)) = &self.0 {
            bar.finish_and_clear();
        }
    }
}
