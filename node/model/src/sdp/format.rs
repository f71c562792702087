//! One payload format of an audio line.

use sdp_types::{Attribute, Media};

use super::attributes::values;
use crate::codec::{Codec, is_payload_type};

/// An audio line cannot have more distinct formats than there are payload types.
const MAX_FORMATS: usize = 128;
const DTMF: &str = "telephone-event";
const USUAL_DTMF_TYPE: u8 = 101;
const NARROWBAND_HZ: u32 = 8_000;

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
        let (encoding, parameters) = match codec {
            Codec::AmrWb => ("AMR-WB/16000/1", None),
            Codec::AmrWbOctet => ("AMR-WB/16000/1", Some("octet-align=1".into())),
            Codec::Pcmu => ("PCMU/8000", None),
            Codec::Pcma => ("PCMA/8000", None),
            Codec::Opus => ("opus/48000/2", None),
        };
        let payload_type = payload_type.unwrap_or(codec.usual_payload_type());
        Self { payload_type, codec: Some(codec), encoding: Some(encoding.into()), parameters }
    }

    /// The `telephone-event` formats that the node offers beside `speech`: one for each clock rate (RFC 4733 §2.1), and
    /// one for 8 kHz, since many phones know no other. A given `payload_type` is for the first codec, and is the only one.
    pub fn our_dtmf(speech: &[Self], payload_type: Option<u8>) -> Vec<Self> {
        let mut rates = Vec::new();
        for rate in speech.iter().map(Self::clock_rate).chain([NARROWBAND_HZ]) {
            if !rates.contains(&rate) {
                rates.push(rate);
            }
        }
        let numbers = payload_type.map_or(USUAL_DTMF_TYPE..=127, |given| given..=given);
        let free = numbers.filter(|&number| speech.iter().all(|format| format.payload_type != number));
        let format = |(payload_type, rate)| Self {
            payload_type,
            codec: None,
            encoding: Some(format!("{DTMF}/{rate}")),
            parameters: Some("0-15".into()),
        };
        free.zip(rates).map(format).collect()
    }

    /// The `telephone-event` among `formats` that has this format's clock rate, or else the first.
    pub fn dtmf_among(&self, formats: impl Iterator<Item = Self>) -> Option<Self> {
        formats.filter(Self::is_dtmf).min_by_key(|dtmf| dtmf.clock_rate() != self.clock_rate())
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
            (Some("OPUS/48000/2" | "OPUS/48000"), _) => Some(Codec::Opus),
            _ => None,
        };
        let encoding = if codec.is_some_and(|codec| codec != Codec::Opus) { name } else { encoding };
        is_payload_type(payload_type).then_some(Self { payload_type, codec, encoding, parameters })
    }

    pub fn is_amr_wb(&self) -> bool {
        self.codec.is_some_and(Codec::is_amr_wb)
    }

    fn is_dtmf(&self) -> bool {
        self.encoding_part(0).is_some_and(|name| name.eq_ignore_ascii_case(DTMF))
    }

    fn clock_rate(&self) -> u32 {
        self.encoding_part(1).and_then(|rate| rate.parse().ok()).unwrap_or(NARROWBAND_HZ)
    }

    /// One part of `name/clock rate/channels`.
    fn encoding_part(&self, index: usize) -> Option<&str> {
        self.encoding.as_deref()?.split('/').nth(index)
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
