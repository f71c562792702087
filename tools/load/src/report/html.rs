//! The report as one page, with no script and nothing to fetch.

use std::fmt::Write;

use super::chart::{self, Axis, Line, colour::*};
use super::{ABOUT_BUDGETS, HEADINGS, Report, Tone};
use crate::record::{IntervalSummary, Percentiles};
use crate::search::Search;
use crate::tally::{Copies, Delay};
use crate::units::{Grouped, Micros};

const STYLE: &str = include_str!("page.css");
const POINTS_PER_NINE: u32 = 40;

impl Report<'_> {
    pub(crate) fn html(&self) -> anyhow::Result<String> {
        let title = escape(self.title());
        let started = humantime::format_rfc3339_seconds(self.outcome.record.started);
        let mut page = format!(
            "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>{title} · floorplane load</title>\n<style>\n{STYLE}</style>\n\
             <h1>{title}</h1>\n<p class=\"note\">floorplane load, {started}</p>\n"
        );
        for (tone, finding) in self.findings() {
            let class = match tone {
                Tone::Good => "good",
                Tone::Warning => "warning",
                Tone::Bad => "bad",
            };
            writeln!(page, "<p class=\"finding {class}\">{}</p>", escape(&finding))?;
        }
        page += "<dl>\n";
        for (label, text) in self.setting().into_iter().chain(self.counts()) {
            writeln!(page, "<dt>{label}</dt><dd>{}</dd>", escape(&text))?;
        }
        page += "</dl>\n";

        let mut section = |heading: &str, note: &str, content: String| {
            writeln!(page, "<h2>{heading}</h2>\n<p class=\"note\">{note}</p>\n{content}")
        };
        if let Some(search) = &self.search {
            section(
                "The search",
                "The rest of this page shows the highest load that passed, or the last load if none passed.",
                steps(search),
            )?;
        }
        let note = format!("Each delay counts from when the press, packet or join was due. {ABOUT_BUDGETS}");
        section("Delays", &note, table(&HEADINGS, &self.rows()))?;
        section("Percentiles", "Each curve ends where its samples do.", self.percentiles()?)?;
        let interval = humantime::format_duration(self.outcome.record.interval);
        let note = format!(
            "In steps of {interval}. A peak that also shows in the generator's lateness was not caused by the node."
        );
        section("Delay over time", &note, self.delay_over_time()?)?;
        section("Copies a second", "Copies count at the time when they were due.", self.copies_over_time()?)?;
        Ok(page + "</html>\n")
    }

    /// The x axis counts nines: 1 is the 90th percentile, and 2 the 99th.
    fn percentiles(&self) -> anyhow::Result<String> {
        let total = self.total();
        let curve = |(delay, label, colour): (Delay, _, _)| {
            let count = total[delay].micros.len();
            let last = if count == 0 { 0 } else { ((count as f64).log10() * f64::from(POINTS_PER_NINE)) as u32 + 2 };
            let nines = (1..last).map(|step| f64::from(step) / f64::from(POINTS_PER_NINE));
            let point = |nines: f64| Some((nines, decades(total.quantile(delay, 1.0 - 10_f64.powf(-nines)))));
            Line { label, colour, points: nines.map(point).collect() }
        };
        let lines = [
            (Delay::Lateness, "generator's lateness", GREY),
            (Delay::Setup, "call set-up", PURPLE),
            (Delay::LateEntry, "late entry", GREEN),
            (Delay::EmergencyAccess, "access, emergency calls", RED),
            (Delay::Access, "access", ORANGE),
            (Delay::EmergencyMedia, "speech, emergency calls", SKY),
            (Delay::Media, "speech", BLUE),
        ];
        let lines = lines.map(curve);
        let nines = points(&lines).map(|(x, _)| x).fold(2.0, f64::max).ceil();
        let label =
            |nines: f64| format!("{:.*}%", (nines as usize).saturating_sub(2), 100.0 - 10_f64.powf(2.0 - nines));
        chart::draw(Axis { range: 0.0..nines, marks: nines as usize + 1, label }, delay_axis(&lines), &lines)
    }

    fn delay_over_time(&self) -> anyhow::Result<String> {
        let line = |label, colour, of: fn(&IntervalSummary) -> Percentiles, level: usize| {
            let points = self.times().zip(&self.outcome.record.timeline);
            let points = points.map(|(time, summary)| of(summary).map(|levels| (time, decades(levels[level]))));
            Line { label, colour, points: points.collect() }
        };
        let lines = [
            line("generator's lateness, max", GREY, |summary| summary.lateness, 2),
            line("floor answer, max", ORANGE, |summary| summary.answer, 2),
            line("speech, max", SKY, |summary| summary.media, 2),
            line("speech, p99", BLUE, |summary| summary.media, 1),
            line("speech, p50", GREEN, |summary| summary.media, 0),
        ];
        chart::draw(self.time_axis(), delay_axis(&lines), &lines)
    }

    fn copies_over_time(&self) -> anyhow::Result<String> {
        let record = &self.outcome.record;
        let line = |label, colour, of: fn(Copies) -> u64| {
            let rate = |number| of(record.total.copies.get(&number).copied().unwrap_or_default()) as f64;
            let points = self.times().zip(0..).map(|(time, at)| Some((time, rate(at) / record.interval.as_secs_f64())));
            Line { label, colour, points: points.collect() }
        };
        let lines = [
            line("lost", RED, |copies| copies.expected.saturating_sub(copies.received)),
            line("received", BLUE, |copies| copies.received),
        ];
        let most = points(&lines).map(|(_, y)| y).fold(10.0, f64::max);
        let y = Axis { range: 0.0..most * 1.1, marks: 6, label: |rate| Grouped(rate as u64).to_string() };
        chart::draw(self.time_axis(), y, &lines)
    }

    /// The middle of each interval, in seconds.
    fn times(&self) -> impl Iterator<Item = f64> {
        let record = &self.outcome.record;
        (0..record.timeline.len()).map(|number| (number as f64 + 0.5) * record.interval.as_secs_f64())
    }

    fn time_axis(&self) -> Axis {
        let record = &self.outcome.record;
        let end = record.timeline.len() as f64 * record.interval.as_secs_f64();
        Axis { range: 0.0..end, marks: 14, label: |seconds| format!("{} s", (seconds * 100.0).round() / 100.0) }
    }
}

