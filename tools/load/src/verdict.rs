//! Judges whether a run kept to its thresholds, and whether the generator itself limited the results.

use std::time::Duration;

use crate::run::Outcome;
use crate::tally::{Count, Delay, share};
use crate::units::{Grouped, Micros, Percent};

/// Lateness below these values is the ordinary cost of waking a thread, and is not reported.
const NOTABLE_P99_MICROS: u64 = 1_000;
const NOTABLE_MAX_MICROS: u64 = 100_000;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Thresholds {
    pub(crate) loss: Option<f64>,
    pub(crate) p99: Option<Duration>,
}

/// Each finding is a sentence without its full stop.
#[derive(Clone, Debug, Default)]
pub(crate) struct Verdict {
    pub(crate) missed: Vec<String>,
    /// The ways in which the generator itself was the limit.
    pub(crate) generator: Vec<String>,
}

impl Thresholds {
    pub(crate) fn are_given(&self) -> bool {
        self.loss.is_some() || self.p99.is_some()
    }

    pub(crate) fn judge(&self, outcome: &Outcome) -> Verdict {
        let total = &outcome.record.total;
        let mut missed = Vec::new();
        if self.are_given() && total[Count::Received] == 0 {
            missed.push("no speech arrived, so nothing shows that the thresholds hold".into());
        }
        for (part, whole, what) in [
            (total.lost(), total[Count::Expected], "copies were lost"),
            (total[Count::Unanswered], total[Count::Requests], "floor requests were not answered"),
            (total[Count::ChurnFailed], total[Count::Joins] + total[Count::Leaves], "joins and leaves failed"),
        ] {
            if let Some(limit) = self.loss.filter(|&limit| share(part, whole) > limit) {
                let found = Percent(share(part, whole));
                let limit = Percent(limit);
                missed.push(format!(
                    "{} of {} {what}: {found}, over --max-loss {limit}",
                    Grouped(part),
                    Grouped(whole)
                ));
            }
        }
        if let Some(limit) = self.p99_micros() {
            for (delay, what) in [(Delay::Access, "access"), (Delay::Media, "speech")] {
                let p99 = total.quantile(delay, 0.99);
                if p99 > limit {
                    missed.push(format!("the p99 of {what} was {}, over --max-p99 {}", Micros(p99), Micros(limit)));
                }
            }
            if share(total[Count::Unanswered], total[Count::Requests]) > 0.01 {
                missed.push("over 1% of floor requests were never answered, so their p99 is over --max-p99".into());
            }
        }
        Verdict { missed, generator: self.blame_generator(outcome) }
    }

    fn p99_micros(&self) -> Option<u64> {
        self.p99.map(|limit| limit.as_micros() as u64)
    }

    fn blame_generator(&self, outcome: &Outcome) -> Vec<String> {
        let total = &outcome.record.total;
        let mut findings = Vec::new();
        if outcome.overflow > 0 {
            findings.push(format!("its sockets overflowed, and dropped {} packets", Grouped(outcome.overflow)));
        }
        if total[Count::SendsFailed] > 0 {
            findings.push(format!("its host refused to send {} packets", Grouped(total[Count::SendsFailed])));
        }
        let levels = |quantile| {
            let delay = total.quantile(Delay::Media, quantile).max(total.quantile(Delay::Access, quantile));
            (total.quantile(Delay::Lateness, quantile), delay)
        };
        let (late, delay) = levels(0.99);
        let (latest, longest) = levels(1.0);
        let explains_miss = self.p99_micros().is_some_and(|limit| delay > limit && delay.saturating_sub(late) <= limit);
        if explains_miss || (late > NOTABLE_P99_MICROS && late > delay / 2) {
            findings.push(format!(
                "it sent {} late at p99, which is part of the {} measured",
                Micros(late),
                Micros(delay)
            ));
        } else if latest > NOTABLE_MAX_MICROS && latest > longest / 2 {
            findings.push(format!("it once sent {} late, so the longest delays are its own", Micros(latest)));
        }
        findings
    }
}
