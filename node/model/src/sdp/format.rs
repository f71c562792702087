//! One payload format of an audio line.

use sdp_types::{Attribute, Media};

use super::attributes::values;
use crate::codec::{Codec, is_payload_type};

/// An audio line cannot have more distinct formats than there are payload types.
const MAX_FORMATS: usize = 128;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Format {
    pub payload_type: u8,
    /// The codec, or `None` if the node does not know it and can only pass the format on.
    pub codec: Option<Codec>,
    /// The values of the format's `a=rtpmap` and `a=fmtp`, after the payload type.
    encoding: Option<String>,
    parameters: Option<String>,
}

impl Format {
    /// The format in which the node offers a codec.
    pub fn ours(codec: Codec, payload_type: Option<u8>) -> Self {
        let (usual, encoding, parameters) = match codec {
            Codec::AmrWb => (97, "AMR-WB/16000/1", None),
            Codec::AmrWbOctet => (98, "AMR-WB/16000/1", Some("octet-align=1".into())),
            Codec::Pcmu => (0, "PCMU/8000", None),
            Codec::Pcma => (8, "PCMA/8000", None),
        };
        let payload_type = payload_type.unwrap_or(usual);
        Self { payload_type, codec: Some(codec), encoding: Some(encoding.into()), parameters }
    }

    pub(super) fn all_of(line: &Media) -> impl Iterator<Item = Self> {
        line.fmt.split(' ').take(MAX_FORMATS).filter_map(|number| Self::read(line, number.parse().ok()?))
    }

    fn read(line: &Media, payload_type: u8) -> Option<Self> {
        let value = |name| {
            let mut numbered = values(&line.attributes, name).filter_map(|value| value.split_once(' '));
            numbered.find(|(number, _)| number.parse() == Ok(payload_type)).map(|(_, rest)| rest.to_owned())
        };
        let (encoding, parameters) = (value("rtpmap"), value("fmtp"));
        let name = encoding.as_deref().map(str::to_ascii_uppercase);
        let codec = match (name.as_deref().map(|name| name.strip_suffix("/1").unwrap_or(name)), payload_type) {
            (Some("AMR-WB/16000"), _) => amr_packing(parameters.as_deref().unwrap_or_default()),
            (Some("PCMU/8000"), _) | (None, 0) => Some(Codec::Pcmu),
            (Some("PCMA/8000"), _) | (None, 8) => Some(Codec::Pcma),
            _ => None,
        };
        let encoding = if codec.is_some() { name } else { encoding };
        is_payload_type(payload_type).then_some(Self { payload_type, codec, encoding, parameters })
    }

    pub fn is_amr_wb(&self) -> bool {
        self.codec.is_some_and(Codec::is_amr_wb)
    }

    /// An answer repeats the parameters, as RFC 4867 §8.3.1 asks for the packing and the mode set.
    pub(super) fn attributes(&self) -> impl Iterator<Item = Attribute> {
        [("rtpmap", &self.encoding), ("fmtp", &self.parameters)].into_iter().filter_map(|(name, value)| {
            Some(Attribute::with_value(name, format!("{} {}", self.payload_type, value.as_ref()?)))
        })
    }
}

/// The AMR-WB packing that these parameters select, or `None` if they use another option of RFC 4867 §4.4.
fn amr_packing(parameters: &str) -> Option<Codec> {
    let parameters = parameters.to_ascii_lowercase().replace(' ', "");
    let mut codec = Codec::AmrWb;
    for parameter in parameters.split([';', ',']) {
        match parameter.split_once('=').unwrap_or((parameter, "1")) {
            ("octet-align", "1") => codec = Codec::AmrWbOctet,
            ("crc" | "robust-sorting", "1") | ("interleaving", _) => return None,
            _ => {}
        }
    }
    Some(codec)
}