fn decades(micros: u64) -> f64 {
    (micros.max(1) as f64).log10()
}

fn points(lines: &[Line]) -> impl Iterator<Item = (f64, f64)> {
    lines.iter().flat_map(|line| line.points.iter().flatten().copied())
}

/// A logarithmic axis that spans whole decades.
fn delay_axis(lines: &[Line]) -> Axis {
    let (least, most) = points(lines).fold((2.0_f64, 3.0_f64), |(least, most), (_, y)| (least.min(y), most.max(y)));
    let range = least.floor()..most.ceil();
    let marks = (range.end - range.start) as usize + 1;
    Axis { range, marks, label: |decades| Micros(10_f64.powf(decades).round() as u64).to_string() }
}

fn steps(search: &Search) -> String {
    let rows = search.steps.iter().map(|step| {
        let mut row =
            [step.calls, step.copies_per_s, step.copies_lost].map(|count| Grouped(count).to_string()).to_vec();
        row.extend([Micros(step.media_p99_us).to_string(), if step.passed { "passed" } else { &step.cause }.into()]);
        row
    });
    let table = table(&["calls", "copies a second", "lost", "speech, p99", "outcome"], &rows.collect::<Vec<_>>());
    format!("<div class=\"steps\">{table}</div>")
}

fn table(headings: &[&str], rows: &[Vec<String>]) -> String {
    let head: String = headings.iter().map(|heading| format!("<th>{heading}</th>")).collect();
    let cells = |row: &[String]| row.iter().map(|cell| format!("<td>{}</td>", escape(cell))).collect::<String>();
    let body: String = rows.iter().map(|row| format!("<tr>{}</tr>\n", cells(row))).collect();
    format!("<div class=\"wide\"><table>\n<tr>{head}</tr>\n{body}</table></div>")
}

/// Escapes text for use between HTML tags. The result is not safe inside an attribute.
fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
