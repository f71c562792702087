//! The scenario file, which says what the handsets do.

use std::path::Path;
use std::time::Duration;

use anyhow::{anyhow, ensure};
use floorplane_client::{nearest, read_text};
use serde::Deserialize;

use crate::units::{Integer, PerMinute, Share, Spread, Time};

pub(crate) const MAX_CALLS: u32 = 1_000_000;
pub(crate) const MAX_MEMBERS: u32 = 1_000_000;
/// The most calls that a node lets one session be in.
pub(crate) const MAX_MULTIPLEX: u32 = 32;
const DEFAULT_BURST: Spread<Time> = Spread(Time(Duration::from_secs(2)), Time(Duration::from_secs(6)));

const BUILT_IN: [(&str, &str); 3] = [
    ("busy-city", include_str!("../scenarios/busy-city.toml")),
    ("stadium-incident", include_str!("../scenarios/stadium-incident.toml")),
    ("request-storm", include_str!("../scenarios/request-storm.toml")),
];

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Scenario {
    pub(crate) name: Option<String>,
    pub(crate) duration: Option<Time>,
    pub(crate) seed: Option<u64>,
    #[serde(default, rename = "group")]
    pub(crate) groups: Vec<Group>,
}

/// Calls of one sort. Rates are for each call.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Group {
    pub(crate) calls: Integer<1, MAX_CALLS>,
    pub(crate) members: Spread<Integer<2, MAX_MEMBERS>>,
    /// If this is `None`, one member talks throughout the run.
    pub(crate) presses_per_minute: Option<PerMinute>,
    burst: Option<Spread<Time>>,
    together: Option<Integer<1, 10_000>>,
    preempt_share: Option<Share>,
    #[serde(default)]
    pub(crate) starts_at: Share,
    pub(crate) queue_depth: Option<Integer<0, 253>>,
    #[serde(default)]
    pub(crate) emergency_share: Share,
    #[serde(default)]
    pub(crate) mbms_share: Share,
    #[serde(default)]
    pub(crate) churn_per_minute: PerMinute,
    /// This many calls at a time have the same members, each of whom is in all of them by one multiplexed session.
    pub(crate) multiplex: Option<Integer<1, MAX_MULTIPLEX>>,
}

impl Group {
    pub(crate) fn burst(&self) -> Spread<Time> {
        self.burst.unwrap_or(DEFAULT_BURST)
    }

    pub(crate) fn together(&self) -> u32 {
        self.together.map_or(1, |together| together.0)
    }

    pub(crate) fn preempt_share(&self) -> f64 {
        self.preempt_share.unwrap_or_default().0
    }
}

impl Scenario {
    /// The scenario of `--calls` and `--listeners`, in which every call has one talker from start to end.
    pub(crate) fn steady(calls: u32, listeners: u32, multiplex: Option<u32>) -> Self {
        let group = Group {
            calls: Integer(calls),
            members: Spread(Integer(listeners + 1), Integer(listeners + 1)),
            presses_per_minute: None,
            burst: None,
            together: None,
            preempt_share: None,
            starts_at: Share(0.0),
            queue_depth: None,
            emergency_share: Share(0.0),
            mbms_share: Share(0.0),
            churn_per_minute: PerMinute(0.0),
            multiplex: multiplex.map(Integer),
        };
        Self { groups: vec![group], ..Self::default() }
    }

    /// Reads the file at `path`, or the built-in scenario of that name if there is no such file.
    pub(crate) fn read(path: &Path) -> anyhow::Result<Self> {
        if path.exists() {
            return Self::parse(&read_text(path)?);
        }
        let built_in = BUILT_IN.iter().find(|(name, _)| path == Path::new(name));
        let names = BUILT_IN.map(|(name, _)| name).join(", ");
        Self::parse(built_in.ok_or_else(|| anyhow!("is neither a file nor one of {names}"))?.1)
    }

    fn parse(text: &str) -> anyhow::Result<Self> {
        let scenario: Self = toml::from_str(text).map_err(|error: toml::de::Error| {
            let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
            let line = before.matches('\n').count();
            let quoted: String = text.lines().nth(line).unwrap_or_default().trim().chars().take(80).collect();
            let cause = with_nearest_key(&error.message().replace(" field `", " key `"));
            anyhow!("{}", format!("line {} (`{quoted}`): {cause}", line + 1).replace(char::is_control, " "))
        })?;
        ensure!(!scenario.groups.is_empty(), "has no [[group]], so there would be no call");
        for (number, group) in (1..).zip(&scenario.groups) {
            ensure!(
                group.presses_per_minute.is_some()
                    || (group.burst.is_none() && group.together.is_none() && group.preempt_share.is_none()),
                "[[group]] number {number} needs `presses_per_minute` for its `burst`, `together` or `preempt_share`"
            );
        }
        let calls: u64 = scenario.groups.iter().map(|group| u64::from(group.calls.0)).sum();
        ensure!(calls <= MAX_CALLS.into(), "has more than {MAX_CALLS} calls");
        Ok(scenario)
    }

    pub(crate) fn calls(&self) -> u32 {
        self.groups.iter().map(|group| group.calls.0).sum()
    }

    /// Scales all groups by one factor, to about `calls` in total. The total exceeds `calls` only because each group
    /// keeps at least one call.
    pub(crate) fn scaled(&self, calls: u32) -> Self {
        let factor = f64::from(calls) / f64::from(self.calls());
        let mut scaled = self.clone();
        for group in &mut scaled.groups {
            group.calls.0 = ((f64::from(group.calls.0) * factor).round() as u32).max(1);
        }
        for _ in calls..scaled.calls() {
            let largest = scaled.groups.iter_mut().map(|group| &mut group.calls.0).max().expect("there is a group");
            *largest = (*largest - 1).max(1);
        }
        scaled
    }
}

/// Rewrites serde's message about an unknown key, which lists all valid keys in backquotes, to suggest the nearest one.
fn with_nearest_key(cause: &str) -> String {
    let advice = cause.strip_prefix("unknown key `").and_then(|rest| rest.rsplit_once("`, expected ")).and_then(
        |(wrong, keys)| {
            Some(format!(
                "unknown key `{wrong}`; did you mean `{}`?",
                nearest(wrong, keys.split('`').skip(1).step_by(2))?
            ))
        },
    );
    advice.unwrap_or_else(|| cause.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scaling_never_rounds_past_the_calls_asked_for() {
        for (name, text) in BUILT_IN {
            let scenario = Scenario::parse(text).unwrap();
            let groups = scenario.groups.len() as u32;
            for calls in 1..300 {
                let scaled = scenario.scaled(calls);
                assert!(scaled.groups.iter().all(|group| group.calls.0 > 0), "{name} at {calls}");
                assert!((calls - 1..=calls.max(groups)).contains(&scaled.calls()), "{name} at {calls}: {scaled:?}");
            }
        }
    }
}
