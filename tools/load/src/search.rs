//! `--find-max`: doubles the number of calls until a threshold is missed, and then halves the gap.

use serde::Serialize;

use crate::progress::say;
use crate::run::{Bench, Outcome};
use crate::scenario::Scenario;
use crate::tally::{Count, Delay};
use crate::units::Grouped;
use crate::verdict::{Thresholds, Verdict};

/// The search ends when the gap between passing and failing is one call, or at most the passing load divided by this.
const PRECISION: u32 = 20;

/// What kept the load from being higher.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Limit {
    Node,
    Generator,
    /// The next load could not be set up.
    Setup,
    MaxCalls,
    Interrupt,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Step {
    pub(crate) calls: u64,
    pub(crate) copies_per_s: u64,
    pub(crate) copies_lost: u64,
    pub(crate) media_p99_us: u64,
    pub(crate) passed: bool,
    /// Why the step failed. It is empty if the step passed.
    pub(crate) cause: String,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Search {
    /// The most calls that passed, or 0 if no step passed.
    pub(crate) calls: u64,
    pub(crate) limit: Limit,
    pub(crate) steps: Vec<Step>,
}

/// Runs the search. The [`Outcome`] is that of the highest load that passed, or of the last run if none passed.
pub(crate) fn find_max(
    bench: &Bench,
    scenario: &Scenario,
    thresholds: Thresholds,
    max_calls: u32,
) -> anyhow::Result<(Outcome, Search)> {
    let mut search = Search { calls: 0, limit: Limit::MaxCalls, steps: Vec::new() };
    let mut passed = 0;
    let mut failed = None;
    let mut shown = None::<Outcome>;
    let mut next = Some(scenario.calls().min(max_calls));
    while let Some(calls) = next {
        let scaled = scenario.scaled(calls);
        let run = bench.run(&scaled, None);
        let (step, limit) = match &run {
            Ok(outcome) => Step::judge(bench, outcome, &thresholds.judge(outcome)),
            Err(error) => (Step::refused(scaled.calls(), error), Limit::Setup),
        };
        let stop = bench.interrupt.signal().is_some() || run.as_ref().is_ok_and(|run| run.cleanup.is_err());
        say(format_args!("  {}", if step.passed { "passed".into() } else { format!("failed: {}", step.cause) }));
        match (run, &mut shown) {
            (Err(error), None) => return Err(error),
            (Ok(outcome), _) if step.passed || passed == 0 => shown = Some(outcome),
            (Ok(outcome), Some(shown)) => shown.cleanup = outcome.cleanup,
            _ => {}
        }
        if step.passed {
            passed = calls;
            search.calls = step.calls;
        } else {
            failed = Some(calls);
            search.limit = limit;
        }
        search.steps.push(step);
        // Each group keeps at least one call, so a load of one call per group cannot be lowered.
        let lowest = passed == 0 && scaled.calls() as usize == scenario.groups.len();
        next = next_load(passed, failed, max_calls).filter(|_| !stop && !lowest);
    }
    if bench.interrupt.signal().is_some() {
        search.limit = Limit::Interrupt;
    }
    Ok((shown.expect("the first run is kept, or its error returned"), search))
}

fn next_load(passed: u32, failed: Option<u32>, max_calls: u32) -> Option<u32> {
    match failed {
        None => (passed < max_calls).then(|| (2 * passed).min(max_calls)),
        Some(failed) => (failed - passed > (passed / PRECISION).max(1)).then(|| passed.midpoint(failed)),
    }
}

impl Step {
    fn judge(bench: &Bench, outcome: &Outcome, verdict: &Verdict) -> (Self, Limit) {
        let total = &outcome.record.total;
        let (limit, cause) = match (verdict.missed.first(), verdict.generator.first()) {
            _ if outcome.interrupted => (Limit::Interrupt, "interrupted".into()),
            (Some(missed), Some(own)) => (Limit::Generator, format!("{missed}; the generator was the limit: {own}")),
            (missed, _) => (Limit::Node, missed.cloned().unwrap_or_default()),
        };
        let step = Self {
            calls: outcome.calls,
            copies_per_s: (total[Count::Expected] as f64 / bench.duration.as_secs_f64()) as u64,
            copies_lost: total.lost(),
            media_p99_us: total.quantile(Delay::Media, 0.99),
            passed: cause.is_empty(),
            cause,
        };
        (step, limit)
    }

    fn refused(calls: u32, error: &anyhow::Error) -> Self {
        let cause = format!("{error:#}");
        Self { calls: calls.into(), copies_per_s: 0, copies_lost: 0, media_p99_us: 0, passed: false, cause }
    }
}

impl Search {
    pub(crate) fn conclusion(&self) -> String {
        let Some(best) = self.steps.iter().rfind(|step| step.passed) else {
            return "No load that was tried kept to the thresholds.".into();
        };
        let beyond = match self.limit {
            Limit::Node => "Above that, the node missed them.",
            Limit::Generator => "Above that, the generator was the limit, so the node may take more.",
            Limit::Setup => "More could not be set up.",
            Limit::MaxCalls => "That is --max-calls, so the node may take more.",
            Limit::Interrupt => "The search was interrupted, so the node may take more.",
        };
        let calls = Grouped(best.calls);
        let copies = Grouped(best.copies_per_s);
        format!("The most calls within the thresholds: {calls}, at {copies} copies a second. {beyond}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_ends_within_a_twentieth_of_the_capacity() {
        for (first, capacity) in [1, 10, 700].into_iter().flat_map(|first| (0..1200).map(move |most| (first, most))) {
            let mut passed = 0;
            let mut failed = None;
            let mut next = Some(first);
            let mut runs = 0;
            while let Some(calls) = next {
                if calls <= capacity {
                    passed = calls;
                } else {
                    failed = Some(calls);
                }
                next = next_load(passed, failed, 1000);
                runs += 1;
            }
            let best = capacity.min(1000);
            assert!((best - best / 20..=best).contains(&passed) && runs <= 16, "{passed} of {capacity} in {runs}");
        }
    }
}
