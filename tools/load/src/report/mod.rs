//! The parts of the results that the text and HTML reports share.

mod chart;
mod html;
mod json;
mod text;

use crate::run::{Bench, Outcome};
use crate::search::Search;
use crate::tally::{Count, Delay, Tally, share};
use crate::units::{Grouped, Micros, Percent};
use crate::verdict::{Thresholds, Verdict};

/// The reported quantiles, each with its name in the JSON.
const QUANTILES: [(&str, f64); 5] = [("p50", 0.5), ("p95", 0.95), ("p99", 0.99), ("p99_9", 0.999), ("max", 1.0)];
const HEADINGS: [&str; 9] = ["", "count", "p50", "p95", "p99", "p99.9", "max", "TS 22.179 budget", "used"];
const ABOUT_BUDGETS: &str = "The budgets are end to end: the radio link, the codec and SIP must fit in them too.";

/// A key performance indicator of TS 22.179 §6.15: its number, and the limit in milliseconds on a percentile.
#[derive(Clone, Copy)]
struct Budget(u8, u64, u8);

const ROWS: [(Delay, &str, Option<Budget>); 9] = [
    (Delay::Access, "Access: press to grant", Some(Budget(1, 300, 95))),
    (Delay::EmergencyAccess, "Access, emergency calls", Some(Budget(1, 300, 99))),
    (Delay::Answer, "Press to any answer", None),
    (Delay::Setup, "Call set-up", Some(Budget(2, 1000, 100))),
    (Delay::Media, "Speech: mouth to ear", Some(Budget(3, 300, 95))),
    (Delay::EmergencyMedia, "Speech, emergency calls", Some(Budget(3, 300, 95))),
    (Delay::LateEntry, "Late entry", Some(Budget(4, 150, 95))),
    (Delay::Join, "Join in mid-call", None),
    (Delay::Lateness, "Generator's lateness", None),
];

#[derive(Debug)]
pub(crate) struct Report<'a> {
    /// The scenario's name.
    pub(crate) name: Option<&'a str>,
    pub(crate) own_node: bool,
    pub(crate) bench: &'a Bench,
    pub(crate) outcome: &'a Outcome,
    pub(crate) thresholds: Thresholds,
    pub(crate) verdict: &'a Verdict,
    pub(crate) search: Option<Search>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Tone {
    Good,
    Warning,
    Bad,
}

