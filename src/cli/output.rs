//! What commands print: results on stdout, as a table or JSON, and progress on stderr.

use std::{
    io::{self, Write},
    time::Duration,
};

use comfy_table::{Table, presets};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

#[derive(Clone, Copy, clap::Args)]
pub struct Output {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Output {
    pub fn show(self, result: &impl Serialize, as_text: impl FnOnce() -> String) -> anyhow::Result<()> {
        let text = if self.json { serde_json::to_string_pretty(result)? } else { as_text() };
        print(&(text + "\n"))
    }

    /// For a result that is one sentence.
    pub fn tell(self, result: &(impl Serialize + ToString)) -> anyhow::Result<()> {
        self.show(result, || printable(&result.to_string()))
    }
}

/// Unlike `print!`, it does not panic when the reader has gone.
pub fn print(text: &str) -> anyhow::Result<()> {
    Ok(io::stdout().write_all(text.as_bytes())?)
}

pub fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header);
    table.add_rows(rows.into_iter().map(|row| row.map(|cell| printable(&cell))));
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt()
}

/// Ids and messages come from outside, and must not steer the terminal.
pub fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() }).collect()
}

/// A running count, which shows on a terminal only and goes when dropped.
pub fn progress(what: &str) -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} {msg}: {human_pos} ({elapsed})").expect("a valid template");
    let progress = ProgressBar::new_spinner().with_style(style).with_message(what.to_owned());
    progress.enable_steady_tick(Duration::from_millis(120));
    progress
}
