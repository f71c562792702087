//! A leg as it is read: its settings, and what the node knows besides.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use floorplane_engine::{Channel, Instant, LegStatus, Ssrc};
use serde::Serialize;
use utoipa::ToSchema;

use crate::exchange::Texts;
use crate::leg::LegSpec;
use crate::sdp::Place;
use crate::secret::{KeyView, Secret};

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Leg)]
pub struct LegView {
    id: Arc<str>,
    #[serde(flatten)]
    spec: LegSpec,
    #[serde(flatten)]
    pub texts: Texts,
    floor_key: Option<KeyView>,
    /// Null for a link.
    local: Option<Local>,
    remote: Remote,
    path: SpeechPath,
    stats: Stats,
    pub revision: u64,
}

/// Where the client sends.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct Local {
    #[schema(value_type = String)]
    media: SocketAddr,
    #[schema(value_type = String)]
    floor: SocketAddr,
    /// The node's own SSRC for floor control.
    #[schema(format = Int64)]
    floor_ssrc: u32,
}

/// Where the node sends now, whether given or learned.
#[derive(Debug, Default, Serialize, ToSchema)]
pub(crate) struct Remote {
    #[schema(value_type = Option<String>)]
    media: Option<SocketAddr>,
    #[schema(value_type = Option<String>)]
    floor: Option<SocketAddr>,
}

/// How speech reaches the client.
#[derive(Clone, Copy, Debug, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum SpeechPath {
    Unicast,
    Bearer,
    /// Nothing is sent: it is in no call, has no address, is on hold, or has stopped its media.
    None,
}

/// Totals, seen from the node.
#[derive(Debug, Default, Serialize, ToSchema)]
pub(crate) struct Stats {
    media_packets_received: u64,
    media_bytes_received: u64,
    media_packets_sent: u64,
    media_bytes_sent: u64,
    floor_packets_received: u64,
    floor_packets_sent: u64,
    rtcp_packets_received: u32,
    rtcp_packets_sent: u32,
    /// RTP that the client sent and that never came, by its sequence numbers.
    media_packets_lost: u32,
    /// The interarrival jitter of the client's RTP.
    jitter_us: u64,
    /// Packets and messages from the client that went no further.
    dropped: u64,
    /// The same by reason: the three latest, and the rest as `other`.
    #[schema(value_type = BTreeMap<String, u32>)]
    drops: BTreeMap<&'static str, u32>,
    /// Since the client's latest well-formed packet or keep-alive to the media or the RTCP port. Null if none has come.
    media_heard_ms_ago: Option<u64>,
    /// The same for the floor port. With a key, only authentic messages count.
    floor_heard_ms_ago: Option<u64>,
    /// The client has stopped its unicast media.
    media_stopped: bool,
}

impl LegView {
    /// All that the control plane knows. `local` holds the media and the floor address.
    pub fn new(id: Arc<str>, spec: LegSpec, local: [SocketAddr; 2], floor_ssrc: Ssrc, revision: u64) -> Self {
        Self { local: Some(Local::new(local, floor_ssrc)), ..Self::of_link(id, spec, revision) }
    }

    pub fn of_link(id: Arc<str>, spec: LegSpec, revision: u64) -> Self {
        Self {
            id,
            floor_key: Secret::view(&spec.floor_key),
            spec,
            texts: Texts::default(),
            local: None,
            remote: Remote::default(),
            path: SpeechPath::None,
            stats: Stats::default(),
            revision,
        }
    }

    /// Adds its SDP, if it has any. `made_up` is its audio SSRC if it has named none, and `talkers` hold the floor.
    pub fn with_sdp(mut self, made_up: Ssrc, talkers: &[Arc<str>]) -> Self {
        if let Some((exchange, local)) = self.spec.sdp.as_ref().zip(self.local.as_ref()) {
            let (audio_ssrc, has_floor) = (self.spec.ssrc.unwrap_or(made_up.0), talkers.contains(&self.id));
            self.texts = exchange.texts(&Place { audio_ssrc, has_floor, ..local.place() });
        }
        self
    }

    /// Adds what the workers know. `on_bearer` says that the bearer which it reports carries its call.
    pub fn with_status(self, status: &LegStatus, on_bearer: bool, now: Instant) -> Self {
        Self {
            remote: Remote::new(status),
            path: SpeechPath::new(status, on_bearer),
            stats: Stats::new(status, now),
            ..self
        }
    }
}

impl SpeechPath {
    pub(crate) fn new(status: &LegStatus, on_bearer: bool) -> Self {
        match (status.takes_media, on_bearer) {
            (false, _) => Self::None,
            (true, false) => Self::Unicast,
            (true, true) => Self::Bearer,
        }
    }
}

impl Stats {
    pub(crate) fn new(status: &LegStatus, now: Instant) -> Self {
        let ms_ago = status.heard.map(|heard| heard.map(|at| now.since(at).as_millis() as u64));
        let (media, floor) = (Channel::Media as usize, Channel::Floor as usize);
        Self {
            media_packets_received: status.received[media].packets,
            media_bytes_received: status.received[media].bytes,
            media_packets_sent: status.sent[media].packets,
            media_bytes_sent: status.sent[media].bytes,
            floor_packets_received: status.received[floor].packets,
            floor_packets_sent: status.sent[floor].packets,
            rtcp_packets_received: status.reports_received,
            rtcp_packets_sent: status.reports_sent,
            media_packets_lost: status.lost,
            jitter_us: status.jitter.as_micros() as u64,
            dropped: status.dropped,
            drops: status.drops.by_reason().collect(),
            media_heard_ms_ago: ms_ago[media],
            floor_heard_ms_ago: ms_ago[floor],
            media_stopped: status.media_stopped,
        }
    }
}

impl Local {
    pub(crate) fn new([media, floor]: [SocketAddr; 2], floor_ssrc: Ssrc) -> Self {
        Self { media, floor, floor_ssrc: floor_ssrc.0 }
    }

    /// For SDP that answers no implicit request.
    pub(crate) fn place(&self) -> Place {
        Place {
            media: self.media,
            floor_port: self.floor.port(),
            floor_ssrc: self.floor_ssrc,
            audio_ssrc: 0,
            has_floor: false,
        }
    }
}

impl Remote {
    pub(crate) fn new(status: &LegStatus) -> Self {
        Self { media: status.remote[Channel::Media as usize], floor: status.remote[Channel::Floor as usize] }
    }
}