impl Report<'_> {
    fn total(&self) -> &Tally {
        &self.outcome.record.total
    }

    fn title(&self) -> &str {
        self.name.filter(|name| !name.trim().is_empty()).unwrap_or("Load test")
    }

    /// One row of [`HEADINGS`] for each delay that was measured.
    fn rows(&self) -> Vec<Vec<String>> {
        let total = self.total();
        let row = |(delay, label, budget): (Delay, &str, Option<Budget>)| {
            let mut row = vec![label.into(), Grouped(total[delay].micros.len()).to_string()];
            row.extend(QUANTILES.map(|(_, quantile)| Micros(total.quantile(delay, quantile)).to_string()));
            row.extend(budget.map_or_else(Default::default, |Budget(kpi, millis, percentile)| {
                let used = share(total.quantile(delay, f64::from(percentile) / 100.0), millis * 1000);
                let level = if percentile == 100 { "max".into() } else { format!("p{percentile}") };
                [format!("KPI {kpi}: {level} < {}", Micros(millis * 1000)), format!("{:.1}%", used * 100.0)]
            }));
            row
        };
        ROWS.into_iter().filter(|&(delay, ..)| !total[delay].micros.is_empty()).map(row).collect()
    }

    /// Labelled lines that describe the load, the node and the generator.
    fn setting(&self) -> Vec<(&'static str, String)> {
        let outcome = self.outcome;
        let node = &self.bench.node;
        let field_text = |field: &str| node[field].as_str().map_or_else(|| node[field].to_string(), String::from);
        let place = if self.own_node { "the generator's own" } else { self.bench.client.url() };
        let load = format!(
            "{} handsets, calls: {}, for {}{}, seed {}",
            Grouped(outcome.legs),
            Grouped(outcome.calls),
            humantime::format_duration(self.bench.duration),
            if outcome.interrupted { " (interrupted)" } else { "" },
            self.bench.seed,
        );
        let [version, workers, io, egress] = ["version", "workers", "io", "egress"].map(field_text);
        vec![
            ("Load", load),
            ("Node", format!("{place}; version {version}, workers: {workers}, I/O: {io}, egress: {egress}")),
            ("Generator", format!("threads: {}, the busiest {:.0}% busy", outcome.threads, outcome.busiest * 100.0)),
        ]
    }

    fn counts(&self) -> Vec<(&'static str, String)> {
        let total = self.total();
        let list = |counts: &[(Count, &str)]| {
            counts
                .iter()
                .map(|&(count, what)| format!("{} {what}", Grouped(total[count])))
                .collect::<Vec<_>>()
                .join(", ")
        };
        let loss = |lost, expected| format!("{} lost ({})", Grouped(lost), Percent(share(lost, total[expected])));
        let arrived = list(&[(Count::Expected, "expected"), (Count::Received, "received")]);
        let disorder = list(&[(Count::Duplicated, "duplicated"), (Count::Reordered, "reordered")]);
        let requests = list(&[
            (Count::Requests, "requests"),
            (Count::Granted, "granted at once"),
            (Count::Queued, "queued"),
            (Count::Denied, "denied"),
            (Count::Unanswered, "unanswered"),
            (Count::Revoked, "revoked"),
        ]);
        let mut lines = vec![
            ("Copies", format!("{arrived}, {}, {disorder}", loss(total.lost(), Count::Expected))),
            ("Floor", requests),
        ];
        if total[Count::EmergencyRequests] > 0 {
            let copies = list(&[(Count::EmergencyExpected, "copies expected")]);
            let requests = list(&[(Count::EmergencyRequests, "requests"), (Count::EmergencyUnanswered, "unanswered")]);
            let lost = loss(total.emergency_lost(), Count::EmergencyExpected);
            lines.push(("Emergency", format!("{copies}, {lost}, {requests}")));
        }
        let occasional: [(_, &[_]); 4] = [
            ("Bearers", &[(Count::ByBearer, "of the copies were heard on a bearer")]),
            ("Churn", &[(Count::Joins, "joins"), (Count::Leaves, "leaves"), (Count::ChurnFailed, "failed")]),
            ("Skipped", &[(Count::PressesSkipped, "presses"), (Count::ChurnSkipped, "joins: no handset was free")]),
            ("Strays", &[(Count::Strays, "packets came that were not for that handset")]),
        ];
        let happened = occasional.into_iter().filter(|(_, counts)| counts.iter().any(|&(count, _)| total[count] > 0));
        lines.extend(happened.map(|(label, counts)| (label, list(counts))));
        let drops = self.outcome.node_drops.as_ref().map(|drops| {
            drops.iter().map(|(reason, &count)| format!("{} {reason}", Grouped(count))).collect::<Vec<_>>().join(", ")
        });
        let drops = drops.map_or("unknown: it did not answer".into(), |drops| match &*drops {
            "" => "none".into(),
            _ => drops,
        });
        lines.push(("Node's drops", drops));
        lines
    }

    fn findings(&self) -> Vec<(Tone, String)> {
        let mut findings = Vec::new();
        if let Some(search) = &self.search {
            findings.push((if search.calls > 0 { Tone::Good } else { Tone::Bad }, search.conclusion()));
        }
        findings.extend(self.verdict.missed.iter().map(|missed| (Tone::Bad, format!("Missed: {missed}."))));
        if self.thresholds.are_given() && self.verdict.missed.is_empty() {
            let loss = self.thresholds.loss.map(|loss| format!("loss at most {}", Percent(loss)));
            let p99 = self.thresholds.p99.map(|p99| format!("p99 at most {}", Micros(p99.as_micros() as u64)));
            let limits: Vec<_> = loss.into_iter().chain(p99).collect();
            findings.push((Tone::Good, format!("The thresholds held: {}.", limits.join(", "))));
        }
        let mut warn = |warning: String| findings.push((Tone::Warning, warning));
        for how in &self.verdict.generator {
            warn(format!("The generator itself was the limit: {how}."));
        }
        if let Some(cause) = &self.outcome.first_refusal {
            warn(format!("A join or leave failed: {cause}."));
        }
        let total = self.total();
        if total[Count::Requests] > 0 && total[Delay::Answer].micros.is_empty() {
            warn("No floor request was answered. Can UDP pass both ways between this host and the node?".into());
        }
        if total.lost() > 0 && self.thresholds.loss.is_none() {
            let lost = Percent(share(total.lost(), total[Count::Expected]));
            warn(format!(
                "{lost} of the copies never came, and are in no percentile. Only --max-loss fails a run for that."
            ));
        }
        findings
    }
}
