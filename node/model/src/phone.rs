//! How a leg talks and what it is sent, as far as that depends on whether it is an ordinary phone.

use std::num::NonZeroU8;
use std::time::Duration;

use floorplane_engine::{self as engine, OneStream};

use crate::call::CallSpec;
use crate::codec::Codec;
use crate::exchange::Terms;
use crate::host::Host;
use crate::leg::{LegSpec, Role};
use crate::problem::{Code, Problem};
use crate::ptt::Ptt;

const MAX_KEEPALIVE_S: u16 = 3600;
const NARROWBAND_KHZ: NonZeroU8 = NonZeroU8::new(8).unwrap();

impl LegSpec {
    /// The `ptt` that is in effect. A proxy may give every member the same one, so a client that has floor control of
    /// its own is not refused for it.
    pub(crate) fn ptt_in_effect(&self) -> engine::Ptt {
        match self.ptt {
            _ if self.has_floor_port() || self.role != Role::Client => engine::Ptt::Api,
            Ptt::Api => engine::Ptt::Api,
            Ptt::Dtmf => engine::Ptt::Dtmf,
            Ptt::Voice => engine::Ptt::Voice,
        }
    }

    /// Whether the node asks for the floor on this leg's behalf, by its keys or its voice.
    pub fn talks_by_ptt(&self) -> bool {
        self.media.is_some() && self.ptt_in_effect() != engine::Ptt::Api
    }

    /// Checks that the node could read the leg's keys or its voice in this call.
    pub fn check_ptt(&self, call: &CallSpec, host: &dyn Host) -> Result<(), Problem> {
        let refusal = |code, detail: &str| Err(Problem::of_field(code, "ptt", detail));
        if !self.talks_by_ptt() || !call.arbitrates() {
            return Ok(());
        }
        if call.end_to_end {
            return refusal(Code::Conflict, "must be `api` in an `end_to_end` call, whose media the node cannot read");
        }
        if self.ptt != Ptt::Voice {
            return Ok(());
        }
        match self.codec {
            None => refusal(Code::Conflict, "cannot be `voice` unless the leg has a `codec` that the node can decode"),
            Some(codec) => codec
                .check_decoder(host)
                .or_else(|missing| refusal(Code::Unsupported, &format!("cannot be `voice`: to decode, {missing}"))),
        }
    }

    /// In which calls the leg hears all talkers in one RTP stream. A client with floor control learns each talker's
    /// SSRC from Floor Taken, and the parties of a proxied call have agreed on their streams with each other. SRTP
    /// to a client needs one stream, whose SSRC keeps the node's key streams apart.
    pub(crate) fn one_stream(&self) -> OneStream {
        if self.sdes().is_some() {
            OneStream::Always
        } else if self.has_floor_port() || self.role != Role::Client || self.line.is_some() {
            OneStream::Never
        } else if self.ptt_in_effect() != engine::Ptt::Api {
            OneStream::Always
        } else if self.sdp.is_some() && self.party().is_none() {
            OneStream::InGroups
        } else {
            OneStream::Never
        }
    }

    pub(crate) fn check_keepalive(&self) -> Result<(), Problem> {
        if self.keepalive_s.is_some_and(|seconds| seconds > MAX_KEEPALIVE_S) {
            return Err(Problem::invalid("keepalive_s", format_args!("must be at most {MAX_KEEPALIVE_S}")));
        }
        Ok(())
    }

    /// The interval of the node's reports, unless that is left to the worker. A party of a proxied call gets none,
    /// because they would keep it from noticing that the other party has gone.
    pub(crate) fn keepalive(&self) -> Option<Duration> {
        let is_proxied = self.party().is_some();
        self.keepalive_s.or(is_proxied.then_some(0)).map(|seconds| Duration::from_secs(seconds.into()))
    }

    /// The format of the leg's packets. `client` is the leg's session if that has agreed the format, and
    /// otherwise the leg itself.
    pub(crate) fn format(&self, client: &Self, terms: Terms) -> engine::Format {
        let (passed_type, passed_codec) = terms.passed.unzip();
        let codec = self.codec.or(client.codec).or(passed_codec).and_then(Codec::for_engine);
        let usual_khz = codec.map_or(NARROWBAND_KHZ, |codec| codec.encoding().clock_khz());
        let clock_khz = terms.dtmf_clock_khz.unwrap_or(usual_khz);
        let telephone_event = self.dtmf_payload_type.or(client.dtmf_payload_type).map(|payload_type| {
            engine::TelephoneEvent { payload_type, sends_as: terms.dtmf_sends_as.unwrap_or(payload_type), clock_khz }
        });
        engine::Format {
            payload_type: self.payload_type.or(client.payload_type).or(passed_type),
            codec,
            sends_as: terms.sends_as,
            telephone_event,
            is_negotiated: client.sdp.is_some(),
        }
    }
}
