//! Lines, tables and JSON. All that is printed passes through here, so no id can drive a terminal.

use std::io::{self, BufWriter, StdoutLock, Write};

use serde_json::Value;
use unicode_width::UnicodeWidthStr;

/// A longer cell pushes on the rest of its own row, and leaves the others readable.
const WIDEST_COLUMN: usize = 60;

pub(super) struct Output(BufWriter<StdoutLock<'static>>);

/// The widths of a table's columns. They grow as its pages come, so that a long list is never held whole.
#[derive(Default)]
pub(super) struct Columns(Vec<usize>);

impl Output {
    pub(super) fn new() -> Self {
        Self(BufWriter::new(io::stdout().lock()))
    }

    pub(super) fn line(&mut self, text: &str) -> io::Result<()> {
        writeln!(self.0, "{}", printable(text))
    }

    pub(super) fn rows(&mut self, Columns(widths): &mut Columns, rows: &[Vec<String>]) -> io::Result<()> {
        let rows: Vec<Vec<_>> = rows.iter().map(|row| row.iter().map(|cell| printable(cell)).collect()).collect();
        for row in &rows {
            widths.resize(widths.len().max(row.len()), 0);
            for (width, cell) in widths.iter_mut().zip(row) {
                *width = cell.width().clamp(*width, WIDEST_COLUMN);
            }
        }
        for row in rows {
            let cells = row.iter().zip(&*widths);
            let padded = cells.map(|(cell, width)| cell.clone() + &" ".repeat(width.saturating_sub(cell.width())));
            writeln!(self.0, "{}", padded.collect::<Vec<_>>().join("  ").trim_end())?;
        }
        Ok(())
    }

    /// Each value beside its name.
    pub(super) fn facts(&mut self, facts: &[(&str, String)]) -> io::Result<()> {
        let rows: Vec<_> = facts.iter().map(|(name, value)| vec![format!("{name}:"), value.clone()]).collect();
        self.rows(&mut Columns::default(), &rows)
    }

    pub(super) fn json_line(&mut self, value: &Value) -> io::Result<()> {
        self.json_part(&value.to_string())?;
        self.line("")
    }

    /// For compact JSON, in which whatever needs an escape is inside a string.
    pub(super) fn json_part(&mut self, json: &str) -> io::Result<()> {
        let escape = |character: char| {
            character.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")).collect::<Vec<_>>().concat()
        };
        self.0.write_all(escaped(json, escape).as_bytes())
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// On standard error, where a script that reads the output does not see it.
pub(super) fn note(text: &str) {
    _ = writeln!(io::stderr(), "{}", printable(text));
}

/// A value as a cell shows it, with `-` for nothing.
pub(super) fn text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) if !items.is_empty() => items.iter().map(text).collect::<Vec<_>>().join(", "),
        Value::Null | Value::Array(_) => "-".into(),
        other => other.to_string(),
    }
}

/// For a number of milliseconds that is null if the thing has never happened.
pub(super) fn ago(millis: &Value) -> String {
    match millis.as_u64() {
        None => "never".into(),
        Some(millis @ ..1_000) => format!("{millis} ms ago"),
        Some(millis @ ..120_000) => format!("{} s ago", millis / 1_000),
        Some(millis @ ..7_200_000) => format!("{} min ago", millis / 60_000),
        Some(millis) => format!("{} h ago", millis / 3_600_000),
    }
}

fn printable(text: &str) -> String {
    escaped(text, |character| character.escape_unicode().to_string())
}

fn escaped(text: &str, escape: impl Fn(char) -> String) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        if is_plain(character) { safe.push(character) } else { safe.push_str(&escape(character)) }
    }
    safe
}

/// Not a control character, nor one that is invisible or turns the direction of the text.
fn is_plain(character: char) -> bool {
    if character.is_ascii() {
        return !character.is_ascii_control();
    }
    // The standard library knows which those are. Behind a letter, it lets accents and vowel signs pass.
    String::from_iter(['a', character]).escape_debug().count() == 2
}
