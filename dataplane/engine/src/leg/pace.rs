//! How fast a leg may send, and when it last did.

use std::num::NonZeroU32;
use std::time::Duration;

use crate::{Channel, Instant};

/// Floor messages may come at a tenth of the rate of media.
const FLOOR_SHARE: u32 = 10;
/// A talker may be this far ahead of its rate, as after a radio link has stalled.
const MEDIA_ALLOWANCE: Duration = Duration::from_secs(1);
/// A datagram that has waited so long in its socket shows that the worker is behind with its reading.
const LATE: Duration = Duration::from_millis(100);
/// The worker has caught up when it has read no such datagram for so long.
const CAUGHT_UP_AFTER: Duration = Duration::from_secs(1);
const NANOS_PER_MILLI: u64 = 1_000_000;

/// A leg keeps in 16 bits how much of its allowance it has used.
const _: () = assert!(MEDIA_ALLOWANCE.as_millis() * FLOOR_SHARE as u128 <= u16::MAX as u128);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Rate {
    interval: Duration,
    allowance: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Excess {
    /// The first since the leg has last been at rest.
    Begins,
    Continues,
}

impl Rate {
    /// Indexed by [`Channel`].
    pub(crate) fn of_channels(max_talker_pps: NonZeroU32) -> [Self; 2] {
        let interval = Duration::from_secs(1) / max_talker_pps.get();
        [1, FLOOR_SHARE].map(|share| Self { interval: interval * share, allowance: MEDIA_ALLOWANCE * share })
    }
}

/// How far behind the worker is with its reading. What it reads at once after a stall was sent over a long time.
///
/// A datagram's own timestamp would not do for its rate: a leg's ports have separate queues, so a late report may be
/// read ahead of early speech.
#[derive(Debug, Default)]
pub(crate) struct Lag {
    /// When the oldest late datagram came, and when the latest of them was read.
    late: Option<(Instant, Instant)>,
}

impl Lag {
    pub(crate) fn note(&mut self, now: Instant, received: Instant) {
        self.late.take_if(|(_, read)| now.since(*read) >= CAUGHT_UP_AFTER);
        if now.since(received) >= LATE {
            self.late = Some((self.late.map_or(received, |(oldest, _)| oldest.min(received)), now));
        }
    }

    /// The earliest time at which what is being read now may have come.
    fn unread_since(&self, now: Instant) -> Instant {
        self.late.map_or(now, |(oldest, _)| oldest)
    }
}

impl super::Leg {
    /// Counts one more packet or message, if that keeps the leg to its rate.
    pub(crate) fn pace(&mut self, now: Instant, lag: &Lag, channel: Channel, rate: Rate) -> Result<(), Excess> {
        let (paced_until, floods) = (&mut self.paced_until[channel as usize], &mut self.floods[channel as usize]);
        *floods &= *paced_until > now;
        let later = (*paced_until).max(lag.unread_since(now)) + rate.interval;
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

    /// When the latest packet or message was counted or refused.
    pub(super) fn heard(&self, channel: Channel) -> Option<Instant> {
        let paced_until = self.paced_until[channel as usize].as_nanos();
        let ahead_nanos = u64::from(self.paced_ahead_ms[channel as usize]) * NANOS_PER_MILLI;
        (paced_until > 0).then(|| Instant::from_nanos(paced_until.saturating_sub(ahead_nanos)))
    }
}
