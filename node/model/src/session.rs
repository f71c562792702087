//! A pre-established session.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use floorplane_engine::{self as engine, LegStatus, SessionStatus, Ssrc};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::body::{Body, JsonType, Spec};
use crate::codec::Codec;
use crate::exchange::{Exchange, Texts};
use crate::host::Host;
use crate::leg::LegSpec;
use crate::leg_change::PreferredPorts;
use crate::leg_view::{Local, Remote, SpeechPath, Stats};
use crate::member_formats::MemberFormats;
use crate::negotiation::Negotiation;
use crate::problem::Problem;
use crate::secret::{KeyChange, KeyRequest, KeyView, Secret};

/// The settings of a pre-established session. Each field means the same as it does for a leg.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct SessionSpec {
    /// Required. The user's MCPTT ID.
    pub user: Arc<str>,
    /// The client's RTP address. This and `floor` are required unless there is `sdp` or `invite`.
    #[schema(value_type = Option<String>)]
    pub media: Option<SocketAddr>,
    #[schema(value_type = Option<String>)]
    floor: Option<SocketAddr>,
    invite: bool,
    #[serde(skip)]
    sdp: Option<Box<Exchange>>,
    pub network: Option<Arc<str>>,
    #[schema(value_type = Option<String>)]
    nat_ip: Option<IpAddr>,
    #[schema(minimum = 1, maximum = 65535)]
    rtcp_port: Option<u16>,
    rtcp_mux: bool,
    #[schema(maximum = 127)]
    payload_type: Option<u8>,
    #[schema(maximum = 127)]
    dtmf_payload_type: Option<u8>,
    pub codec: Option<Codec>,
    #[schema(format = Int64, maximum = 4294967295_u32)]
    ssrc: Option<u32>,
    #[schema(format = Int64, maximum = 4294967295_u32)]
    floor_ssrc: Option<u32>,
    #[serde(skip)]
    pub floor_key: Option<Box<Secret>>,
}

/// A request to create or change a session.
#[derive(Debug, Serialize, ToSchema)]
pub struct SessionChange {
    #[serde(flatten)]
    pub spec: SessionSpec,
    /// The client's SDP offer, or its answer if it was invited. It supplies the client's addresses.
    sdp: Option<String>,
    /// The local ports that a new session should get, if they are available.
    pub local: Option<PreferredPorts>,
    #[schema(value_type = Option<KeyRequest>)]
    floor_key: Option<()>,
}

#[derive(Clone, Copy, Debug, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum SessionState {
    Idle,
    Connecting,
    Connected,
    Releasing,
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Session)]
pub struct SessionView {
    id: Arc<str>,
    #[serde(flatten)]
    spec: SessionSpec,
    #[serde(flatten)]
    pub texts: Texts,
    floor_key: Option<KeyView>,
    local: Local,
    remote: Remote,
    path: SpeechPath,
    /// The totals of the client's traffic. They start again with each call.
    stats: Stats,
    state: SessionState,
    /// The id of the call that the session is in.
    call: Option<Arc<str>>,
    leg: Option<Arc<str>>,
    pub(crate) revision: u64,
}

impl Spec for SessionSpec {
    const READ_ONLY: &[(&str, JsonType)] = &[
        ("id", JsonType::Text),
        ("local_sdp", JsonType::Text),
        ("remote", JsonType::Object),
        ("path", JsonType::Text),
        ("stats", JsonType::Object),
        ("state", JsonType::Text),
        ("call", JsonType::Text),
        ("leg", JsonType::Text),
        ("revision", JsonType::Integer),
    ];
}

