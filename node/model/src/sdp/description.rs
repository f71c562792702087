//! A client's offer or answer, and what it says about the two lines that the node serves: audio and floor control.

use std::net::{IpAddr, SocketAddr};

use sdp_types::{Attribute, Media, Session};
use serde::{Deserialize, Serialize};

use super::attributes::{refusal, values};
use super::floor::FloorParameters;
use super::format::Format;
use crate::problem::{Code, Problem};

pub(super) const MAX_BYTES: usize = 16 << 10;
pub(super) const MAX_MEDIA_LINES: usize = 16;
const CLEAR: [&str; 2] = ["RTP/AVP", "RTP/AVPF"];
const PROTECTED: [&str; 2] = ["RTP/SAVP", "RTP/SAVPF"];

/// The direction of the media, as seen by the author of the description (RFC 3264 §5.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flow {
    pub sends: bool,
    pub receives: bool,
}

#[derive(Clone, Debug)]
pub struct Description {
    pub(super) session: Session,
    /// Indices of the media lines that are served: the first of each kind that is not declined.
    pub(super) audio: Option<usize>,
    pub(super) control: Option<usize>,
    /// The audio address. It is also `None` for 0.0.0.0, with which older clients put a call on hold.
    pub media: Option<SocketAddr>,
    pub floor: Option<SocketAddr>,
    /// The RTCP port, if that is not the one after the media port.
    pub rtcp_port: Option<u16>,
    pub rtcp_mux: bool,
    pub ssrc: Option<u32>,
    pub flow: Flow,
    /// The parameters of the floor control line, if there is one.
    pub parameters: Option<FloorParameters>,
}

impl Flow {
    pub const BOTH_WAYS: Self = Self { sends: true, receives: true };
    const ALL: [Self; 4] = [
        Self::BOTH_WAYS,
        Self { sends: true, receives: false },
        Self { sends: false, receives: true },
        Self { sends: false, receives: false },
    ];

    pub fn reversed(self) -> Self {
        Self { sends: self.receives, receives: self.sends }
    }

    pub(super) fn name(self) -> &'static str {
        match (self.sends, self.receives) {
            (true, true) => "sendrecv",
            (true, false) => "sendonly",
            (false, true) => "recvonly",
            (false, false) => "inactive",
        }
    }

    pub(super) fn of(attribute: &Attribute) -> Option<Self> {
        Self::ALL.into_iter().find(|flow| attribute.attribute.eq_ignore_ascii_case(flow.name()))
    }
}

impl Description {
    pub fn parse(text: &str) -> Result<Self, Problem> {
        if text.len() > MAX_BYTES {
            return Err(Problem::of_field(Code::TooLarge, "sdp", format_args!("is over {MAX_BYTES} bytes")));
        }
        let text = text.trim_end_matches('\0');
        if text.contains('\0') {
            return Err(refusal("is UTF-16 or binary: send it as UTF-8"));
        }
        let session =
            Session::parse(tidy(text).as_bytes()).map_err(|error| refusal(format_args!("is not SDP: {error}")))?;
        if session.medias.len() > MAX_MEDIA_LINES {
            return Err(refusal(format_args!("has more than {MAX_MEDIA_LINES} media lines")));
        }
        let (audio, control) = served_lines(&session);
        let line = |index: Option<usize>| index.map(|index| &session.medias[index]);
        let address = |index| line(index).map_or(Ok(None), |line| address(&session, line));
        let (media, floor) = (address(audio)?, address(control)?);
        let attributes = line(audio).map_or(&[][..], |line| &line.attributes);
        let flow = attributes.iter().chain(&session.attributes).find_map(Flow::of).unwrap_or(Flow::BOTH_WAYS);
        let rtcp_port = values(attributes, "rtcp").next().zip(media).and_then(|(value, media)| rtcp_port(value, media));
        let rtcp_mux = values(attributes, "rtcp-mux").next().is_some();
        let ssrc = values(attributes, "ssrc").find_map(|value| value.split(' ').next()?.parse().ok());
        Ok(Self {
            rtcp_port,
            rtcp_mux,
            ssrc,
            flow: Flow { receives: flow.receives && media.is_some(), ..flow },
            parameters: line(control).map(FloorParameters::read).transpose()?,
            session,
            audio,
            control,
            media,
            floor,
        })
    }

    /// Fails, and says why, if the description has no audio that the node can carry.
    pub fn require_audio(&self) -> Result<(), Problem> {
        if self.is_protected() && self.has("fingerprint") && !self.has("crypto") && !self.has("key-mgmt") {
            return Err(refusal("has SRTP that is keyed by DTLS (`a=fingerprint`), and this node has no DTLS"));
        }
        if self.audio.is_some() {
            return Ok(());
        }
        match self.session.medias.iter().find(|line| is_audio(line) && line.port != 0) {
            Some(line) => Err(refusal(format_args!(
                "has audio only over {}, and this node carries RTP/AVP and RTP/SAVP, without DTLS",
                line.proto
            ))),
            None => Err(refusal("has no `m=audio` line with a port other than 0")),
        }
    }

    /// The audio formats whose codecs the node knows, in the client's order of preference.
    pub fn formats(&self) -> Vec<Format> {
        self.all_formats().filter(|format| format.codec.is_some()).collect()
    }

