//! Medians and quantiles, from every value and not from a histogram.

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

/// The median of each round's own ratio. The machine's speed drifts less within a round than between rounds.
pub(crate) fn ratio<T>(over: &[T], under: &[T], value: impl Fn(&T) -> f64) -> f64 {
    median_of(&over.iter().zip(under).collect::<Vec<_>>(), |(over, under)| value(over) / value(under))
}

pub(crate) fn percentile_of(values: &[f64], percent: usize) -> f64 {
    percentile(&sorted(values, |&value| value), percent)
}

/// Who goes when in a round. Every other round runs backwards, so that a drift in the machine favours nobody,
/// and neighbours stay neighbours.
pub(crate) fn turns(round: u32, subjects: usize) -> impl Iterator<Item = usize> {
    (0..subjects).map(move |turn| if round.is_multiple_of(2) { turn } else { subjects - 1 - turn })
}

/// By nearest rank.
fn percentile(sorted: &[f64], percent: usize) -> f64 {
    sorted[(sorted.len() * percent).div_ceil(100) - 1]
}
