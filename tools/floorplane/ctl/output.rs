//! Prints lines, tables and JSON. All output passes through here and is escaped, so an id cannot control the terminal.

use std::io::{self, BufWriter, StdoutLock, Write};

use serde_json::Value;
use unicode_width::UnicodeWidthStr;

use super::escapes::escaped;

/// A longer cell shifts the rest of its own row, instead of widening the column for all rows.
const MAX_COLUMN_WIDTH: usize = 60;

pub(super) struct Output(BufWriter<StdoutLock<'static>>);

/// The widths of a table's columns. They grow from page to page, so that a long list need not be held in memory.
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
                *width = cell.width().clamp(*width, MAX_COLUMN_WIDTH);
            }
        }
        for row in rows {
            let cells = row.iter().zip(&*widths);
            let padded = cells.map(|(cell, width)| cell.clone() + &" ".repeat(width.saturating_sub(cell.width())));
            writeln!(self.0, "{}", padded.collect::<Vec<_>>().join("  ").trim_end())?;
        }
        Ok(())
    }

    /// Prints a two-column table of names and values.
    pub(super) fn facts(&mut self, facts: &[(&str, String)]) -> io::Result<()> {
        let rows: Vec<_> = facts.iter().map(|(name, value)| vec![format!("{name}:"), value.clone()]).collect();
        self.rows(&mut Columns::default(), &rows)
    }

    pub(super) fn json_line(&mut self, value: &Value) -> io::Result<()> {
        self.json_part(&value.to_string())?;
        self.line("")
    }

    /// Prints part of a JSON text. The JSON must be compact, so that any character that needs an escape is inside a
    /// string.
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

/// Prints a note on standard error, where a script that reads the output does not see it.
pub(super) fn note(text: &str) {
    _ = writeln!(io::stderr(), "{}", printable(text));
}

/// Formats a JSON value for a table's cell. Null and an empty array become `-`.
pub(super) fn text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) if !items.is_empty() => items.iter().map(text).collect::<Vec<_>>().join(", "),
        Value::Null | Value::Array(_) => "-".into(),
        other => other.to_string(),
    }
}

/// The items of a JSON array, or none if the value is not an array.
pub(super) fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// Formats a time in the past, given in milliseconds. Null means that it never happened.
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
