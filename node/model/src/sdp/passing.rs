//! How one party's SDP is changed before it is passed to the other party of a proxied call.

use std::net::Ipv4Addr;

use sdp_types::{Attribute, Session};

use super::attributes::is_named;
use super::description::Description;
use super::format::Format;
use super::line::{Flow, Line, declined, mid};

/// The attributes that describe only the hop between a party and this node. Like `ice-*`, they are not passed on.
const HOP_ATTRIBUTES: [&str; 10] = [
    "rtcp",
    "rtcp-mux",
    "rtcp-mux-only",
    "candidate",
    "remote-candidates",
    "end-of-candidates",
    "altc",
    "source-filter",
    "group",
    "bundle-only",
];

#[derive(Clone, Debug, Default)]
pub struct Passing {
    /// The lines besides the served audio that are relayed. All others are declined.
    pub lines: Vec<PassedLine>,
    /// Whether the audio line has `a=rtcp-mux`. By default that stays as it is.
    pub rtcp_mux: Option<bool>,
    /// The formats that replace those of the audio line.
    pub formats: Option<Vec<Format>>,
    pub replace: Replace,
}

#[derive(Clone, Copy, Debug)]
pub struct PassedLine {
    /// The line as the receiver is to see it.
    pub line: Line,
    /// The node's port for the receiver.
    pub port: u16,
}

/// Which fields of the `o=` and `s=` lines the node takes over. Except for the address, each stays as the receiver has
/// first seen it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Replace {
    pub origin_address: bool,
    pub user_name: bool,
    pub session_id: bool,
    pub session_name: bool,
    /// The version rises by one whenever the SDP changes.
    pub version: bool,
    /// The version rises by one each time.
    pub forces_version: bool,
}

impl PassedLine {
    pub fn at(line: Line, port: u16) -> Self {
        Self { line, port }
    }
}

impl Passing {
    /// The party's session without its addresses. Its audio gets `audio_port`, and its floor control is declined.
    pub(super) fn session(&self, theirs: &Description, audio_port: u16) -> Session {
        let mut session = theirs.session.clone();
        if self.replace.origin_address {
            session.origin.set_unicast_ip_address(Ipv4Addr::UNSPECIFIED);
        }
        if session.session_name.is_empty() {
            session.session_name = "-".into();
        }
        session.connection = None;
        session.attributes.retain(passes);
        let speech = theirs.speech_line().map(|line| line.with_rtcp_mux(self.rtcp_mux.unwrap_or(line.rtcp_mux)));
        let speech = speech.map(|line| PassedLine::at(line, audio_port));
        for (index, media) in session.medias.iter_mut().enumerate() {
            let Some(PassedLine { line, port }) = speech.iter().chain(&self.lines).find(|at| at.line.index == index)
            else {
                let mid = mid(media);
                *media = declined(media);
                media.attributes.extend(mid);
                continue;
            };
            media.port = *port;
            media.num_ports = None;
            media.connections.clear();
            media.attributes.retain(passes);
            if line.rtcp_mux && line.is_rtp {
                media.attributes.push(Attribute::new("rtcp-mux"));
            }
            if line.is_rtp || line.flow != Flow::BOTH_WAYS {
                media.attributes.push(Attribute::new(line.flow.name()));
            }
        }
        session
    }
}

impl Replace {
    pub(super) fn needs_earlier(self) -> bool {
        self.user_name || self.session_id || self.session_name || self.version || self.forces_version
    }

    /// Gives `session` the fields of the `earlier` one. That has no keys, so it is compared with the `redacted` form. A
    /// session with keys always counts as changed.
    pub(super) fn follow(self, session: &mut Session, mut redacted: Session, earlier: Session) {
        let has_keys = redacted != *session;
        if self.user_name {
            session.origin.username.clone_from(&earlier.origin.username);
        }
        if self.session_id {
            session.origin.sess_id.clone_from(&earlier.origin.sess_id);
        }
        if self.session_name {
            session.session_name.clone_from(&earlier.session_name);
        }
        if self.version || self.forces_version {
            redacted.origin.clone_from(&earlier.origin);
            redacted.session_name.clone_from(&session.session_name);
            let has_changed = self.forces_version || has_keys || redacted != earlier;
            session.origin.sess_version = earlier.origin.sess_version.wrapping_add(has_changed.into());
        }
    }
}

fn passes(attribute: &Attribute) -> bool {
    let is_ice = attribute.attribute.get(..4).is_some_and(|start| start.eq_ignore_ascii_case("ice-"));
    !is_ice && !is_named(attribute, &HOP_ATTRIBUTES) && Flow::of(attribute).is_none()
}
