//! The rate limit on a leg's packets. The same state also tells when the leg last sent one.

use std::num::NonZeroU32;
use std::time::Duration;

use super::Path;
use crate::time::earliest;
use crate::{Channel, Instant};

/// Floor messages may come at a tenth of the rate of media.
const FLOOR_SHARE: u32 = 10;
/// A talker may send this much media in one go, as it does after its radio link has stalled.
const MEDIA_ALLOWANCE: Duration = Duration::from_secs(1);
/// A datagram that has waited this long in its socket shows that the worker is behind with its reading.
const LATE: Duration = Duration::from_millis(100);
/// A late datagram is remembered for between one and two of these windows.
const LAG_WINDOW: Duration = Duration::from_secs(1);
const NANOS_PER_MILLI: u64 = 1_000_000;

/// A leg stores how much of its allowance it has used in 16 bits of milliseconds, so the allowance must fit in those.
const _: () = assert!(MEDIA_ALLOWANCE.as_millis() * FLOOR_SHARE as u128 <= u16::MAX as u128);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Rate {
    interval: Duration,
    allowance: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Excess {
    /// This is the first excess packet since the leg was last below its rate.
    Begins,
    Continues,
}

impl Rate {
    /// Returns the rates of media and of floor messages, indexed by [`Channel`].
    pub(crate) fn of_channels(max_talker_pps: NonZeroU32) -> [Self; 2] {
        let interval = Duration::from_secs(1) / max_talker_pps.get();
        [1, FLOOR_SHARE].map(|share| Self { interval: interval * share, allowance: MEDIA_ALLOWANCE * share })
    }
}

/// How far the worker is behind with its reading. Packets that it reads in one go after a stall were sent over a long
/// time, and must not count as a flood.
///
/// Each datagram's own timestamp cannot be used for that. A leg's ports have separate socket queues, so a recent report
/// may be read before older speech.
#[derive(Debug, Default)]
pub(crate) struct Lag {
    /// The arrival time of the oldest late datagram, in the current window and in the previous one.
    oldest: [Option<Instant>; 2],
    window_began: Instant,
    /// The earliest time at which the rate limit may assume that the current datagram was sent.
    reckoned_from: Instant,
}

impl Lag {
    pub(crate) fn note(&mut self, now: Instant, received: Instant, path: Path) {
        let elapsed = now.since(self.window_began);
        if elapsed >= LAG_WINDOW {
            self.oldest = [None, self.oldest[0].filter(|_| elapsed < 2 * LAG_WINDOW)];
            self.window_began = now;
        }
        let is_late = now.since(received) >= LATE;
        if is_late {
            self.oldest[0] = earliest([self.oldest[0], Some(received)]);
        }
        self.reckoned_from = earliest(self.oldest).filter(|_| is_late || path == Path::Rtcp).unwrap_or(now);
    }
}

impl super::Leg {
    /// Counts one more packet or message, or refuses it if the leg is over its rate.
    pub(crate) fn pace(&mut self, now: Instant, lag: &Lag, channel: Channel, rate: Rate) -> Result<(), Excess> {
        let paced_until = &mut self.paced_until[channel as usize];
        let floods = &mut self.floods[channel as usize];
        *floods &= *paced_until > now;
        let later = (*paced_until).max(lag.reckoned_from) + rate.interval;
        let outcome = if later > now + rate.allowance {
            Err(if std::mem::replace(floods, true) { Excess::Continues } else { Excess::Begins })
        } else {
            *paced_until = later;
            Ok(())
        };
        let ahead_nanos = paced_until.as_nanos().saturating_sub(now.as_nanos());
        self.paced_ahead_ms[channel as usize] = (ahead_nanos / NANOS_PER_MILLI) as u16;
        outcome
    }

    /// When the latest packet or message arrived, whether or not the rate limit refused it.
    pub(super) fn heard(&self, channel: Channel) -> Option<Instant> {
        let paced_until = self.paced_until[channel as usize].as_nanos();
        let ahead_nanos = u64::from(self.paced_ahead_ms[channel as usize]) * NANOS_PER_MILLI;
        (paced_until > 0).then(|| Instant::from_nanos(paced_until.saturating_sub(ahead_nanos)))
    }
}
