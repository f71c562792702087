//! A client's offer or answer, and what it says about the two lines that the node serves: audio and floor control.

use std::net::{IpAddr, SocketAddr};

use sdp_types::{Connection, Media, Session};

use super::attributes::{is_named, refusal, values};
use super::floor::FloorParameters;
use super::format::Format;
use super::line::{
    Flow, Line, connection, declined, has_attribute, has_hop_keys, is_audio, is_control, is_host_name, is_over_udp,
    is_speech, is_srtp, needs_dtls, served_lines,
};
use super::tidy::tidy;
use crate::problem::{Code, Problem};

pub(super) const MAX_BYTES: usize = 16 << 10;
pub const MAX_MEDIA_LINES: usize = 16;
/// The attributes by which SRTP gets its keys: SDES, DTLS, MIKEY and ZRTP.
const KEY_ATTRIBUTES: [&str; 4] = ["crypto", "fingerprint", "key-mgmt", "zrtp-hash"];

#[derive(Clone, Debug)]
pub struct Description {
    pub(super) session: Session,
    /// The indices of the media lines that are served.
    pub(super) audio: Option<usize>,
    pub(super) control: Option<usize>,
    /// The audio address. It is also `None` for a host name, and for 0.0.0.0, with which older clients put a call on hold.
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
        Self::read(session, audio, control)
    }

    fn read(session: Session, audio: Option<usize>, control: Option<usize>) -> Result<Self, Problem> {
        let read = |index: Option<usize>| index.map(|index| Line::read(&session, index)).transpose();
        let (speech, floor) = (read(audio)?, read(control)?);
        let attributes = audio.map_or(&[][..], |index| &session.medias[index].attributes);
        let ssrc = values(attributes, "ssrc").find_map(|value| value.split(' ').next()?.parse().ok());
        Ok(Self {
            media: speech.and_then(|line| line.address),
            floor: floor.and_then(|line| line.address),
            rtcp_port: speech.and_then(|line| line.rtcp_port),
            rtcp_mux: speech.is_some_and(|line| line.rtcp_mux),
            ssrc,
            flow: speech.map_or(Flow { sends: false, receives: false }, |line| line.flow),
            parameters: control.map(|index| FloorParameters::read(&session.medias[index])).transpose()?,
            session,
            audio,
            control,
        })
    }

    /// Reads this description as the answer to `offer`, so that each of its lines has the place and the role of the
    /// line that it answers. Some phones leave out the lines that they do not know, or change the order.
    pub fn answering(self, offer: &Self) -> Result<Self, Problem> {
        let mut session = self.session;
        let offered = &offer.session.medias;
        let is_alike = |one: &Media, other: &Media| one.media.eq_ignore_ascii_case(&other.media);
        let is_in_order = offered.len() == session.medias.len()
            && offered.iter().zip(&session.medias).all(|(one, other)| is_alike(one, other));
        if !is_in_order {
            let answered = std::mem::replace(&mut session.medias, offered.iter().map(declined).collect());
            for line in answered.into_iter().filter(|line| line.port != 0) {
                let is_free = |&index: &usize| session.medias[index].port == 0 && is_alike(&offered[index], &line);
                let rank = |&index: &usize| (offered[index].port == 0, is_srtp(&offered[index]) != is_srtp(&line));
                if let Some(index) = (0..offered.len()).filter(is_free).min_by_key(rank) {
                    session.medias[index] = line;
                }
            }
        }
        let accepted = |index: Option<usize>, is_of_kind: fn(&Media) -> bool| {
            index.filter(|&index| session.medias[index].port != 0 && is_of_kind(&session.medias[index]))
        };
        let (audio, control) = (accepted(offer.audio, is_speech), accepted(offer.control, is_control));
        Self::read(session, audio, control)
    }

    /// The lines besides the served audio and floor control that could be relayed without being read.
    pub fn other_lines(&self) -> impl Iterator<Item = Line> {
        let lines = self.session.medias.iter().enumerate().filter(|&(index, _)| Some(index) != self.audio);
        let lines = lines.filter(|(_, line)| line.port != 0 && is_over_udp(line) && !is_control(line));
        lines.filter_map(|(index, _)| Line::read(&self.session, index).ok())
    }

    /// The audio line that is served.
    pub fn speech_line(&self) -> Option<Line> {
        Line::read(&self.session, self.audio?).ok()
    }

    /// The first host name that a media line has in place of an address.
    pub(crate) fn host_name(&self) -> Option<&str> {
        let lines = self.session.medias.iter().filter(|line| line.port != 0);
        lines.filter_map(|line| connection(&self.session, line)).find(|text| is_host_name(text))
    }

    /// The description as text, with `ip` in place of each host name.
    pub(crate) fn text_with_address(&self, ip: IpAddr) -> String {
        let mut session = self.session.clone();
        let of_lines = session.medias.iter_mut().flat_map(|line| &mut line.connections);
        for connection in of_lines.chain(&mut session.connection) {
            if is_host_name(&connection.connection_address) {
                *connection = Connection::from_ip_addr(ip);
            }
        }
        session.to_string()
    }

    /// The description as text, without the attributes of these names.
    pub(crate) fn text_without(&self, names: &[&str]) -> String {
        let mut session = self.session.clone();
        for attributes in session.medias.iter_mut().map(|line| &mut line.attributes).chain([&mut session.attributes]) {
            attributes.retain(|attribute| !is_named(attribute, names));
        }
        session.to_string()
    }

    /// Whether a line is SRTP whose keys come from an attribute of this name, and can come from no other.
    pub fn is_keyed_only_by(&self, name: &str) -> bool {
        let keys = |line| KEY_ATTRIBUTES.into_iter().filter(move |key| has_attribute(&self.session, line, key));
        self.session.medias.iter().any(|line| line.port != 0 && is_srtp(line) && keys(line).eq([name]))
    }

    /// Whether the audio is SRTP, or offers keys to make it so (RFC 8643).
    pub fn may_be_protected(&self) -> bool {
        self.is_protected() || self.has_hop_keys() || self.has("fingerprint") || self.has("zrtp-hash")
    }

    /// Fails, and says why, if the description has no audio that the node can carry.
    pub fn require_audio(&self) -> Result<(), Problem> {
        if self.audio_line().is_some_and(|line| needs_dtls(&self.session, line)) {
            return Err(refusal("has SRTP that is keyed by DTLS, and this node has no DTLS"));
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
        self.audio_line().is_some_and(|line| has_hop_keys(&self.session, line))
    }

    /// Whether the audio is SRTP that ends at the next hop.
    pub fn is_hop_by_hop(&self) -> bool {
        self.is_protected() && self.has_hop_keys()
    }

    /// Whether the audio is SRTP with keys that only the clients have.
    pub fn is_end_to_end(&self) -> bool {
        self.is_protected() && !self.has_hop_keys()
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

    /// Whether the audio line or the session has this attribute.
    pub fn has(&self, name: &str) -> bool {
        self.audio_line().is_some_and(|line| has_attribute(&self.session, line, name))
    }

    pub(super) fn audio_line(&self) -> Option<&Media> {
        self.audio.map(|index| &self.session.medias[index])
    }
}
