//! One media line of a description: where its packets go, and how they are carried.

use std::net::{IpAddr, SocketAddr};

use sdp_types::{Attribute, Media, Session};
use serde::{Deserialize, Serialize};

use super::attributes::{refusal, values};
use crate::problem::Problem;

const CLEAR: [&str; 2] = ["RTP/AVP", "RTP/AVPF"];
const PROTECTED: [&str; 2] = ["RTP/SAVP", "RTP/SAVPF"];
const KEYED_BY_DTLS: [&str; 2] = ["UDP/TLS/RTP/SAVP", "UDP/TLS/RTP/SAVPF"];

/// The direction of the media, as seen by the author of the description (RFC 3264 §5.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flow {
    pub sends: bool,
    pub receives: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Line {
    /// The line's position among the media lines, from 0.
    pub index: usize,
    /// It is `None` for a host name, and for 0.0.0.0, with which older clients put a call on hold.
    pub address: Option<SocketAddr>,
    /// The RTCP port, if that is not the one after the media port.
    pub rtcp_port: Option<u16>,
    pub rtcp_mux: bool,
    pub is_audio: bool,
    pub(super) is_rtp: bool,
    pub(super) flow: Flow,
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

impl Line {
    pub fn with_rtcp_mux(self, rtcp_mux: bool) -> Self {
        Self { rtcp_mux, ..self }
    }

    pub(super) fn read(session: &Session, index: usize) -> Result<Self, Problem> {
        let line = &session.medias[index];
        let address = address(session, line)?;
        let flow = line.attributes.iter().chain(&session.attributes).find_map(Flow::of).unwrap_or(Flow::BOTH_WAYS);
        let rtcp = values(&line.attributes, "rtcp").next();
        Ok(Self {
            index,
            address,
            rtcp_port: rtcp.zip(address).and_then(|(value, media)| rtcp_port(value, media)),
            rtcp_mux: values(&line.attributes, "rtcp-mux").next().is_some(),
            is_audio: is_audio(line),
            is_rtp: line.proto.to_ascii_uppercase().contains("RTP/"),
            flow: Flow { receives: flow.receives && address.is_some(), ..flow },
        })
    }
}

/// The indices of the audio line and of the floor control line that the node serves.
///
/// A phone may offer its audio twice, with keys for the next hop and in clear. The line in clear is then preferred.
pub(super) fn served_lines(session: &Session) -> (Option<usize>, Option<usize>) {
    let lines = || session.medias.iter().enumerate().filter(|(_, line)| line.port != 0);
    let rank = |line| (needs_dtls(session, line), is_srtp(line) && has_hop_keys(session, line));
    let audio = lines().filter(|(_, line)| is_speech(line)).min_by_key(|(_, line)| rank(line));
    (audio.map(|(index, _)| index), lines().find(|(_, line)| is_control(line)).map(|(index, _)| index))
}

pub(super) fn is_audio(line: &Media) -> bool {
    line.media.eq_ignore_ascii_case("audio")
}

pub(super) fn is_speech(line: &Media) -> bool {
    is_audio(line) && (has_protocol(line, &CLEAR) || is_srtp(line))
}

pub(super) fn is_control(line: &Media) -> bool {
    let fields = [(&line.media, "application"), (&line.proto, "udp"), (&line.fmt, "MCPTT")];
    fields.iter().all(|(text, name)| text.eq_ignore_ascii_case(name))
}

pub(super) fn is_srtp(line: &Media) -> bool {
    has_protocol(line, &PROTECTED) || has_protocol(line, &KEYED_BY_DTLS)
}

/// Whether the line's packets are UDP datagrams, as those of RTP, T.38 and data channels are.
pub(super) fn is_over_udp(line: &Media) -> bool {
    let protocol = line.proto.to_ascii_uppercase();
    ["RTP/", "UDP", "DTLS/"].iter().any(|start| protocol.starts_with(start))
}

/// Whether the line is SRTP whose keys can come only from a DTLS handshake.
pub(super) fn needs_dtls(session: &Session, line: &Media) -> bool {
    let has = |name| has_attribute(session, line, name);
    has_protocol(line, &KEYED_BY_DTLS) || (is_srtp(line) && has("fingerprint") && !has("crypto") && !has("key-mgmt"))
}

/// Whether the line has SRTP keys for the next hop (RFC 4568), and none from MCPTT's key management.
pub(super) fn has_hop_keys(session: &Session, line: &Media) -> bool {
    has_attribute(session, line, "crypto") && !has_attribute(session, line, "key-mgmt")
}

/// Whether the line or its session has this attribute.
pub(super) fn has_attribute(session: &Session, line: &Media, name: &str) -> bool {
    values(&line.attributes, name).chain(values(&session.attributes, name)).next().is_some()
}

/// Whether an address in SDP is a host name. One that ends in a number is a malformed IP address.
pub(super) fn is_host_name(text: &str) -> bool {
    let last_label = text.trim_end_matches('.').rsplit('.').next().unwrap_or_default();
    last_label.bytes().any(|byte| byte.is_ascii_alphabetic())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
}

/// The address of the line's `c=`, as it is written.
pub(super) fn connection<'a>(session: &'a Session, line: &'a Media) -> Option<&'a str> {
    line.connections.first().or(session.connection.as_ref()).map(|connection| &*connection.connection_address)
}

fn has_protocol(line: &Media, names: &[&str]) -> bool {
    names.iter().any(|name| line.proto.eq_ignore_ascii_case(name))
}

fn address(session: &Session, line: &Media) -> Result<Option<SocketAddr>, Problem> {
    let missing = || refusal(format_args!("has no `c=` line for `m={}`", line.media));
    let text = connection(session, line).ok_or_else(missing)?;
    if is_host_name(text) {
        return Ok(None);
    }
    let ip = parse_ip(text)?;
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

pub(super) fn declined(line: &Media) -> Media {
    bare_line(&line.media, 0, &line.proto, &line.fmt)
}

pub(super) fn bare_line(media: &str, port: u16, protocol: &str, formats: &str) -> Media {
    Media {
        media: media.into(),
        port,
        num_ports: None,
        proto: protocol.into(),
        fmt: formats.into(),
        media_title: None,
        connections: Vec::new(),
        bandwidths: Vec::new(),
        key: None,
        attributes: Vec::new(),
    }
}

/// The `a=mid` attribute of a media line, which the answer must repeat (RFC 5888 §9.1).
pub(super) fn mid(line: &Media) -> Option<Attribute> {
    values(&line.attributes, "mid").next().map(|mid| Attribute::with_value("mid", mid))
}
