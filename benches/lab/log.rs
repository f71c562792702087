//! Reads a node's log while it is written, and notes when each line appeared.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::sync::mpsc::{self, Receiver};
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use serde_json::Value;

use crate::lab::Lab;

/// The options that the node must be started with.
pub(crate) const OPTIONS: [&str; 4] = ["--log", "info", "--log-format", "json"];
const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(crate) struct Log {
    lines: Receiver<Line>,
    reader: JoinHandle<u64>,
}

#[derive(Debug)]
pub(crate) struct Line {
    /// When the line was read. It uses the wall clock, as the kernel's receive timestamps do.
    pub(crate) read_at: SystemTime,
    fields: Value,
}

impl Log {
    /// Returns the reader, and the pipe to use as the node's standard error. Warnings and errors are copied to the
    /// lab's own standard error.
    pub(crate) fn open(lab: &Lab) -> anyhow::Result<(Self, Stdio)> {
        let (reader, writer) = std::io::pipe()?;
        let (sender, lines) = mpsc::channel();
        let read = move || {
            let mut faults = 0;
            for text in BufReader::new(reader).lines().map_while(Result::ok) {
                let read_at = SystemTime::now();
                match serde_json::from_str::<Value>(&text) {
                    Ok(fields) if fields["level"] == "INFO" => _ = sender.send(Line { read_at, fields }),
                    Ok(fields) if fields["level"] == "WARN" => eprintln!("{text}"),
                    _ => {
                        eprintln!("{text}");
                        faults += 1;
                    }
                }
            }
            faults
        };
        // The thread inherits the clients' CPU, so it takes no time from the node. It ends when the node does.
        let reader = lab.as_controller(|| Ok(std::thread::spawn(read)))?;
        Ok((Self { lines, reader }, writer.into()))
    }

    /// Waits for the node to end. Returns the number of its errors, and of lines that are not JSON, such as a panic's.
    pub(crate) fn faults(self) -> u64 {
        self.reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// Waits for the next line that has this message.
    pub(crate) fn wait_for(&self, message: &str) -> anyhow::Result<Line> {
        let mut lines = std::iter::from_fn(|| self.lines.recv_timeout(TIMEOUT).ok());
        lines.find(|line| line.fields["message"] == message).with_context(|| format!("it did not log `{message}`"))
    }
}

impl Line {
    pub(crate) fn number(&self, field: &str) -> anyhow::Result<f64> {
        self.fields[field].as_f64().with_context(|| format!("{} has no {field}", self.fields))
    }
}
