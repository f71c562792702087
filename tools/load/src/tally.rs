//! What is counted and timed.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};

use floorplane_runtime::Distribution;

/// Defines an enum, together with each variant's name in the JSON results.
macro_rules! named {
    ($kind:ident { $($(#[$doc:meta])* $variant:ident = $name:literal,)* }) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum $kind {
            $($(#[$doc])* $variant,)*
        }

        impl $kind {
            pub(crate) const ALL: [Self; [$($name),*].len()] = [$(Self::$variant),*];

            pub(crate) fn name(self) -> &'static str {
                [$($name),*][self as usize]
            }
        }
    };
}

named!(Count {
    PacketsSent = "packets_sent",
    Expected = "copies_expected",
    Received = "copies_received",
    Duplicated = "copies_duplicated",
    Reordered = "copies_reordered",
    /// Copies that reached a handset while it was joining or leaving, and so expected none.
    InPassing = "copies_in_passing",
    /// The received copies that came by a bearer.
    ByBearer = "copies_by_bearer",
    Strays = "strays",
    Requests = "floor_requests",
    Granted = "floor_requests_granted",
    Queued = "floor_requests_queued",
    Denied = "floor_requests_denied",
    Unanswered = "floor_requests_unanswered",
    Revoked = "floor_revokes",
    PressesSkipped = "presses_skipped",
    Joins = "joins",
    Leaves = "leaves",
    ChurnFailed = "joins_and_leaves_failed",
    ChurnSkipped = "churn_skipped",
    EmergencyExpected = "emergency.copies_expected",
    EmergencyReceived = "emergency.copies_received",
    EmergencyRequests = "emergency.floor_requests",
    EmergencyUnanswered = "emergency.floor_requests_unanswered",
    SendsFailed = "generator.sends_failed",
});

named!(Delay {
    Access = "access_us",
    Answer = "answer_us",
    Media = "media_us",
    LateEntry = "late_entry_us",
    Setup = "setup_us",
    Join = "join_us",
    EmergencyAccess = "emergency.access_us",
    EmergencyMedia = "emergency.media_us",
    /// The time from when a packet or a press was due until the generator sent it.
    Lateness = "generator.lateness_us",
});

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Copies {
    pub(crate) expected: u64,
    pub(crate) received: u64,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Tally {
    counts: [u64; Count::ALL.len()],
    delays: [Distribution; Delay::ALL.len()],
    /// Copies by the interval in which they were due, not received, so that a late copy does not look lost.
    pub(crate) copies: BTreeMap<u32, Copies>,
}

impl Tally {
    pub(crate) fn add(&mut self, other: &Self) {
        self.counts.iter_mut().zip(other.counts).for_each(|(count, more)| *count += more);
        self.delays.iter_mut().zip(&other.delays).for_each(|(delay, more)| delay.add(more));
        for (&interval, more) in &other.copies {
            let copies = self.copies.entry(interval).or_default();
            copies.expected += more.expected;
            copies.received += more.received;
        }
    }

    pub(crate) fn lost(&self) -> u64 {
        self[Count::Expected].saturating_sub(self[Count::Received])
    }

    pub(crate) fn emergency_lost(&self) -> u64 {
        self[Count::EmergencyExpected].saturating_sub(self[Count::EmergencyReceived])
    }

    /// A quantile of a delay, in microseconds. It is zero if the delay has no samples.
    pub(crate) fn quantile(&self, delay: Delay, quantile: f64) -> u64 {
        self[delay].micros.value_at_quantile(quantile)
    }
}

impl Index<Count> for Tally {
    type Output = u64;

    fn index(&self, count: Count) -> &u64 {
        &self.counts[count as usize]
    }
}

impl IndexMut<Count> for Tally {
    fn index_mut(&mut self, count: Count) -> &mut u64 {
        &mut self.counts[count as usize]
    }
}

impl Index<Delay> for Tally {
    type Output = Distribution;

    fn index(&self, delay: Delay) -> &Distribution {
        &self.delays[delay as usize]
    }
}

impl IndexMut<Delay> for Tally {
    fn index_mut(&mut self, delay: Delay) -> &mut Distribution {
        &mut self.delays[delay as usize]
    }
}

pub(crate) fn share(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}
