//! The codec that a client has agreed, and which codecs can be in one call.

use floorplane_engine as engine;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::problem::{Code, Problem};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Codec {
    /// Bandwidth-efficient packing.
    AmrWb,
    /// Octet-aligned packing.
    AmrWbOctet,
    Pcmu,
    Pcma,
}

impl Codec {
    pub(super) const ALL: [Self; 4] = [Self::AmrWb, Self::AmrWbOctet, Self::Pcmu, Self::Pcma];

    fn name(self) -> &'static str {
        ["amr-wb", "amr-wb-octet", "pcmu", "pcma"][self as usize]
    }

    pub(crate) fn is_amr_wb(self) -> bool {
        matches!(self, Self::AmrWb | Self::AmrWbOctet)
    }
}

impl From<Codec> for engine::Codec {
    fn from(codec: Codec) -> Self {
        [Self::AmrWb, Self::AmrWbOctet, Self::Pcmu, Self::Pcma][codec as usize]
    }
}

/// With the marker bit, 64 to 95 would be taken for RTCP (RFC 5761 §4).
pub(crate) fn is_payload_type(number: u8) -> bool {
    matches!(number, 0..=63 | 96..=127)
}

/// How many of a call's legs have each codec.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Codecs([u32; Codec::ALL.len()]);

impl Codecs {
    /// After a leg has changed its codec. A leg that comes or goes changes from or to none.
    pub(crate) fn changed(mut self, old: Option<Codec>, new: Option<Codec>) -> Self {
        old.into_iter().for_each(|codec| self.0[codec as usize] -= 1);
        new.into_iter().for_each(|codec| self.0[codec as usize] += 1);
        self
    }

    /// Whether every leg could understand every other. `field` is blamed if not.
    pub(crate) fn check(self, end_to_end: bool, field: &str) -> Result<(), Problem> {
        let mut present = Codec::ALL.into_iter().filter(|&codec| self.0[codec as usize] > 0);
        let (Some(one), Some(other)) = (present.next(), present.next_back()) else { return Ok(()) };
        let (code, cause) = match (end_to_end, one.is_amr_wb() && other.is_amr_wb()) {
            (true, _) => (Code::Conflict, "`end_to_end` media cannot be read or adapted"),
            (false, false) => (Code::Unsupported, "this version does not transcode"),
            (false, true) => return Ok(()),
        };
        let (one, other) = (one.name(), other.name());
        Err(Problem::of_field(code, field, format_args!("would put `{one}` and `{other}` in one call, and {cause}")))
    }
}
