//! Times, shares and ranges, as they are written on the command line and in scenarios.

use std::fmt;
use std::time::Duration;

use serde::de::{Deserialize, Deserializer, Error};
use toml::Value;

const MAX_TIME: Duration = Duration::from_secs(12 * 3600);

pub(crate) fn parse_time(text: &str) -> Result<Duration, String> {
    let time = humantime::parse_duration(text.trim()).ok().filter(|time| !time.is_zero() && *time <= MAX_TIME);
    time.ok_or_else(|| "give a time with its unit, above zero and up to 12h, such as \"30s\" or \"500ms\"".into())
}

pub(crate) fn parse_share(text: &str) -> Result<f64, String> {
    let number = |text: &str| text.trim().parse::<f64>().ok();
    let share = match text.trim().strip_suffix('%') {
        // Parse with an exponent. Dividing by 100 would round a second time, and make 0.7% less than 7 in 1,000.
        Some(percent) => number(percent).and_then(|percent| number(&format!("{percent}e-2"))),
        None => number(text),
    };
    share.filter(|share| (0.0..=1.0).contains(share)).ok_or_else(|| "give a share such as \"5%\" or 0.05".into())
}

/// A value in a scenario file. It is validated while it is deserialised, so that an error has the line number.
pub(crate) trait Unit: Copy + PartialOrd {
    fn read(value: &Value) -> Result<Self, String>;
}

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(crate) struct Time(pub(crate) Duration);

#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub(crate) struct Share(pub(crate) f64);

#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub(crate) struct PerMinute(pub(crate) f64);

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(crate) struct Integer<const MIN: u32, const MAX: u32>(pub(crate) u32);

/// One value, or a range `[least, most]` from which values are drawn uniformly.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Spread<T>(pub(crate) T, pub(crate) T);

impl Unit for Time {
    fn read(value: &Value) -> Result<Self, String> {
        parse_time(value.as_str().unwrap_or_default()).map(Self)
    }
}

impl Unit for Share {
    fn read(value: &Value) -> Result<Self, String> {
        parse_share(&value.as_str().map_or_else(|| number(value).to_string(), String::from)).map(Self)
    }
}

impl Unit for PerMinute {
    fn read(value: &Value) -> Result<Self, String> {
        let rate = Some(number(value)).filter(|rate| (0.0..=60_000.0).contains(rate));
        rate.map(Self).ok_or_else(|| "give a number from 0 to 60000".into())
    }
}

impl<const MIN: u32, const MAX: u32> Unit for Integer<MIN, MAX> {
    fn read(value: &Value) -> Result<Self, String> {
        let whole = value.as_integer().filter(|whole| (MIN.into()..=MAX.into()).contains(whole));
        whole.map(|whole| Self(whole as u32)).ok_or_else(|| format!("give a whole number from {MIN} to {MAX}"))
    }
}

/// Returns NaN for a value that is not a number, which then fails every range check.
fn number(value: &Value) -> f64 {
    value.as_float().or(value.as_integer().map(|whole| whole as f64)).unwrap_or(f64::NAN)
}

macro_rules! deserialize_units {
    ($([$($generics:tt)*] $unit:ty;)*) => {$(
        impl<'de, $($generics)*> Deserialize<'de> for $unit {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                Self::read(&Value::deserialize(deserializer)?).map_err(D::Error::custom)
            }
        }
    )*};
}

deserialize_units! {
    [] Time;
    [] Share;
    [] PerMinute;
    [const MIN: u32, const MAX: u32] Integer<MIN, MAX>;
    [T: Unit] Spread<T>;
}

impl<T: Unit> Spread<T> {
    fn read(value: &Value) -> Result<Self, String> {
        let spread = match value.as_array().map(Vec::as_slice) {
            None => T::read(value).map(|one| Self(one, one))?,
            Some([least, most]) => Self(T::read(least)?, T::read(most)?),
            Some(_) => return Err("give one value, or two as [least, most]".into()),
        };
        if spread.0 <= spread.1 { Ok(spread) } else { Err("give the smaller value first".into()) }
    }
}

/// Displays a count with thousands separators.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Grouped(pub(crate) u64);

impl fmt::Display for Grouped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&indicatif::HumanCount(self.0).to_string())
    }
}

/// Displays a delay, given in microseconds, to three significant figures.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Micros(pub(crate) u64);

impl fmt::Display for Micros {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let micros = self.0 as f64;
        f.pad(&match self.0 {
            ..1_000 => format!("{micros} µs"),
            1_000..10_000 => format!("{} ms", (micros / 10.0).round() / 100.0),
            10_000..100_000 => format!("{} ms", (micros / 100.0).round() / 10.0),
            100_000..1_000_000 => format!("{} ms", (micros / 1e3).round()),
            _ => format!("{} s", (micros / 1e4).round() / 100.0),
        })
    }
}

/// Displays a share as a percentage with three significant figures, so that a tiny share never shows as zero.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Percent(pub(crate) f64);

impl fmt::Display for Percent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let percent = self.0 * 100.0;
        let scale = if percent > 0.0 { 10_f64.powi(2 - percent.log10().floor() as i32) } else { 1.0 };
        f.pad(&format!("{}%", (percent * scale).round() / scale))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tally::share;

    #[test]
    fn a_loss_at_its_limit_is_not_over_it() {
        for lost in 0..=1000 {
            let limit = format!("{}.{}%", lost / 10, lost % 10);
            assert_eq!(parse_share(&limit), Ok(share(lost, 1000)), "{limit}");
        }
        assert_eq!(parse_share(" 1e-3 % "), Ok(0.000_01));
        assert!(["NaN%", "inf%", "101%", "-1%", "%"].iter().all(|text| parse_share(text).is_err()));
    }
}
