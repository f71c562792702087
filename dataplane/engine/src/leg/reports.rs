//! Which legs are sent the node's own RTCP reports, and what those say.

use std::time::Duration;

use floorplane_wire::write_report;

use super::Leg;
use crate::fanout::CallSummary;
use crate::{Channel, Instant};

/// The least interval that RFC 3550 §6.2 recommends.
const DEFAULT_KEEPALIVE: Duration = Duration::from_secs(5);

impl Leg {
    /// The interval of the node's reports. By default, a client with floor control gets them only if it sends reports
    /// itself, because they would keep its radio awake.
    pub(crate) fn keepalive(&self) -> Option<Duration> {
        let expects_reports = self.remote(Channel::Floor).is_none() || self.reports_received > 0;
        let interval = self.given_keepalive().or(expects_reports.then_some(DEFAULT_KEEPALIVE))?;
        (!interval.is_zero() && self.call.is_some() && self.remote(Channel::Media).is_some()).then_some(interval)
    }

    fn given_keepalive(&self) -> Option<Duration> {
        self.extras.as_ref()?.keepalive
    }

    /// Call this once in each interval. Returns whether the leg needs a report from the node, which it does not while
    /// the other party's reach it. With end-to-end SRTP the client would discard one, so none is sent unless asked for.
    pub(crate) fn take_turn_to_report(&mut self, call: &CallSummary) -> bool {
        let got_report = std::mem::take(&mut self.got_passed_report);
        !got_report && (!call.end_to_end() || self.given_keepalive().is_some())
    }

    /// Appends a report under the SSRC of the leg's own stream, or else under that of the call's.
    pub(crate) fn write_report(&mut self, now: Instant, call: &CallSummary, out: &mut Vec<u8>) {
        let interval = self.keepalive().unwrap_or_default();
        match self.own_stream(call) {
            Some(stream) => stream.write_report(now, interval, out),
            None => write_report(call.stream_ssrc, None, out),
        }
    }
}
