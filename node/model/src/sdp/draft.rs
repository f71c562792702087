//! The SDP that a client is sent: the node's own offer or answer, or the other party's with the node's addresses.

use std::net::{Ipv4Addr, SocketAddr};

use sdp_types::{Attribute, Connection, Media, Origin, Session};
use serde::{Deserialize, Serialize};

use super::attributes::{is_named, refusal};
use super::description::Description;
use super::floor::FloorParameters;
use super::format::Format;
use super::line::{Flow, bare_line, declined, is_control, is_speech, is_srtp, mid};
use super::passing::{PassedLine, Passing};
use super::redacted::Redacted;
use crate::problem::Problem;

/// Placeholders for a port and a session id, which [`Draft::fill`] replaces.
const PLACEHOLDER_PORT: u16 = 9;
const PLACEHOLDER_ID: &str = "-";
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
    /// Without `floor`, the offer has no floor control line.
    pub fn offer(formats: &[Format], protected: bool, rtcp_mux: bool, floor: Option<FloorParameters>) -> Self {
        let protocol = if protected { "RTP/SAVP" } else { "RTP/AVP" };
        let mut session = own_session();
        session.medias = vec![audio_line(protocol, formats, rtcp_mux, Flow::BOTH_WAYS)];
        session.medias.extend(floor.map(control_line));
        Self::from(&session)
    }

    /// An answer with the offer's media lines in their order. It declines those that are not served (RFC 3264 §6).
    /// Without `floor`, the floor control line is one of those.
    pub fn answer(offer: &Description, formats: &[Format], floor: Option<FloorParameters>) -> Self {
        let mut session = own_session();
        session.times.clone_from(&offer.session.times);
        for (index, offered) in offer.session.medias.iter().enumerate() {
            let mut line = if Some(index) == offer.audio {
                let protocol = offered.proto.to_ascii_uppercase();
                audio_line(&protocol, formats, offer.rtcp_mux, offer.flow.reversed())
            } else if Some(index) == offer.control {
                floor.map_or_else(|| declined_control_line(offer, index), control_line)
            } else {
                declined(offered)
            };
            line.attributes.extend(mid(offered));
            session.medias.push(line);
        }
        Self::from(&session)
    }

    /// One party's offer or answer for the other party, with the same keys. Without `floor`, that line is declined.
    /// `earlier` is what the other party has been sent before.
    pub fn passed_on(
        theirs: &Description,
        floor: Option<FloorParameters>,
        passing: &Passing,
        earlier: Option<&Self>,
    ) -> Self {
        let mut session = passing.session(theirs, PLACEHOLDER_PORT);
        if let Some(index) = theirs.control {
            session.medias[index] = floor.map_or_else(|| declined_control_line(theirs, index), control_line);
            session.medias[index].attributes.extend(mid(&theirs.session.medias[index]));
        }
        if let Some((index, formats)) = theirs.audio.zip(passing.formats.as_ref()) {
            let line = &mut session.medias[index];
            line.fmt = payload_types(formats);
            line.attributes.retain(|attribute| !is_named(attribute, &["rtpmap", "fmtp", "rtcp-fb"]));
            line.attributes.splice(..0, formats.iter().flat_map(Format::attributes));
        }
        let whole = session.to_string();
        if let Some(earlier) = earlier.filter(|_| passing.replace.needs_earlier()) {
            passing.replace.follow(&mut session, read_back(&Redacted::new(&whole)), earlier.session());
            return Self::keeping_keys(session.to_string());
        }
        Self::keeping_keys(whole)
    }

    /// Recovers a draft from the SDP that a client was sent before a restart.
    pub fn restored(text: &str) -> Option<Self> {
        let sent = Description::parse(text).ok()?;
        let others = sent.other_lines().filter_map(|line| Some(PassedLine::at(line, line.address?.port())));
        let passing = Passing { lines: others.collect(), ..Passing::default() };
        Some(Self { with_keys: None, ..Self::passed_on(&sent, sent.parameters, &passing, None) })
    }

    /// The node's port for a line that is relayed without being read.
    pub fn port_of_line(&self, index: usize) -> Option<u16> {
        self.session().medias.get(index).map(|line| line.port).filter(|&port| port > PLACEHOLDER_PORT)
    }

    /// Checks that a stored draft can be parsed.
    pub fn check(&self) -> Result<(), Problem> {
        let session =
            Session::parse(self.text.as_bytes()).map_err(|error| refusal(format_args!("is not SDP: {error}")))?;
        if let (_, Some(control)) = own_lines(&session) {
            FloorParameters::read(&session.medias[control])?;
        }
        Ok(())
    }

    /// The formats of the audio line.
    pub fn formats(&self) -> Vec<Format> {
        let session = self.session();
        own_lines(&session).0.map(|index| Format::all_of(&session.medias[index]).collect()).unwrap_or_default()
    }

    /// Whether the draft has a floor control line that is not declined.
    pub fn has_floor_line(&self) -> bool {
        own_lines(&self.session()).1.is_some()
    }

    /// Whether the audio is SRTP.
    pub fn is_protected(&self) -> bool {
        let session = self.session();
        own_lines(&session).0.is_some_and(|index| is_srtp(&session.medias[index]))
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
        let (audio, control) = own_lines(&session);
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

    fn keeping_keys(whole: String) -> Self {
        Self { text: Redacted::new(&whole), with_keys: Some(whole.into()) }
    }

    fn session(&self) -> Session {
        read_back(&self.text)
    }
}

/// The indices of the draft's audio line and floor control line. Any other line has its final port already.
fn own_lines(session: &Session) -> (Option<usize>, Option<usize>) {
    let first = |is_of_kind: fn(&Media) -> bool| {
        session.medias.iter().position(|line| line.port == PLACEHOLDER_PORT && is_of_kind(line))
    };
    (first(is_speech), first(is_control))
}

fn read_back(text: &str) -> Session {
    Session::parse(text.as_bytes()).expect("what the crate has written, it can read")
}

fn own_session() -> Session {
    Session::new(Origin::with_ip_addr(PLACEHOLDER_ID, 1, Ipv4Addr::UNSPECIFIED), "-")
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

/// The line keeps `mc_no_floor_ctrl`, since an answer that agrees to that parameter repeats it (TS 24.380 §14.3.7).
fn declined_control_line(theirs: &Description, index: usize) -> Media {
    let mut line = declined(&theirs.session.medias[index]);
    let no_floor_control = !theirs.has_floor_control();
    line.attributes.extend(FloorParameters { no_floor_control, ..Default::default() }.attribute());
    line
}

fn control_line(floor: FloorParameters) -> Media {
    let mut line = bare_line("application", PLACEHOLDER_PORT, "udp", "MCPTT");
    line.attributes.extend(floor.attribute());
    line
}
