//! How fast a leg may send.

use std::num::NonZeroU32;
use std::time::Duration;

use crate::{Channel, Instant};

/// Floor messages may come at a tenth of the rate of media.
const FLOOR_SHARE: u32 = 10;
/// A talker may be this far ahead of its rate, as after a radio link has stalled.
const MEDIA_ALLOWANCE: Duration = Duration::from_secs(1);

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

impl super::Leg {
    /// Counts one more packet or message, if that keeps the leg to its rate.
    pub(crate) fn pace(&mut self, now: Instant, channel: Channel, rate: Rate) -> Result<(), Excess> {
        let (paced_until, floods) = (&mut self.paced_until[channel as usize], &mut self.floods[channel as usize]);
        *floods &= *paced_until > now;
        let later = (*paced_until).max(now) + rate.interval;
        if later > now + rate.allowance {
            return Err(if std::mem::replace(floods, true) { Excess::Continues } else { Excess::Begins });
        }
        *paced_until = later;
        Ok(())
    }
}
