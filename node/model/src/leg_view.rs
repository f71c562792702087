//! A leg as a reply shows it: its settings, its addresses and its statistics.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use floorplane_engine::{Channel, Instant, LegStatus, Ssrc};
use serde::Serialize;
use utoipa::ToSchema;

use crate::address;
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
    /// Where the client sends to. It is null for a link.
    local: Option<Local>,
    remote: Remote,
    path: SpeechPath,
    stats: Stats,
    pub revision: u64,
}

/// A leg in the list of all calls' legs.
#[derive(Debug, Serialize, ToSchema)]
#[schema(as = LegInCall)]
pub struct LegInCallView {
    /// The id of the leg's call.
    pub call: Arc<str>,
    #[serde(flatten)]
    pub leg: LegView,
}

/// The node's addresses, which the client sends to.
#[derive(Debug, Serialize, ToSchema)]
#[schema(as = LocalAddresses)]
pub(crate) struct Local {
    #[schema(value_type = String)]
    #[serde(serialize_with = "address::required")]
    media: SocketAddr,
    #[schema(value_type = String)]
    #[serde(serialize_with = "address::required")]
    floor: SocketAddr,
    /// The node's own SSRC for floor control. On a multiplexed session, the client's messages for the leg must have it.
    #[schema(format = Int64)]
    floor_ssrc: u32,
}

/// The client's addresses that the node sends to now, whether they were given or learned.
#[derive(Debug, Default, Serialize, ToSchema)]
#[schema(as = RemoteAddresses)]
pub(crate) struct Remote {
    #[schema(value_type = Option<String>)]
    #[serde(serialize_with = "address::optional")]
    media: Option<SocketAddr>,
    #[schema(value_type = Option<String>)]
    #[serde(serialize_with = "address::optional")]
    floor: Option<SocketAddr>,
}

/// How speech reaches the client.
#[derive(Clone, Copy, Debug, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum SpeechPath {
    Unicast,
    Bearer,
    /// No speech is sent, because the client is in no call, has no address, is on hold, or has stopped its media.
    None,
}

/// The totals of the client's traffic. "Received" and "sent" are from the node's point of view.
#[derive(Debug, Default, Serialize, ToSchema)]
#[schema(as = TrafficStats)]
pub(crate) struct Stats {
    media_packets_received: u64,
    media_bytes_received: u64,
    media_packets_sent: u64,
    media_bytes_sent: u64,
    floor_packets_received: u64,
    floor_packets_sent: u64,
    rtcp_packets_received: u32,
    rtcp_packets_sent: u32,
    /// How many of the client's RTP packets never arrived, going by their sequence numbers.
    media_packets_lost: u32,
    /// The interarrival jitter of the client's RTP.
    jitter_us: u64,
    /// How many packets and messages from the client were dropped.
    dropped: u64,
    /// The drops by reason. The three most recent reasons are named, and the rest are counted as `other`.
    #[schema(value_type = BTreeMap<String, u32>)]
    drops: BTreeMap<&'static str, u32>,
    /// The time since a valid packet or keep-alive last came to the media or RTCP port. It is null if none has come.
    media_heard_ms_ago: Option<u64>,
    /// The time since one last came to the floor port. With a `floor_key`, only authentic messages count.
    floor_heard_ms_ago: Option<u64>,
    /// The client has stopped its unicast media.
    media_stopped: bool,
    /// The client has stopped sending its reports or keep-alives, and is sent no speech until it is heard from again.
    vanished: bool,
    /// How many packets of speech the client was not sent, because it was hearing other calls. Only a leg of a
    /// multiplexed session has this.
    #[serde(skip_serializing_if = "Option::is_none")]
    media_packets_withheld: Option<u32>,
}

impl LegView {
    /// A view without the worker's status. `local` holds the node's media address and its floor address.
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

    /// Adds the leg's SDP, if any. `generated` is its audio SSRC unless it has named one. `talkers` have the floor.
    pub fn with_sdp(mut self, generated: Ssrc, talkers: &[Arc<str>]) -> Self {
        if let Some((exchange, local)) = self.spec.sdp.as_ref().zip(self.local.as_ref()) {
            let audio_ssrc = self.spec.ssrc.unwrap_or(generated.0);
            let has_floor = talkers.contains(&self.id);
            self.texts = exchange.texts(&Place { audio_ssrc, has_floor, ..local.place() });
        }
        self
    }

    /// Adds the status from the leg's worker. `on_bearer` says that the leg's bearer is carrying its call.
    pub fn with_status(self, status: &LegStatus, on_bearer: bool, now: Instant) -> Self {
        let path = SpeechPath::new(status, on_bearer);
        Self { remote: Remote::new(status), path, stats: Stats::new(status, now), ..self }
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
            vanished: status.has_vanished,
            media_packets_withheld: status.withheld,
        }
    }
}

impl Local {
    pub(crate) fn new([media, floor]: [SocketAddr; 2], floor_ssrc: Ssrc) -> Self {
        Self { media, floor, floor_ssrc: floor_ssrc.0 }
    }

    /// The values to fill into SDP that does not answer an implicit floor request.
    pub(crate) fn place(&self) -> Place {
        let Self { media, floor, floor_ssrc } = *self;
        Place { media, floor_port: floor.port(), floor_ssrc, audio_ssrc: 0, has_floor: false }
    }
}

impl Remote {
    pub(crate) fn new(status: &LegStatus) -> Self {
        Self { media: status.remote[Channel::Media as usize], floor: status.remote[Channel::Floor as usize] }
    }
}
