//! One payload format of an audio line.

use std::collections::BTreeSet;
use std::num::NonZeroU8;

use floorplane_engine::Modes;
use sdp_types::{Attribute, Media};

use super::attributes::values;
use super::parameters::{Parameters, mode_list};
use crate::codec::{Codec, is_payload_type};

/// An audio line cannot have more distinct formats than there are payload types.
const MAX_FORMATS: usize = 128;
const DTMF: &str = "telephone-event";
const USUAL_DTMF_TYPE: u8 = 101;
const NARROWBAND_HZ: u32 = 8_000;
/// The formats that go with a codec, and are none themselves.
const AUXILIARY: [&str; 9] = [DTMF, "tone", "CN", "red", "rtx", "parityfec", "ulpfec", "flexfec", "t140c"];
/// The audio formats that need no `a=rtpmap` (RFC 3551 §6).
const STATIC: [(u8, &str); 17] = [
    (0, "PCMU/8000"),
    (3, "GSM/8000"),
    (4, "G723/8000"),
    (5, "DVI4/8000"),
    (6, "DVI4/16000"),
    (7, "LPC/8000"),
    (8, "PCMA/8000"),
    (9, "G722/8000"),
    (10, "L16/44100/2"),
    (11, "L16/44100"),
    (12, "QCELP/8000"),
    (13, "CN/8000"),
    (14, "MPA/90000"),
    (15, "G728/8000"),
    (16, "DVI4/11025"),
    (17, "DVI4/22050"),
    (18, "G729/8000"),
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Format {
    pub payload_type: u8,
    /// The codec, or `None` if the format is not speech, or the SDP does not say what it is.
    pub codec: Option<Codec>,
    /// The values of the format's `a=rtpmap` and `a=fmtp`, after the payload type.
    encoding: Option<String>,
    parameters: Option<String>,
}

impl Format {
    /// The format in which the node offers a codec.
    pub fn ours(codec: Codec) -> Self {
        let encoding = match codec {
            Codec::AmrWb | Codec::AmrWbOctet => Some("AMR-WB/16000/1"),
            Codec::Pcmu => Some("PCMU/8000"),
            Codec::Pcma => Some("PCMA/8000"),
            Codec::Opus => Some("opus/48000/2"),
            Codec::Other => None,
        };
        Self {
            payload_type: codec.usual_payload_type(),
            codec: Some(codec),
            encoding: encoding.map(Into::into),
            parameters: (codec == Codec::AmrWbOctet).then(|| "octet-align=1".into()),
        }
    }

    /// The `telephone-event` formats that the node offers beside `speech`: one for each clock rate (RFC 4733 §2.1), and
    /// one for 8 kHz, since many phones know no other. With a `payload_type` there is only one, for the first codec.
    pub fn our_dtmf(speech: &[Self], payload_type: Option<u8>) -> Vec<Self> {
        let mut rates = Vec::new();
        for rate in speech.iter().map(Self::clock_hz).chain([NARROWBAND_HZ]) {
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
        let dtmf = formats.filter(|format| format.encoding_part(0).eq_ignore_ascii_case(DTMF));
        dtmf.min_by_key(|dtmf| dtmf.clock_hz() != self.clock_hz())
    }

    pub(super) fn all_of(line: &Media) -> impl Iterator<Item = Self> {
        let mut seen = BTreeSet::new();
        let numbers = line.fmt.split(' ').take(MAX_FORMATS).filter_map(|number| number.parse().ok());
        numbers.filter(move |&number| seen.insert(number)).filter_map(|number| Self::read(line, number))
    }

    fn read(line: &Media, payload_type: u8) -> Option<Self> {
        let value = |name| {
            let mut numbered = values(&line.attributes, name).filter_map(|value| value.split_once(' '));
            numbered.find(|(number, _)| number.parse() == Ok(payload_type)).map(|(_, rest)| rest.to_owned())
        };
        let mut format = Self { payload_type, codec: None, encoding: value("rtpmap"), parameters: value("fmtp") };
        format.codec = match &*format.name().to_ascii_uppercase() {
            "" => None,
            "AMR-WB/16000" => Some(amr_packing(&format.parsed())),
            "PCMU/8000" => Some(Codec::Pcmu),
            "PCMA/8000" => Some(Codec::Pcma),
            "OPUS/48000/2" | "OPUS/48000" => Some(Codec::Opus),
            _ if AUXILIARY.iter().any(|name| name.eq_ignore_ascii_case(format.encoding_part(0))) => None,
            _ => Some(Codec::Other),
        };
        if format.codec.is_some_and(|codec| !matches!(codec, Codec::Opus | Codec::Other)) {
            format.encoding = format.encoding.map(|name| name.to_ascii_uppercase());
        }
        is_payload_type(payload_type).then_some(format)
    }

    /// The codec's name and clock rate, and its channels if there are several. It is empty if the SDP does not give it.
    pub fn name(&self) -> &str {
        let usual = || STATIC.iter().find(|(number, _)| *number == self.payload_type).map_or("", |(_, name)| name);
        let name = self.encoding.as_deref().unwrap_or_else(usual);
        name.strip_suffix("/1").unwrap_or(name)
    }

    pub fn parameters(&self) -> &str {
        self.parameters.as_deref().unwrap_or_default()
    }

    pub fn clock_khz(&self) -> Option<NonZeroU8> {
        NonZeroU8::new(u8::try_from(self.clock_hz() / 1000).ok()?)
    }

    fn clock_hz(&self) -> u32 {
        self.encoding_part(1).parse().unwrap_or(NARROWBAND_HZ)
    }

    pub fn is_amr_wb(&self) -> bool {
        self.codec.is_some_and(Codec::is_amr_wb)
    }

    /// Whether the two formats differ at most in their numbers and in parameters that leave the codec the same.
    pub fn is_like(&self, other: &Self) -> bool {
        let is_named_by_codec = self.codec.is_some_and(|codec| codec != Codec::Other);
        self.codec == other.codec && (is_named_by_codec || self.name().eq_ignore_ascii_case(other.name()))
    }

    /// The format with another payload type, if one is given.
    pub fn numbered(self, payload_type: Option<u8>) -> Self {
        let encoding = self.encoding.clone().or_else(|| Some(self.name().into()));
        Self { payload_type: payload_type.unwrap_or(self.payload_type), encoding, ..self }
    }

    /// The modes of an AMR-WB format.
    pub fn modes(&self) -> Option<Modes> {
        self.is_amr_wb().then(|| self.parsed().modes())
    }

    /// The AMR-WB format with this `mode-set`.
    pub fn with_modes(self, modes: Modes) -> Self {
        if self.modes() == Some(modes) { self } else { self.with_parameters(&[("mode-set", &mode_list(modes))]) }
    }

    /// The format with the limits of `other`, if an answer to it may set them. Otherwise it stays as it is.
    pub fn narrowed_to(self, other: &Self) -> Self {
        if let Some((own, theirs)) = self.modes().zip(other.modes()) {
            return if own == Modes::ALL { self.with_modes(theirs) } else { self };
        }
        match self.parsed().changes_for(&other.parsed()) {
            Ok(changes) if self.codec == Some(Codec::Other) && self.is_like(other) => self.with_parameters(&changes),
            _ => self,
        }
    }

    /// A parameter that keeps clients of the two formats from using each other's packets.
    pub fn parameter_at_odds_with(&self, other: &Self) -> Option<String> {
        match self.parsed().changes_for(&other.parsed()) {
            Ok(changes) => changes.first().map(|(name, _)| name.to_string()),
            Err(name) => Some(name.into()),
        }
    }

    /// An answer repeats the parameters, as RFC 4867 §8.3.1 asks for the packing and the mode set.
    pub(super) fn attributes(&self) -> impl Iterator<Item = Attribute> {
        [("rtpmap", &self.encoding), ("fmtp", &self.parameters)].into_iter().filter_map(|(name, value)| {
            Some(Attribute::with_value(name, format!("{} {}", self.payload_type, value.as_ref()?)))
        })
    }

    fn with_parameters(mut self, changes: &[(&str, &str)]) -> Self {
        if !changes.is_empty() {
            let mut parameters = self.parsed();
            for (name, value) in changes {
                parameters.set(name, value);
            }
            self.parameters = Some(parameters.text());
        }
        self
    }

    fn parsed(&self) -> Parameters {
        Parameters::parse(self.parameters())
    }

    /// One part of `name/clock rate/channels`.
    fn encoding_part(&self, index: usize) -> &str {
        self.name().split('/').nth(index).unwrap_or_default()
    }
}

/// The AMR-WB packing that these parameters select. The node cannot read the other options of RFC 4867 §4.4.
fn amr_packing(parameters: &Parameters) -> Codec {
    let is_on = |name| parameters.get(name) == Some("1");
    if is_on("crc") || is_on("robust-sorting") || parameters.get("interleaving").is_some() {
        Codec::Other
    } else if is_on("octet-align") {
        Codec::AmrWbOctet
    } else {
        Codec::AmrWb
    }
}
