//! Counters from a node's `/metrics`.

use std::collections::BTreeMap;

/// One scrape of `/metrics`. The methods take a metric's name without the prefix `floorplane_`.
#[derive(Clone, Debug)]
pub struct Metrics(pub(crate) String);

impl From<String> for Metrics {
    fn from(page: String) -> Self {
        Self(page)
    }
}

impl Metrics {
    /// A counter, summed over its labels.
    pub fn total(&self, name: &str) -> u64 {
        self.samples(name).map(|(_, value)| value).sum()
    }

    /// A counter, summed for each value of one label.
    pub fn by_label(&self, name: &str, label: &str) -> BTreeMap<String, u64> {
        let mut totals = BTreeMap::new();
        for (labels, value) in self.samples(name) {
            let mut pairs = labels.split([',', '{', '}']).filter_map(|pair| pair.split_once('='));
            if let Some((_, key)) = pairs.find(|&(found, _)| found == label) {
                *totals.entry(key.trim_matches('"').to_owned()).or_default() += value;
            }
        }
        totals
    }

    fn samples(&self, name: &str) -> impl Iterator<Item = (&str, u64)> {
        self.0.lines().filter_map(move |line| {
            let rest = line.strip_prefix("floorplane_")?.strip_prefix(name)?;
            let (labels, value) = rest.rsplit_once(' ').filter(|_| rest.starts_with([' ', '{']))?;
            Some((labels, value.parse().ok()?))
        })
    }
}