    pub fn all_formats(&self) -> impl Iterator<Item = Format> {
        self.audio_line().into_iter().flat_map(Format::all_of)
    }

    /// Whether the audio is SRTP.
    pub fn is_protected(&self) -> bool {
        self.audio_line().is_some_and(is_srtp)
    }

    pub fn has_protocol(&self, name: &str) -> bool {
        self.audio_line().is_some_and(|line| line.proto.eq_ignore_ascii_case(name))
    }

    /// Whether the description has SRTP keys for the next hop (RFC 4568), and none from MCPTT's key management.
    pub fn has_hop_keys(&self) -> bool {
        self.has("crypto") && !self.has("key-mgmt")
    }

    /// Whether this repeats the `earlier` offer, even if the text differs (RFC 3264 §8).
    pub fn repeats(&self, earlier: &Self) -> bool {
        (&self.session.origin, self.media, self.floor, self.parameters)
            == (&earlier.session.origin, earlier.media, earlier.floor, earlier.parameters)
    }

    /// Whether the description has a floor control line without `mc_no_floor_ctrl`.
    pub fn has_floor_control(&self) -> bool {
        self.parameters.is_some_and(|parameters| !parameters.no_floor_control)
    }

    pub(super) fn audio_line(&self) -> Option<&Media> {
        self.audio.map(|index| &self.session.medias[index])
    }

    /// Whether the audio line or the session has this attribute.
    fn has(&self, name: &str) -> bool {
        let has = |attributes| values(attributes, name).next().is_some();
        self.audio_line().is_some_and(|line| has(&line.attributes)) || has(&self.session.attributes)
    }
}

/// The indices of the audio line and of the floor control line.
pub(super) fn served_lines(session: &Session) -> (Option<usize>, Option<usize>) {
    let first = |test: fn(&Media) -> bool| session.medias.iter().position(|line| line.port != 0 && test(line));
    let is_speech = |line: &Media| {
        is_audio(line) && CLEAR.iter().chain(&PROTECTED).any(|name| line.proto.eq_ignore_ascii_case(name))
    };
    let is_control = |line: &Media| {
        let fields = [(&line.media, "application"), (&line.proto, "udp"), (&line.fmt, "MCPTT")];
        fields.iter().all(|(text, name)| text.eq_ignore_ascii_case(name))
    };
    (first(is_speech), first(is_control))
}

pub(super) fn is_srtp(line: &Media) -> bool {
    PROTECTED.iter().any(|name| line.proto.eq_ignore_ascii_case(name))
}

fn is_audio(line: &Media) -> bool {
    line.media.eq_ignore_ascii_case("audio")
}

/// Removes the white space and byte order mark that editors and scripts add. Line numbers stay the same, for errors.
fn tidy(text: &str) -> String {
    let mut tidied = String::with_capacity(text.len());
    for line in text.trim_start_matches('\u{feff}').lines().flat_map(|line| line.split('\r')) {
        let line = line.trim_ascii();
        match line.as_bytes() {
            // The session name is the only line whose value may be just a space.
            b"s=" => tidied.push_str("s=-"),
            [key, b'=', ..] if *key != b'=' => {
                let key = char::from(key.to_ascii_lowercase());
                tidied.extend([key, '=']);
                tidy_value(key, &line[2..], &mut tidied);
            }
            _ => tidied.push_str(line),
        }
        tidied.push('\n');
    }
    tidied
}

fn tidy_value(key: char, value: &str, tidied: &mut String) {
    if matches!(key, 's' | 'i') {
        return tidied.push_str(value);
    }
    let words = value.split_ascii_whitespace();
    for (index, word) in words.clone().enumerate() {
        tidied.extend([if index == 0 { "" } else { " " }, word]);
    }
    // Some phones decline a line without a format, which the grammar demands.
    if key == 'm' && matches!(Vec::from_iter(words)[..], [_, "0", _]) {
        tidied.push_str(" 0");
    }
}

fn address(session: &Session, line: &Media) -> Result<Option<SocketAddr>, Problem> {
    let connection = line.connections.first().or(session.connection.as_ref());
    let connection = connection.ok_or_else(|| refusal(format_args!("has no `c=` line for `m={}`", line.media)))?;
    let ip = parse_ip(&connection.connection_address)?;
    Ok((!ip.is_unspecified()).then_some(SocketAddr::new(ip, line.port)))
}

fn parse_ip(text: &str) -> Result<IpAddr, Problem> {
    match text.trim_matches(['[', ']']).parse::<IpAddr>().map(|ip| ip.to_canonical()) {
        Ok(ip) if ip.is_unspecified() || crate::network::is_unicast(ip) => Ok(ip),
        _ => Err(refusal(format_args!("has the address `{text}`, which is not a unicast IP address"))),
    }
}

/// Reads `a=rtcp` (RFC 3605). The node sends RTCP only to the media's IP address, so it ignores a port on another.
fn rtcp_port(value: &str, media: SocketAddr) -> Option<u16> {
    let mut words = value.split(' ');
    let port = words.next()?.parse().ok().filter(|&port| port != 0 && Some(port) != media.port().checked_add(1))?;
    words.nth(2).is_none_or(|ip| parse_ip(ip).is_ok_and(|ip| ip == media.ip())).then_some(port)
}
