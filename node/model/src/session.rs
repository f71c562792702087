//! A pre-established session.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use floorplane_engine::{self as engine, LegStatus, MAX_SESSION_CALLS, SessionStatus, Ssrc};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::body::{Body, JsonType, Spec};
use crate::codec::Codec;
use crate::exchange::{Exchange, Texts};
use crate::host::Host;
use crate::leg::{LegSpec, Multiplex};
use crate::leg_change::PreferredPorts;
use crate::leg_view::{Local, Remote, SpeechPath, Stats};
use crate::member_formats::MemberFormats;
use crate::negotiation::Negotiation;
use crate::problem::Problem;
use crate::secret::{KeyChange, KeyRequest, KeyView, Secret};

/// The settings of a pre-established session. A field that a leg has too means the same as it does there.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[schema(as = SessionSettings)]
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
    /// The session may be in up to 32 calls at once, which are told apart by the SSRCs of its legs. This can be changed
    /// only while the session is in no call.
    pub multiplex: bool,
    /// With `multiplex`, the most calls whose speech the client is sent at once. Urgent calls come first, and then those
    /// whose legs have the higher `hearing_priority`. Null means no limit.
    #[schema(minimum = 1, maximum = 32)]
    max_heard: Option<u8>,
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
    /// The totals of the client's traffic. They start again with each call, unless the session is multiplexed.
    stats: Stats,
    /// A multiplexed session is `connected` if any of its calls is, and otherwise `connecting` if any is.
    state: SessionState,
    /// The id of the call that the session is in. For a multiplexed session it is null, and so is `leg`.
    call: Option<Arc<str>>,
    leg: Option<Arc<str>>,
    /// The session's legs, in the order of their calls' ids.
    legs: Vec<SessionLeg>,
    pub(crate) revision: u64,
}

/// The ids of a call that a session is in, and of its leg there.
#[derive(Debug, Serialize, ToSchema)]
struct SessionLeg {
    call: Arc<str>,
    leg: Arc<str>,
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
        ("legs", JsonType::List),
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
        let spec = body.apply(old.filter(|_| is_patch))?;
        spec.check_max_heard()?;
        let mut leg = spec.as_leg();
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
    fn check_max_heard(&self) -> Result<(), Problem> {
        match self.max_heard.map(usize::from) {
            Some(_) if !self.multiplex => Err(Problem::invalid("max_heard", "needs `multiplex`")),
            None | Some(1..=MAX_SESSION_CALLS) => Ok(()),
            Some(_) => Err(Problem::invalid("max_heard", format_args!("must be from 1 to {MAX_SESSION_CALLS}"))),
        }
    }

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
        leg.multiplex = self.multiplex.then_some(Multiplex::Session { max_heard: self.max_heard });
        leg
    }

    pub fn from_leg(leg: LegSpec) -> Self {
        let LegSpec { user, media, floor, invite, sdp, network, nat_ip, rtcp_port, rtcp_mux, .. } = leg;
        let LegSpec { payload_type, dtmf_payload_type, codec, ssrc, floor_ssrc, floor_key, multiplex, .. } = leg;
        let max_heard = if let Some(Multiplex::Session { max_heard }) = multiplex { max_heard } else { None };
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
            multiplex: multiplex.is_some(),
            max_heard,
        }
    }
}

impl LegSpec {
    /// The configuration of a session that is multiplexed or in no call, from its fields in the form of a leg.
    pub fn session_config(
        &self,
        name: Arc<str>,
        block: u32,
        ssrc: Ssrc,
        protection: Option<Arc<engine::Protection>>,
    ) -> engine::SessionConfig {
        let floor_ssrc = self.floor_ssrc.map(Ssrc);
        engine::SessionConfig {
            name,
            transport: self.transport(block),
            ssrc,
            floor_ssrc,
            protection,
            multiplex: self.multiplex_config(),
        }
    }
}

impl SessionView {
    /// A view without the worker's status. `legs` holds the ids of each of the session's calls and of its leg there.
    pub fn new(
        id: Arc<str>,
        spec: SessionSpec,
        local: ([SocketAddr; 2], Ssrc),
        legs: &[(Arc<str>, Arc<str>)],
        revision: u64,
    ) -> Self {
        let local = Local::new(local.0, local.1);
        let (call, leg) = legs.first().filter(|_| !spec.multiplex).cloned().unzip();
        let legs = legs.iter().cloned().map(|(call, leg)| SessionLeg { call, leg }).collect();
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
            legs,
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
