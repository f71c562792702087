//! The SDP that a client is sent: the node's own offer or answer, or the other party's with the node's addresses.

use std::net::{Ipv4Addr, SocketAddr};

use sdp_types::{Attribute, Connection, Media, Origin, Session};
use serde::{Deserialize, Serialize};

use super::agreement::Agreement;
use super::attributes::{refusal, values};
use super::description::{Description, Flow, is_srtp, served_lines};
use super::floor::FloorParameters;
use super::format::Format;
use super::redacted::Redacted;
use crate::problem::Problem;

/// Placeholders for a port and a session id, which [`Draft::fill`] replaces.
const PLACEHOLDER_PORT: u16 = 9;
const PLACEHOLDER_ID: &str = "-";
/// The attributes that describe only the hop between a party and this node. Like `ice-*`, they are not passed on.
const HOP_ATTRIBUTES: [&str; 13] = [
    "rtcp",
    "rtcp-mux-only",
    "candidate",
    "remote-candidates",
    "end-of-candidates",
    "altc",
    "source-filter",
    "fingerprint",
    "setup",
    "connection",
    "tls-id",
    "group",
    "bundle-only",
];

/// SDP in which the node's addresses and SSRCs are not filled in yet, and `mc_granted` means "if the leg has the
/// floor". It is kept as text, which is far smaller than its parsed form.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Draft {
    text: Redacted,
    /// The text with the other party's keys, for the reply to the ng command that brought them. A leg is kept in
    /// serialised form even in memory, so skipping this field hides the keys from every later read.
    #[serde(skip)]
    with_keys: Option<Box<str>>,
}

impl PartialEq for Draft {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

/// The values that are filled into a [`Draft`].
#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub media: SocketAddr,
    pub floor_port: u16,
    pub floor_ssrc: u32,
    /// The audio SSRC that Floor Granted gives the client.
    pub audio_ssrc: u32,
    pub has_floor: bool,
}

impl Draft {
    pub fn offer(formats: &[Format], protected: bool, rtcp_mux: bool, floor: FloorParameters) -> Self {
        let protocol = if protected { "RTP/SAVP" } else { "RTP/AVP" };
        let mut session = own_session();
        session.medias = vec![audio_line(protocol, formats, rtcp_mux, Flow::BOTH_WAYS), control_line(floor)];
        Self::from(&session)
    }

    /// An answer with the offer's media lines in their order. It declines those that are not served (RFC 3264 §6).
    pub fn answer(offer: &Description, formats: &[Format], floor: FloorParameters) -> Self {
        let mut session = own_session();
        session.times.clone_from(&offer.session.times);
        for (index, offered) in offer.session.medias.iter().enumerate() {
            let mut line = if Some(index) == offer.audio {
                let protocol = offered.proto.to_ascii_uppercase();
                audio_line(&protocol, formats, offer.rtcp_mux, offer.flow.reversed())
            } else if Some(index) == offer.control {
                control_line(floor)
            } else {
                declined(offered)
            };
            line.attributes.extend(mid(offered));
            session.medias.push(line);
        }
        Self::from(&session)
    }

    /// One party's offer for the other party, with the same codecs and keys. Without `floor`, that line is declined.
    pub fn passed_on(offer: &Description, floor: Option<FloorParameters>, replace_origin: bool) -> Self {
        Self::keeping_keys(&relayed(offer, floor, replace_origin))
    }

    /// One party's answer, to be sent to the party that made `offer`.
    pub fn passed_back(
        (answer, offer): (&Description, &Description),
        floor: Option<FloorParameters>,
        agreement: &Agreement,
        replace_origin: bool,
    ) -> Self {
        let mut session = relayed(answer, floor, replace_origin);
        if let Some((index, formats)) = answer.audio.zip(agreement.formats_for_offerer()) {
            let line = &mut session.medias[index];
            line.fmt = payload_types(&formats);
            line.attributes.retain(|attribute| !is_named(attribute, &["rtpmap", "fmtp", "rtcp-fb"]));
            line.attributes.splice(..0, formats.iter().flat_map(Format::attributes));
        }
        // A phone may leave out a media line that it does not know, but an answer must have every line of the offer.
        session.medias.extend(offer.session.medias.iter().skip(session.medias.len()).map(declined));
        Self::keeping_keys(&session)
    }

    /// Recovers a draft from the SDP that a client was sent before a restart.
    pub fn restored(text: &str) -> Option<Self> {
        Description::parse(text).ok().map(|sent| Self::from(&relayed(&sent, sent.parameters, false)))
    }

    /// Checks that a stored draft can be parsed.
    pub fn check(&self) -> Result<(), Problem> {
        let session =
            Session::parse(self.text.as_bytes()).map_err(|error| refusal(format_args!("is not SDP: {error}")))?;
        if let (_, Some(control)) = served_lines(&session) {
            FloorParameters::read(&session.medias[control])?;
        }
        Ok(())
    }

    /// The formats of the audio line.
    pub fn formats(&self) -> Vec<Format> {
        let session = self.session();
        served_lines(&session).0.map(|index| Format::all_of(&session.medias[index]).collect()).unwrap_or_default()
    }

    /// Whether the audio is SRTP.
    pub fn is_protected(&self) -> bool {
        let session = self.session();
        served_lines(&session).0.is_some_and(|index| is_srtp(&session.medias[index]))
    }

