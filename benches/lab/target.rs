//! A performance target, with the value that was measured for it.

use std::fmt;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Bound {
    AtMost(f64),
    Below(f64),
    AtLeast(f64),
    Above(f64),
}

impl fmt::Display for Bound {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&match self {
            Self::AtMost(value) => format!("≤ {value}"),
            Self::Below(value) => format!("< {value}"),
            Self::AtLeast(value) => format!("≥ {value}"),
            Self::Above(value) => format!("> {value}"),
        })
    }
}

#[derive(Debug)]
pub(crate) struct Target {
    what: String,
    measured: f64,
    bound: Bound,
}

impl Target {
    pub(crate) fn new(what: impl Into<String>, measured: f64, bound: Bound) -> Self {
        Self { what: what.into(), measured, bound }
    }

    /// A target that is met only if `count` is zero.
    pub(crate) fn none(what: impl Into<String>, count: u64) -> Self {
        Self::new(what, count as f64, Bound::AtMost(0.0))
    }

    pub(crate) fn is_met(&self) -> bool {
        match self.bound {
            Bound::AtMost(value) => self.measured <= value,
            Bound::Below(value) => self.measured < value,
            Bound::AtLeast(value) => self.measured >= value,
            Bound::Above(value) => self.measured > value,
        }
    }
}

pub(crate) fn print(targets: &[Target]) {
    let row = |target @ Target { what, measured, bound }: &Target| {
        let decimals = if measured.fract() == 0.0 { 0 } else { 3 };
        let verdict = if target.is_met() { "met" } else { "MISSED" };
        [what.clone(), format!("{measured:.decimals$}"), bound.to_string(), verdict.into()]
    };
    if !targets.is_empty() {
        crate::table::print("The targets", ["What", "Measured", "Target", "Result"], targets.iter().map(row));
    }
}
