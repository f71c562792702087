//! Live progress, on standard error: a bar on a terminal, and elsewhere a line now and then.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::tally::{Count, Delay, Tally};
use crate::units::{Grouped, Micros};

const MAX_LINES: u32 = 20;

/// Prints a line on standard error. It ignores errors, since a closed pipe must not stop the run or its clean-up.
pub(crate) fn say(line: impl Display) {
    _ = writeln!(io::stderr(), "{line}");
}

#[derive(Debug)]
pub(crate) struct Progress {
    bar: Option<ProgressBar>,
    period: Duration,
    shown: Duration,
    /// What has been counted since the last line was shown.
    recent: Tally,
}

impl Progress {
    pub(crate) fn new(duration: Duration) -> Self {
        let bar = io::stderr().is_terminal().then(|| {
            let style =
                ProgressStyle::with_template("{bar:12} {wide_msg}").expect("the template is constant and valid");
            ProgressBar::new(duration.as_millis() as u64).with_style(style).with_finish(ProgressFinish::AndClear)
        });
        let seconds = if bar.is_some() { 1 } else { (duration / MAX_LINES).as_secs().max(1) };
        Self { bar, period: Duration::from_secs(seconds), shown: Duration::ZERO, recent: Tally::default() }
    }

    /// `latest` is the tally of the interval that ends at `elapsed`, and `total` is that of the run so far.
    pub(crate) fn update(&mut self, elapsed: Duration, latest: &Tally, total: &Tally) {
        self.recent.add(latest);
        if let Some(bar) = &self.bar {
            bar.set_position(elapsed.as_millis() as u64);
        }
        if elapsed < self.shown + self.period {
            return;
        }
        let recent = std::mem::take(&mut self.recent);
        let since = std::mem::replace(&mut self.shown, elapsed);
        // Skip the last two intervals, whose copies may still be on their way.
        let settled = total.copies.values().rev().skip(2);
        let line = format!(
            "{:>4} s  {:>9} copies/s  p99 {:>7}  {} missing  {} requests",
            elapsed.as_secs(),
            Grouped((recent[Count::Received] as f64 / (elapsed - since).as_secs_f64()) as u64),
            Micros(recent.quantile(Delay::Media, 0.99)),
            Grouped(settled.map(|copies| copies.expected.saturating_sub(copies.received)).sum()),
            Grouped(total[Count::Requests]),
        );
        match &self.bar {
            Some(bar) => bar.set_message(line),
            None => say(line),
        }
    }
}