impl SessionChange {
    /// Reads a request's body, and negotiates its SDP. `old` is the existing session, if there is one.
    pub fn parse(
        mut body: Body,
        old: Option<&SessionSpec>,
        is_patch: bool,
        host: &dyn Host,
        unix_ms: u64,
    ) -> Result<Self, Problem> {
        let local = PreferredPorts::take(&mut body)?;
        let sdp = body.has("sdp").then(|| body.take("sdp")).transpose()?;
        let key = KeyChange::take(&mut body, "floor_key")?;
        let mut leg = body.apply(old.filter(|_| is_patch))?.as_leg();
        let old = old.map(SessionSpec::as_leg);
        leg.floor_key = key.apply("floor_key", old.as_ref().and_then(|old| old.floor_key.as_deref()), unix_ms)?;
        let remote = leg.remote_after(sdp, old.as_ref().filter(|_| is_patch))?;
        let members = &MemberFormats::default();
        let old = old.as_ref();
        let context =
            Negotiation { host, call: None, members, old, restored: None, source: None, requests_floor: false };
        leg.negotiate(remote, context)?;
        let leg = leg.checked()?;
        if leg.media.is_some() && leg.floor.is_none() {
            return Err(Problem::invalid("floor", "is required, since Connect and Disconnect go there"));
        }
        Ok(Self { spec: SessionSpec::from_leg(leg), sdp: None, local, floor_key: None })
    }
}

impl SessionSpec {
    /// The session's fields in the form of a leg, so that the same code can check and place both.
    pub fn as_leg(&self) -> LegSpec {
        let mut leg = LegSpec::default();
        leg.user.clone_from(&self.user);
        leg.media = self.media;
        leg.floor = self.floor;
        leg.invite = self.invite;
        leg.sdp.clone_from(&self.sdp);
        leg.network.clone_from(&self.network);
        leg.nat_ip = self.nat_ip;
        leg.rtcp_port = self.rtcp_port;
        leg.rtcp_mux = self.rtcp_mux;
        leg.payload_type = self.payload_type;
        leg.dtmf_payload_type = self.dtmf_payload_type;
        leg.codec = self.codec;
        leg.ssrc = self.ssrc;
        leg.floor_ssrc = self.floor_ssrc;
        leg.floor_key.clone_from(&self.floor_key);
        leg
    }

    pub fn from_leg(leg: LegSpec) -> Self {
        let LegSpec { user, media, floor, invite, sdp, network, nat_ip, rtcp_port, rtcp_mux, .. } = leg;
        let LegSpec { payload_type, dtmf_payload_type, codec, ssrc, floor_ssrc, floor_key, .. } = leg;
        Self {
            user,
            media,
            floor,
            invite,
            sdp,
            network,
            nat_ip,
            rtcp_port,
            rtcp_mux,
            payload_type,
            dtmf_payload_type,
            codec,
            ssrc,
            floor_ssrc,
            floor_key,
        }
    }
}

impl LegSpec {
    /// The configuration of a session that is in no call, from the session's fields in the form of a leg.
    pub fn session_config(
        &self,
        name: Arc<str>,
        block: u32,
        ssrc: Ssrc,
        protection: Option<Arc<engine::Protection>>,
    ) -> engine::SessionConfig {
        let floor_ssrc = self.floor_ssrc.map(Ssrc);
        engine::SessionConfig { name, transport: self.transport(block), ssrc, floor_ssrc, protection }
    }
}

impl SessionView {
    /// A view without the worker's status. `leg` holds the ids of the session's call and of its leg there.
    pub fn new(
        id: Arc<str>,
        spec: SessionSpec,
        local: ([SocketAddr; 2], Ssrc),
        leg: Option<(Arc<str>, Arc<str>)>,
        revision: u64,
    ) -> Self {
        let local = Local::new(local.0, local.1);
        let (call, leg) = leg.unzip();
        let texts = spec.sdp.as_ref().map(|exchange| exchange.texts(&local.place())).unwrap_or_default();
        Self {
            id,
            floor_key: Secret::view(&spec.floor_key),
            spec,
            texts,
            local,
            remote: Remote::default(),
            path: SpeechPath::None,
            stats: Stats::default(),
            state: SessionState::Idle,
            call,
            leg,
            revision,
        }
    }

    /// Adds the status from the session's worker. `on_bearer` says that its leg's bearer is carrying the call.
    pub fn with_status(self, status: &LegStatus, on_bearer: bool, now: engine::Instant) -> Self {
        let state = match status.session.unwrap_or_default() {
            SessionStatus::Idle => SessionState::Idle,
            SessionStatus::Connecting => SessionState::Connecting,
            SessionStatus::Connected => SessionState::Connected,
            SessionStatus::Releasing => SessionState::Releasing,
        };
        let path = SpeechPath::new(status, on_bearer);
        Self { remote: Remote::new(status), path, stats: Stats::new(status, now), state, ..self }
    }
}
