//! Exports and imports the live state, which is what call control does not know and a new process needs to continue in
//! mid-burst.
//!
//! The export is a sequence of MessagePack values, one for each call and leg, under the ids that call control gave
//! them. It therefore does not depend on which worker has what. Times are on the monotonic clock, which both processes
//! share.
//!
//! **Every later version must be able to read it.** A struct is written as the list of its fields, and an enum by the
//! name of its variant. So in any type of this crate that derives `Serialize`, a new field goes last and has
//! `#[serde(default)]`, and a variant keeps its serialised name.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::call::{Counts, LiveCall};
use crate::leg::LiveLeg;
use crate::multiplex::LiveMultiplex;
use crate::{CallId, Channel, Engine, LegId, SessionStatus};

#[derive(Debug, Serialize, Deserialize)]
enum Entry {
    #[serde(rename = "c")]
    Call(CallId, LiveCall),
    #[serde(rename = "l")]
    Leg(LegId, LiveLeg),
    /// This variant and the next are written only for calls and legs that have used the node's mixed or transcoded
    /// stream.
    #[serde(rename = "s")]
    Stream(CallId, Counts),
    #[serde(rename = "g")]
    StreamLag(LegId, u16),
    /// This follows the entry of its session.
    #[serde(rename = "m")]
    Multiplex(LegId, LiveMultiplex),
}

/// The live state could not be imported. The engine must not be used after this error.
#[derive(Debug)]
pub struct ImportError(String);

impl Engine {
    /// Returns the live state. No copies or worker messages may be waiting, on this worker or on any other.
    pub fn export(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(128 * self.calls.len() + 64 * self.legs.len());
        let calls = self.calls.iter().map(|(id, call)| Entry::Call(id, call.live()));
        let legs = self.legs.iter().map(|(id, leg)| Entry::Leg(id, leg.live()));
        let streams = self.calls.iter().filter(|(_, call)| call.stream.details.counts != Counts::default());
        let streams = streams.map(|(id, call)| Entry::Stream(id, call.stream.details.counts));
        let lags = self.legs.iter().filter(|(_, leg)| leg.stream_lag != 0);
        let lags = lags.map(|(id, leg)| Entry::StreamLag(id, leg.stream_lag));
        let multiplexes = self.multiplexes.iter().map(|(id, multiplex)| Entry::Multiplex(id, multiplex.live()));
        for entry in calls.chain(legs).chain(streams).chain(lags).chain(multiplexes) {
            rmp_serde::encode::write(&mut bytes, &entry).expect("live state is plain data");
        }
        bytes
    }

    /// Imports the state of this engine's calls and legs from the exports of all old engines. Each of its calls and
    /// legs must be in one of them.
    pub fn import(&mut self, exports: &[Vec<u8>]) -> Result<(), ImportError> {
        let (mut calls, mut legs) = (0, 0);
        for mut rest in exports.iter().map(Vec::as_slice) {
            while !rest.is_empty() {
                let entry = Entry::deserialize(&mut rmp_serde::Deserializer::new(&mut rest));
                match entry.map_err(|error| ImportError(error.to_string()))? {
                    Entry::Call(id, live) => {
                        let Some(call) = self.calls.get_mut(id) else { continue };
                        call.import(live).map_err(|cause| ImportError(cause.into()))?;
                        self.call_deadlines.set(id, call.deadline());
                        calls += 1;
                    }
                    Entry::Leg(id, live) => {
                        let Some(leg) = self.legs.get_mut(id) else { continue };
                        leg.import(live);
                        // The records of an older version may lack what its workers knew.
                        let is_connected =
                            leg.session.as_ref().is_some_and(|one| one.status() == SessionStatus::Connected);
                        if is_connected {
                            self.unreported.connected.insert(id);
                        }
                        if is_connected || leg.paths.learns() {
                            self.unreported.legs.insert(id);
                        }
                        self.leg_deadlines.set(id, leg.deadline());
                        let heard = leg.status().heard[Channel::Media as usize];
                        // The leg may be one that gets reports only because it has sent some.
                        if let Some(heard) = heard.filter(|_| self.report_deadlines.get(id).is_none()) {
                            self.schedule_report(heard, id);
                        }
                        legs += 1;
                    }
                    Entry::Stream(id, counts) => {
                        if let Some(call) = self.calls.get_mut(id) {
                            call.stream.details.counts = counts;
                        }
                    }
                    Entry::StreamLag(id, lag) => {
                        if let Some(leg) = self.legs.get_mut(id) {
                            leg.stream_lag = lag;
                        }
                    }
                    Entry::Multiplex(id, live) => {
                        let own = self.legs.get(id).and_then(|leg| leg.session.as_deref());
                        if let Some((multiplex, own)) = self.multiplexes.get_mut(id).zip(own) {
                            multiplex.import(live, own);
                            self.leg_deadlines.set(id, self.leg_deadline(id));
                        }
                    }
                }
            }
        }
        ((calls, legs) == self.size()).then_some(()).ok_or_else(|| ImportError("a call or a leg is missing".into()))
    }
}

impl fmt::Display for ImportError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for ImportError {}
