//! The live state: what call control does not know, and a new process needs to go on in mid-burst.
//!
//! It is a run of MessagePack values, one for each call and leg, under the ids that call control has given them. So
//! it does not depend on which worker has what. Times are those of the monotonic clock, which both processes share.
//!
//! **Every later version must read it.** A struct is written as the list of its fields. So in any type of this crate
//! that derives `Serialize`, a new field goes last and has `#[serde(default)]`, and no variant is renamed.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::call::{Counts, LiveCall};
use crate::leg::LiveLeg;
use crate::{CallId, Engine, LegId};

#[derive(Debug, Serialize, Deserialize)]
enum Entry {
    #[serde(rename = "c")]
    Call(CallId, LiveCall),
    #[serde(rename = "l")]
    Leg(LegId, LiveLeg),
    /// These are only for calls and legs that have had the node's own stream.
    #[serde(rename = "s")]
    Stream(CallId, Counts),
    #[serde(rename = "g")]
    StreamLag(LegId, u16),
}

/// The engine is of no use after one.
#[derive(Debug)]
pub struct ImportError(String);

impl Engine {
    /// Nothing may be waiting to be sent or to cross, here or on any other worker.
    pub fn export(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(128 * self.calls.len() + 64 * self.legs.len());
        let calls = self.calls.iter().map(|(id, call)| Entry::Call(id, call.live()));
        let legs = self.legs.iter().map(|(id, leg)| Entry::Leg(id, leg.live()));
        let streams = self.calls.iter().filter(|(_, call)| call.stream.counts != Counts::default());
        let streams = streams.map(|(id, call)| Entry::Stream(id, call.stream.counts));
        let lags = self.legs.iter().filter(|(_, leg)| leg.stream_lag != 0);
        let lags = lags.map(|(id, leg)| Entry::StreamLag(id, leg.stream_lag));
        for entry in calls.chain(legs).chain(streams).chain(lags) {
            rmp_serde::encode::write(&mut bytes, &entry).expect("live state is plain data");
        }
        bytes
    }

    /// Takes what concerns it from the exports of all the old engines. Every call that it has must be among them.
    pub fn import(&mut self, exports: &[Vec<u8>]) -> Result<(), ImportError> {
        let (mut calls, mut legs) = (0, 0);
        for mut rest in exports.iter().map(Vec::as_slice) {
            while !rest.is_empty() {
                let entry = Entry::deserialize(&mut rmp_serde::Deserializer::new(&mut rest));
                match entry.map_err(|error| ImportError(error.to_string()))? {
                    Entry::Call(id, live) => {
                        let Some(call) = self.calls.get_mut(id) else { continue };
                        call.go_on(live).map_err(|cause| ImportError(cause.into()))?;
                        self.call_deadlines.set(id, call.deadline());
                        calls += 1;
                    }
                    Entry::Leg(id, live) => {
                        let Some(leg) = self.legs.get_mut(id) else { continue };
                        leg.go_on(live);
                        self.leg_deadlines.set(id, leg.deadline());
                        legs += 1;
                    }
                    Entry::Stream(id, counts) => {
                        self.calls.get_mut(id).into_iter().for_each(|call| call.stream.counts = counts)
                    }
                    Entry::StreamLag(id, lag) => self.legs.get_mut(id).into_iter().for_each(|leg| leg.stream_lag = lag),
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