    /// Sets the version of the node's own SDP. It is that of `earlier`, plus one if the SDP differs or has `moved` to
    /// another address (RFC 3264 §8).
    pub fn following(self, earlier: &Self, moved: bool) -> Self {
        let (mut session, before) = (self.session(), earlier.session());
        session.origin.clone_from(&before.origin);
        if moved || session != before {
            session.origin.sess_version = session.origin.sess_version.wrapping_add(1);
        }
        Self::from(&session)
    }

    /// Whether [`Place::has_floor`] makes a difference.
    pub fn may_grant(&self) -> bool {
        self.text.contains("mc_granted")
    }

    pub fn fill(&self, place: &Place) -> String {
        let mut session = read_back(self.with_keys.as_deref().unwrap_or(&self.text));
        if session.origin.sess_id == PLACEHOLDER_ID {
            session.origin.sess_id = place.floor_ssrc.to_string();
        }
        if session.origin.try_parse_unicast_ip_address().is_ok_and(|ip| ip.is_unspecified()) {
            session.origin.set_unicast_ip_address(place.media.ip());
        }
        session.connection = Some(Connection::from_ip_addr(place.media.ip()));
        let (audio, control) = served_lines(&session);
        if let Some(index) = audio {
            session.medias[index].port = place.media.port();
        }
        if let Some(line) = control.map(|index| &mut session.medias[index]) {
            let mut floor = FloorParameters::read(line).expect("a draft's parameters are our own");
            floor.granted &= place.has_floor;
            floor.ssrc = floor.ssrc.and(Some(place.audio_ssrc));
            floor.floor_ssrc = floor.floor_ssrc.and(Some(place.floor_ssrc));
            line.port = place.floor_port;
            line.attributes.retain(|attribute| !is_named(attribute, &["fmtp"]));
            line.attributes.splice(..0, floor.attribute());
        }
        session.to_string()
    }

    fn from(session: &Session) -> Self {
        Self { text: Redacted::new(&session.to_string()), with_keys: None }
    }

    fn keeping_keys(session: &Session) -> Self {
        let whole = session.to_string();
        Self { text: Redacted::new(&whole), with_keys: Some(whole.into()) }
    }

    fn session(&self) -> Session {
        read_back(&self.text)
    }
}

fn read_back(text: &str) -> Session {
    Session::parse(text.as_bytes()).expect("what the crate has written, it can read")
}

fn own_session() -> Session {
    Session::new(Origin::with_ip_addr(PLACEHOLDER_ID, 1, Ipv4Addr::UNSPECIFIED), "-")
}

fn relayed(theirs: &Description, floor: Option<FloorParameters>, replace_origin: bool) -> Session {
    let passes = |attribute: &Attribute| {
        let is_ice = attribute.attribute.get(..4).is_some_and(|start| start.eq_ignore_ascii_case("ice-"));
        !is_ice && !is_named(attribute, &HOP_ATTRIBUTES) && Flow::of(attribute).is_none()
    };
    let mut session = theirs.session.clone();
    if replace_origin {
        session.origin.set_unicast_ip_address(Ipv4Addr::UNSPECIFIED);
    }
    if session.session_name.is_empty() {
        session.session_name = "-".into();
    }
    session.connection = None;
    session.attributes.retain(passes);
    for (index, line) in session.medias.iter_mut().enumerate() {
        if Some(index) == theirs.audio {
            line.port = PLACEHOLDER_PORT;
            line.num_ports = None;
            line.connections.clear();
            line.attributes.retain(passes);
            line.attributes.push(Attribute::new(theirs.flow.name()));
        } else {
            let mid = mid(line);
            *line = floor.filter(|_| Some(index) == theirs.control).map_or_else(|| declined(line), control_line);
            line.attributes.extend(mid);
        }
    }
    session
}

fn audio_line(protocol: &str, formats: &[Format], rtcp_mux: bool, flow: Flow) -> Media {
    let mut line = bare_line("audio", PLACEHOLDER_PORT, protocol, &payload_types(formats));
    line.media_title = Some("speech".into());
    line.attributes.extend(formats.iter().flat_map(Format::attributes));
    line.attributes.extend(rtcp_mux.then(|| Attribute::new("rtcp-mux")));
    line.attributes.push(Attribute::new(flow.name()));
    line
}

fn payload_types(formats: &[Format]) -> String {
    formats.iter().map(|format| format.payload_type.to_string()).collect::<Vec<_>>().join(" ")
}

fn control_line(floor: FloorParameters) -> Media {
    let mut line = bare_line("application", PLACEHOLDER_PORT, "udp", "MCPTT");
    line.attributes.extend(floor.attribute());
    line
}

fn declined(line: &Media) -> Media {
    bare_line(&line.media, 0, &line.proto, &line.fmt)
}

fn bare_line(media: &str, port: u16, protocol: &str, formats: &str) -> Media {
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
fn mid(line: &Media) -> Option<Attribute> {
    values(&line.attributes, "mid").next().map(|mid| Attribute::with_value("mid", mid))
}

fn is_named(attribute: &Attribute, names: &[&str]) -> bool {
    names.iter().any(|name| attribute.attribute.eq_ignore_ascii_case(name))
}
