//! A pre-established session, and what its Connect says.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use floorplane_engine::{self as engine, LegStatus, SessionStatus, Ssrc};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::exchange::Texts;
use super::leg::Wish;
use super::leg_view::{Local, Remote, SpeechPath, Stats};
use super::secret::{KeyRequest, KeyView};
use super::{
    Body, CallSpec, Codec, Exchange, JsonType, KeyChange, LegSpec, Secret, Setting, Spec, check_name, parse_hex,
};
use crate::problem::Problem;

/// The field of 255 octets holds the session's type too.
const LONGEST_SESSION_URI_BYTES: usize = 254;

/// The fields are a leg's.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub(crate) struct SessionSpec {
    /// Required.
    pub(crate) user: Arc<str>,
    /// Required without `sdp` or `invite`, as is `floor`.
    #[schema(value_type = Option<String>)]
    pub(crate) media: Option<SocketAddr>,
    #[schema(value_type = Option<String>)]
    floor: Option<SocketAddr>,
    invite: bool,
    #[serde(skip)]
    sdp: Option<Box<Exchange>>,
    pub(crate) network: Option<Arc<str>>,
    #[schema(value_type = Option<String>)]
    nat_ip: Option<IpAddr>,
    #[schema(minimum = 1, maximum = 65535)]
    rtcp_port: Option<u16>,
    rtcp_mux: bool,
    #[schema(maximum = 127)]
    payload_type: Option<u8>,
    pub(crate) codec: Option<Codec>,
    #[schema(format = Int64, maximum = 4294967295_u32)]
    ssrc: Option<u32>,
    #[schema(format = Int64, maximum = 4294967295_u32)]
    floor_ssrc: Option<u32>,
    #[serde(skip)]
    pub(crate) floor_key: Option<Box<Secret>>,
}

/// A request to create or change a session.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct SessionChange {
    #[serde(flatten)]
    pub(crate) spec: SessionSpec,
    /// The client's offer, or its answer if it was invited, in place of addresses.
    sdp: Option<String>,
    /// For a new session, the ports that it should get if they can be had.
    pub(crate) local: Option<Wish>,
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
pub(crate) struct SessionView {
    id: Arc<str>,
    #[serde(flatten)]
    spec: SessionSpec,
    #[serde(flatten)]
    pub(crate) texts: Texts,
    floor_key: Option<KeyView>,
    local: Local,
    remote: Remote,
    path: SpeechPath,
    /// The counts start again with each call.
    stats: Stats,
    state: SessionState,
    /// The call that it is in.
    call: Option<Arc<str>>,
    leg: Option<Arc<str>>,
    pub(super) revision: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum AnswerState {
    Unconfirmed,
    Confirmed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum SessionType {
    None,
    Private,
    Prearranged,
    Chat,
}

/// It is sent once, when the leg is created.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub(crate) struct ConnectSpec {
    inviting_user: Option<Arc<str>>,
    invited_user: Option<Arc<str>>,
    answer_state: Option<AnswerState>,
    warning: Option<Arc<str>>,
    /// A MIKEY-SAKKE message, in hex.
    key_message: Option<String>,
    /// By default `private` for a private or ambient call, and otherwise `prearranged`.
    session_type: Option<SessionType>,
}

impl Spec for ConnectSpec {}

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
    /// `old` is the session so far, which a PATCH also starts from.
    pub(crate) fn parse(mut body: Body, old: Option<&SessionSpec>, is_patch: bool) -> Result<Self, Problem> {
        let local = Wish::take(&mut body)?;
        let sdp = body.has("sdp").then(|| body.take("sdp")).transpose()?;
        let key = KeyChange::take(&mut body, "floor_key")?;
        let (mut leg, old) = (body.apply(old.filter(|_| is_patch))?.as_leg(), old.map(SessionSpec::as_leg));
        leg.floor_key = key.apply("floor_key", old.as_ref().and_then(|old| old.floor_key.as_deref()))?;
        let remote = leg.remote_after(sdp, old.as_ref().filter(|_| is_patch))?;
        leg.negotiate(remote, Setting { old: old.as_ref(), ..Setting::default() })?;
        let leg = leg.checked()?;
        if leg.media.is_some() && leg.floor.is_none() {
            return Err(Problem::invalid("floor", "is required, since Connect and Disconnect go there"));
        }
        Ok(Self { spec: SessionSpec::from_leg(leg), sdp: None, local, floor_key: None })
    }
}

