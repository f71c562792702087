//! A leg as it is read: its settings, and what the node knows besides.

use std::net::SocketAddr;
use std::sync::Arc;

use floorplane_engine::{Channel, LegStatus, Ssrc};
use serde::Serialize;
use utoipa::ToSchema;

use super::exchange::Texts;
use super::secret::KeyView;
use super::{LegSpec, Secret};
use crate::sdp::Place;

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Leg)]
pub(crate) struct LegView {
    id: Arc<str>,
    #[serde(flatten)]
    spec: LegSpec,
    #[serde(flatten)]
    pub(crate) texts: Texts,
    floor_key: Option<KeyView>,
    /// Null for a link.
    local: Option<Local>,
    remote: Remote,
    stats: Stats,
    pub(crate) revision: u64,
}

/// Where the client sends.
#[derive(Debug, Serialize, ToSchema)]
pub(super) struct Local {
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
pub(super) struct Remote {
    #[schema(value_type = Option<String>)]
    media: Option<SocketAddr>,
    #[schema(value_type = Option<String>)]
    floor: Option<SocketAddr>,
}

/// Totals, seen from the node.
#[derive(Debug, Default, Serialize, ToSchema)]
struct Stats {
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
    /// The client has stopped its unicast media.
    media_stopped: bool,
}

impl LegView {
    /// All that the control plane knows. `local` holds the media and the floor address.
    pub(crate) fn new(id: Arc<str>, spec: LegSpec, local: [SocketAddr; 2], floor_ssrc: Ssrc, revision: u64) -> Self {
        Self { local: Some(Local::new(local, floor_ssrc)), ..Self::of_link(id, spec, revision) }
    }

    pub(crate) fn of_link(id: Arc<str>, spec: LegSpec, revision: u64) -> Self {
        Self {
            id,
            floor_key: Secret::view(&spec.floor_key),
            spec,
            texts: Texts::default(),
            local: None,
            remote: Remote::default(),
            stats: Stats::default(),
            revision,
        }
    }

    /// Adds its SDP, if it has any. `made_up` is its audio SSRC if it has named none, and `talkers` hold the floor.
    pub(crate) fn with_sdp(mut self, made_up: Ssrc, talkers: &[Arc<str>]) -> Self {
        if let Some((exchange, local)) = self.spec.sdp.as_ref().zip(self.local.as_ref()) {
            let (audio_ssrc, has_floor) = (self.spec.ssrc.unwrap_or(made_up.0), talkers.contains(&self.id));
            self.texts = exchange.texts(&Place { audio_ssrc, has_floor, ..local.place() });
        }
        self
    }

    /// Adds what the worker knows.
    pub(crate) fn with_status(self, status: &LegStatus) -> Self {
        let (media, floor) = (Channel::Media as usize, Channel::Floor as usize);
        let stats = Stats {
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
            media_stopped: status.media_stopped,
        };
        Self { remote: Remote::new(status), stats, ..self }
    }
}

impl Local {
    pub(super) fn new([media, floor]: [SocketAddr; 2], floor_ssrc: Ssrc) -> Self {
        Self { media, floor, floor_ssrc: floor_ssrc.0 }
    }

    /// For SDP that answers no implicit request.
    pub(super) fn place(&self) -> Place {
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
    pub(super) fn new(status: &LegStatus) -> Self {
        Self { media: status.remote[Channel::Media as usize], floor: status.remote[Channel::Floor as usize] }
    }
}
