//! Medians and percentiles, computed from all values and not from a histogram.

pub(crate) fn sorted<T>(samples: &[T], value: impl Fn(&T) -> f64) -> Vec<f64> {
    let mut values: Vec<_> = samples.iter().map(value).collect();
    values.sort_by(f64::total_cmp);
    values
}

fn median(sorted: &[f64]) -> f64 {
    (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
}

pub(crate) fn median_of<T>(samples: &[T], value: impl Fn(&T) -> f64) -> f64 {
    median(&sorted(samples, value))
}

/// Divides the two samples of each round, and returns the median of those ratios. The machine's speed drifts less
/// within a round than between rounds.
pub(crate) fn ratio<T>(over: &[T], under: &[T], value: impl Fn(&T) -> f64) -> f64 {
    median_of(&over.iter().zip(under).collect::<Vec<_>>(), |(over, under)| value(over) / value(under))
}

pub(crate) fn percentile_of(values: &[f64], percent: usize) -> f64 {
    percentile(&sorted(values, |&value| value), percent)
}

/// Counts the packets or answers that never arrived, which have an infinite time.
pub(crate) fn missing(times: &[f64]) -> u64 {
    times.iter().filter(|time| time.is_infinite()).count() as u64
}

/// Formats the p50 and p99 for a table. Packets or answers that never arrived are left out.
pub(crate) fn p50_and_p99(times_us: &[f64]) -> String {
    match times_us.iter().copied().filter(|time| time.is_finite()).collect::<Vec<_>>() {
        came if came.is_empty() => "none came".into(),
        came => format!("{:.0}, {:.0} µs", percentile_of(&came, 50), percentile_of(&came, 99)),
    }
}

/// The order in which `count` conditions are measured in a round. Every second round runs backwards, so that a drift in
/// the machine's speed favours none of them, while neighbours are still measured close together.
pub(crate) fn round_order(round: u32, servers: usize) -> impl Iterator<Item = usize> {
    (0..servers).map(move |turn| if round.is_multiple_of(2) { turn } else { servers - 1 - turn })
}

/// Uses the nearest-rank method.
fn percentile(sorted: &[f64], percent: usize) -> f64 {
    sorted[(sorted.len() * percent).div_ceil(100) - 1]
}
