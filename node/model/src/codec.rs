//! The codec that a client has agreed, and how many legs of a call have each.

use std::fmt::{self, Display};

use floorplane_engine as engine;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::host::Host;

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
    /// A codec that the node cannot decode, such as EVS or G.722. Only the client's SDP can give it.
    Other,
}

impl Codec {
    const ALL: [Self; 6] = [Self::AmrWb, Self::AmrWbOctet, Self::Pcmu, Self::Pcma, Self::Opus, Self::Other];

    pub(crate) fn name(self) -> &'static str {
        ["amr-wb", "amr-wb-octet", "pcmu", "pcma", "opus", "other"][self as usize]
    }

    /// The payload type with which the node offers the codec.
    pub(crate) fn usual_payload_type(self) -> u8 {
        [97, 98, 0, 8, 96, 96][self as usize]
    }

    /// Checks that the node can decode and encode the codec. The error says why it cannot.
    pub fn check_decoder(self, host: &dyn Host) -> Result<(), String> {
        host.check_codec(self.for_engine().ok_or("this node has no decoder for the codec")?.encoding())
    }

    /// The engine passes on the packets of a codec that it is not told.
    pub(crate) fn for_engine(self) -> Option<engine::Codec> {
        match self {
            Self::AmrWb => Some(engine::Codec::AmrWb),
            Self::AmrWbOctet => Some(engine::Codec::AmrWbOctet),
            Self::Pcmu => Some(engine::Codec::Pcmu),
            Self::Pcma => Some(engine::Codec::Pcma),
            Self::Opus => Some(engine::Codec::Opus),
            Self::Other => None,
        }
    }

    pub fn is_amr_wb(self) -> bool {
        matches!(self, Self::AmrWb | Self::AmrWbOctet)
    }

    /// Whether the two codecs differ at most in their packing.
    pub(crate) fn is_like(self, other: Self) -> bool {
        self == other || (self.is_amr_wb() && other.is_amr_wb())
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

    pub fn is_empty(self) -> bool {
        self == Self::default()
    }

    pub fn has(self, codec: Codec) -> bool {
        self.0[codec as usize] > 0
    }

    /// Whether a leg with this codec and the others would understand each other without transcoding.
    pub fn all_are_like(self, codec: Codec) -> bool {
        self.present().all(|other| other.is_like(codec))
    }

    pub(crate) fn present(self) -> impl Iterator<Item = Codec> {
        Codec::ALL.into_iter().filter(move |&codec| self.has(codec))
    }
}

impl Display for Codecs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.present().map(|codec| format!("`{}`", codec.name())).collect::<Vec<_>>().join(" and "))
    }
}
