//! The codec that a client has agreed, and which codecs can be in one call.

use std::fmt::Display;

use floorplane_engine as engine;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::host::Host;
use crate::problem::{Code, Problem};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Codec {
    /// AMR-WB in bandwidth-efficient packing.
    AmrWb,
    /// AMR-WB in octet-aligned packing.
    AmrWbOctet,
    Pcmu,
    Pcma,
    Opus,
}

impl Codec {
    pub(crate) const ALL: [Self; 5] = [Self::AmrWb, Self::AmrWbOctet, Self::Pcmu, Self::Pcma, Self::Opus];

    fn name(self) -> &'static str {
        ["amr-wb", "amr-wb-octet", "pcmu", "pcma", "opus"][self as usize]
    }

    /// The payload type with which the node offers the codec.
    pub(crate) fn usual_payload_type(self) -> u8 {
        [97, 98, 0, 8, 96][self as usize]
    }

    /// Checks that the node can decode and encode the codec. The error says why it cannot.
    pub fn check_decoder(self, host: &dyn Host) -> Result<(), String> {
        host.check_codec(engine::Codec::from(self).encoding())
    }

    pub fn is_amr_wb(self) -> bool {
        matches!(self, Self::AmrWb | Self::AmrWbOctet)
    }

    /// Whether the two codecs differ at most in their packing.
    fn is_like(self, other: Self) -> bool {
        self == other || (self.is_amr_wb() && other.is_amr_wb())
    }
}

impl From<Codec> for engine::Codec {
    fn from(codec: Codec) -> Self {
        [Self::AmrWb, Self::AmrWbOctet, Self::Pcmu, Self::Pcma, Self::Opus][codec as usize]
    }
}

/// Whether RTP may use this payload type. With the marker bit, 64 to 95 would be taken for RTCP (RFC 5761 §4).
pub(crate) fn is_payload_type(number: u8) -> bool {
    matches!(number, 0..=63 | 96..=127)
}

/// How many of a call's legs have each codec.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Codecs([u32; Codec::ALL.len()]);

impl Codecs {
    /// The counts after a leg changes its codec. `old` is `None` for a leg that joins, and `new` for one that leaves.
    pub fn changed(mut self, old: Option<Codec>, new: Option<Codec>) -> Self {
        if let Some(codec) = old {
            self.0[codec as usize] -= 1;
        }
        if let Some(codec) = new {
            self.0[codec as usize] += 1;
        }
        self
    }

    /// Whether a leg with this codec and the others would understand each other without transcoding.
    pub fn all_are_like(self, codec: Codec) -> bool {
        self.present().all(|other| other.is_like(codec))
    }

    /// Checks that every leg could understand every other, and names `field` if not. The codecs that the call had
    /// `before` need no library, so that a call restored on a node without the libraries can still be changed.
    pub fn check(self, before: Self, end_to_end: bool, field: &str, host: &dyn Host) -> Result<(), Problem> {
        let refusal = |code, (one, other): (Codec, Codec), cause: &dyn Display| {
            let (one, other) = (one.name(), other.name());
            Err(Problem::of_field(code, field, format_args!("would put `{one}` and `{other}` in one call, {cause}")))
        };
        let mut pairs = self.present().flat_map(|one| self.present().map(move |other| (one, other)));
        if end_to_end && let Some(pair) = pairs.find(|(one, other)| one != other) {
            return refusal(Code::Conflict, pair, &"and `end_to_end` media cannot be read or adapted");
        }
        let is_new = |codec| !before.present().any(|old| old.is_like(codec));
        for pair @ (one, other) in pairs.filter(|&(one, other)| is_new(other) && !one.is_like(other)) {
            if let Err(missing) = one.check_decoder(host).and_then(|()| other.check_decoder(host)) {
                return refusal(Code::Unsupported, pair, &format_args!("but to transcode, {missing}"));
            }
        }
        Ok(())
    }

    fn present(self) -> impl Iterator<Item = Codec> {
        Codec::ALL.into_iter().filter(move |&codec| self.0[codec as usize] > 0)
    }
}
