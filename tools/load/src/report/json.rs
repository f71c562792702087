//! The results as JSON. Scripts rely on the names, so a released name never changes.

use serde_json::{Value, json};

use super::{QUANTILES, Report};
use crate::record::Percentiles;
use crate::tally::{Count, Delay, share};

impl Report<'_> {
    pub(crate) fn json(&self) -> Value {
        let outcome = self.outcome;
        let total = self.total();
        let node = &self.bench.node;
        let mut json = json!({
            "scenario": self.name,
            "seed": self.bench.seed,
            "started": humantime::format_rfc3339_millis(outcome.record.started).to_string(),
            "duration_s": self.bench.duration.as_secs_f64(),
            "interrupted": outcome.interrupted,
            "calls": outcome.calls,
            "legs": outcome.legs,
            "copies_lost": total.lost(),
            "loss": share(total.lost(), total[Count::Expected]),
            "emergency": {
                "copies_lost": total.emergency_lost(),
                "loss": share(total.emergency_lost(), total[Count::EmergencyExpected]),
            },
            "thresholds": {
                "max_loss": self.thresholds.loss,
                "max_p99_us": self.thresholds.p99.map(|p99| p99.as_micros() as u64),
                "missed": self.verdict.missed,
            },
            "generator": {
                "limited": !self.verdict.generator.is_empty(),
                "causes": self.verdict.generator,
                "socket_drops": outcome.overflow,
                "threads": outcome.threads,
                "busiest_thread": outcome.busiest,
            },
            "node": {
                "url": self.bench.client.url(),
                "version": node["version"],
                "workers": node["workers"],
                "io": node["io"],
                "egress": node["egress"],
                "drops": outcome.node_drops,
            },
            "find_max": self.search,
            "timeline": self.timeline(),
        });
        for count in Count::ALL {
            *place(&mut json, count.name()) = total[count].into();
        }
        for delay in Delay::ALL {
            let levels = QUANTILES.map(|(name, quantile)| (name, total.quantile(delay, quantile)));
            *place(&mut json, delay.name()) =
                levels.into_iter().chain([("count", total[delay].micros.len())]).collect();
        }
        json
    }

    fn timeline(&self) -> Value {
        let record = &self.outcome.record;
        let levels = |levels: Percentiles| levels.map(|[p50, p99, max]| json!({"p50": p50, "p99": p99, "max": max}));
        let summaries = (0..).zip(&record.timeline).map(|(number, summary)| {
            let copies = record.total.copies.get(&number).copied().unwrap_or_default();
            json!({
                "start_s": (record.interval * number).as_millis() as f64 / 1e3,
                "copies_expected": copies.expected,
                "copies_received": copies.received,
                "floor_requests": summary.requests,
                "media_us": levels(summary.media),
                "answer_us": levels(summary.answer),
                "lateness_us": levels(summary.lateness),
            })
        });
        summaries.collect()
    }
}

/// Returns the place for a name in the JSON. Dots in the name lead into nested objects.
fn place<'a>(json: &'a mut Value, name: &str) -> &'a mut Value {
    name.split('.').fold(json, |object, key| &mut object[key])
}