impl SessionSpec {
    /// A leg with the same client, for the rules that the two share.
    pub(crate) fn as_leg(&self) -> LegSpec {
        let mut leg = LegSpec::default();
        (leg.user, leg.network, leg.invite) = (self.user.clone(), self.network.clone(), self.invite);
        (leg.media, leg.floor, leg.nat_ip) = (self.media, self.floor, self.nat_ip);
        (leg.rtcp_port, leg.rtcp_mux, leg.payload_type, leg.codec) =
            (self.rtcp_port, self.rtcp_mux, self.payload_type, self.codec);
        (leg.ssrc, leg.floor_ssrc, leg.sdp) = (self.ssrc, self.floor_ssrc, self.sdp.clone());
        leg.floor_key.clone_from(&self.floor_key);
        leg
    }

    pub(crate) fn from_leg(leg: LegSpec) -> Self {
        let LegSpec { user, media, floor, invite, sdp, network, nat_ip, rtcp_port, rtcp_mux, .. } = leg;
        let LegSpec { payload_type, codec, ssrc, floor_ssrc, floor_key, .. } = leg;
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
            codec,
            ssrc,
            floor_ssrc,
            floor_key,
        }
    }

    pub(crate) fn config(
        &self,
        name: Arc<str>,
        block: u32,
        ssrc: Ssrc,
        protection: Option<Arc<engine::Protection>>,
    ) -> engine::SessionConfig {
        engine::SessionConfig {
            name,
            transport: self.as_leg().transport(block),
            ssrc,
            floor_ssrc: self.floor_ssrc.map(Ssrc),
            protection,
        }
    }
}

impl LegSpec {
    /// What the client of its session is told of `call`, if it has a session.
    pub(crate) fn session_call(&self, call: &CallSpec) -> Result<Option<engine::SessionCall>, Problem> {
        if self.session.is_none() {
            return Ok(None);
        }
        let ConnectSpec { inviting_user, invited_user, answer_state, warning, key_message, session_type } =
            self.connect.as_deref().cloned().unwrap_or_default();
        for (field, text) in [
            ("connect.inviting_user", &inviting_user),
            ("connect.invited_user", &invited_user),
            ("connect.warning", &warning),
        ] {
            text.iter().try_for_each(|text| check_name(field, text))?;
        }
        let key_message = key_message.map(|hex| {
            parse_hex(&hex).ok_or_else(|| Problem::invalid("connect.key_message", "must be pairs of hex digits"))
        });
        let told = call.session_call();
        let told = engine::SessionCall {
            session_type: match session_type {
                None => told.session_type,
                Some(SessionType::None) => engine::SessionType::NONE,
                Some(SessionType::Private) => engine::SessionType::PRIVATE,
                Some(SessionType::Prearranged) => engine::SessionType::PREARRANGED,
                Some(SessionType::Chat) => engine::SessionType::CHAT,
            },
            group: told.group.filter(|_| session_type != Some(SessionType::Private)),
            confirmed: answer_state.map(|state| state == AnswerState::Confirmed),
            key_message: key_message.transpose()?,
            inviting_user,
            invited_user,
            warning,
            ..told
        };
        if told.uri.len() > LONGEST_SESSION_URI_BYTES {
            return Err(Problem::invalid(
                "session",
                format_args!("needs the call's `session_uri` to be at most {LONGEST_SESSION_URI_BYTES} bytes"),
            ));
        }
        match told.connect_message(Ssrc(0)) {
            Ok(_) => Ok(Some(told)),
            Err(_) => Err(Problem::invalid("connect.key_message", "is too long for Connect to fit in 1,400 bytes")),
        }
    }
}

impl SessionView {
    /// All that the control plane knows. `leg` holds the names of its call and its leg.
    pub(crate) fn new(
        id: Arc<str>,
        spec: SessionSpec,
        local: ([SocketAddr; 2], Ssrc),
        leg: Option<(Arc<str>, Arc<str>)>,
        revision: u64,
    ) -> Self {
        let (local, (call, leg)) = (Local::new(local.0, local.1), leg.unzip());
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

    /// Adds what the workers know. `on_bearer` says that the bearer which its leg reports carries the call.
    pub(crate) fn with_status(self, status: &LegStatus, on_bearer: bool) -> Self {
        let state = match status.session.unwrap_or_default() {
            SessionStatus::Idle => SessionState::Idle,
            SessionStatus::Connecting => SessionState::Connecting,
            SessionStatus::Connected => SessionState::Connected,
            SessionStatus::Releasing => SessionState::Releasing,
        };
        let (path, stats) = (SpeechPath::new(status, on_bearer), Stats::new(status));
        Self { remote: Remote::new(status), path, stats, state, ..self }
    }
}
