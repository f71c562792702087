//! A leg.

use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use floorplane_engine::{self as engine, Ssrc};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::body::{JsonType, Spec};
use crate::call::{ABANDONED_AFTER_S, CallSpec};
use crate::codec::{Codec, is_payload_type};
use crate::connect::ConnectSpec;
use crate::exchange::{Exchange, Terms};
use crate::location::LocationSpec;
use crate::name::check_name;
use crate::nat_rules::NatRules;
use crate::network::is_unicast;
use crate::problem::Problem;
use crate::ptt::Ptt;
use crate::sdes::Sdes;
use crate::secret::Secret;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = PriorityClass)]
enum Class {
    Ordinary,
    Preemptive,
    ImminentPeril,
    Emergency,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = DualFloorHearing)]
enum Hears {
    Both,
    Overriding,
    Overridden,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = LegRole)]
pub enum Role {
    Client,
    /// The controlling server, which makes the floor decisions for this call.
    Upstream,
    /// A server with many users behind it. The leg's rights are the upper limit of theirs.
    Downstream,
}

/// What a multiplexed session, or a leg of one, has besides the fields of an ordinary leg.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Multiplex {
    Session { max_heard: Option<u8> },
    Leg { local_floor_ssrc: u32 },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[schema(as = LegSettings)]
pub struct LegSpec {
    /// The user's MCPTT ID. Required unless there is a `session`. One user may have several legs.
    pub user: Arc<str>,
    /// The functional alias.
    alias: Option<Arc<str>>,
    /// The client's RTP address. Required unless there is `sdp`, `invite` or a `session`.
    #[schema(value_type = Option<String>, example = "192.0.2.1:4000")]
    #[serde(serialize_with = "crate::address::optional")]
    pub media: Option<SocketAddr>,
    /// The client's floor control address. Without it the leg gets media only.
    #[schema(value_type = Option<String>, example = "192.0.2.1:4002")]
    #[serde(serialize_with = "crate::address::optional")]
    pub floor: Option<SocketAddr>,
    /// The node makes an SDP offer, and the client's answer or its addresses are given later.
    pub invite: bool,
    /// Requests and replies show this as `sdp` and `local_sdp`.
    #[serde(skip)]
    pub sdp: Option<Box<Exchange>>,
    /// The id of a pre-established session, which supplies the client's addresses.
    pub session: Option<Arc<str>>,
    /// The optional fields of the Connect message that is sent on the `session`.
    pub connect: Option<Box<ConnectSpec>>,
    /// The id of the bearer on which the client reports that it hears this call. Null means unicast.
    pub bearer: Option<Arc<str>>,
    /// The client has its bearer's `floor_key`. If the bearer has a key that it lacks, floor messages go by unicast.
    bearer_key: bool,
    #[serde(skip)]
    pub floor_key: Option<Box<Secret>>,
    /// Which of the node's networks faces the client. By default the first.
    pub network: Option<Arc<str>>,
    /// The IP address of a NAT that the client may be behind. The client's ports there are learned from its packets.
    #[schema(value_type = Option<String>)]
    pub nat_ip: Option<IpAddr>,
    /// The client's RTCP port, if that is not the one after its media port.
    #[schema(minimum = 1, maximum = 65535)]
    pub rtcp_port: Option<u16>,
    /// RTCP shares the media port.
    pub rtcp_mux: bool,
    /// The RTP payload type of the client's speech. The node rewrites it between legs that have different ones.
    #[schema(maximum = 127)]
    pub payload_type: Option<u8>,
    /// The RTP payload type of the client's key tones (`telephone-event`), which is rewritten in the same way.
    #[schema(maximum = 127)]
    pub dtmf_payload_type: Option<u8>,
    /// The client's codec. The node repacks or transcodes speech between legs that have different ones.
    pub codec: Option<Codec>,
    /// The SSRC of the client's audio. If its packets have another, Floor Taken is sent again with that one. A leg of a
    /// multiplexed session gets a random one by default.
    #[schema(format = Int64, maximum = 4294967295_u32)]
    pub(crate) ssrc: Option<u32>,
    /// The client's `mc_floor_ssrc`. Every floor message to the leg has this SSRC in its header. A leg of a
    /// multiplexed session always has one of its own, which by default is its `local.floor_ssrc`.
    #[schema(format = Int64, maximum = 4294967295_u32)]
    pub(crate) floor_ssrc: Option<u32>,
    /// The highest floor priority that the leg may use.
    #[schema(maximum = 255)]
    pub(crate) priority: u8,
    /// The leg's requests may be queued while the floor is taken.
    pub(crate) queueing: bool,
    class: Class,
    /// The leg's requests have its `class` only if they have at least this priority.
    #[schema(maximum = 255)]
    preempt_from: u8,
    /// The leg may listen but not talk.
    pub receive_only: bool,
    /// The leg may cancel other legs' requests and revoke a talker, and is told when the queue changes.
    dispatcher: bool,
    /// Floor Taken does not give this leg's identity, alias or location.
    privacy: bool,
    /// Floor Taken does not give this leg's location.
    hide_location: bool,
    /// Where the user is. Floor Taken gives this location for a burst that began with the leg's implicit floor request.
    pub(crate) location: Option<Box<LocationSpec>>,
    /// In a multi-talker call, the leg may start to talk while others are talking.
    multi_talker: bool,
    hears: Hears,
    /// The leg is on hold: no media goes to it or is taken from it.
    pub(crate) hold: bool,
    /// The leg is sent only the messages and fields of Release 13, also in Connect and Disconnect.
    legacy: bool,
    pub role: Role,
    /// The id of a call on this node that is to be the upstream of this call. Such a leg has no addresses.
    pub link: Option<Arc<str>>,
    /// The leg is deleted this many seconds after its last packet or change. Null or 0 means never.
    expires_s: Option<u32>,
    /// How the leg asks for the floor if it has no `floor` address, as a phone or a console has none.
    pub(crate) ptt: Ptt,
    /// The seconds between the node's RTCP reports to the leg, or 0 for none. Null means 5 for a leg that has no `floor`
    /// address or that sends reports itself, and 0 for any other, for a party of a proxied call, and with `end_to_end`.
    #[schema(maximum = 3600)]
    pub(crate) keepalive_s: Option<u16>,
    /// In a private call, the number of a further SDP media line that the leg carries in place of audio, such as video.
    /// Packets pass unread between the legs with the same number.
    #[schema(minimum = 1, maximum = 16)]
    pub line: Option<u8>,
    /// Further rules for a client behind a NAT. The node sets them itself for a leg that is made by ng.
    pub nat_rules: Option<NatRules>,
    /// When the leg's session has reached its `max_heard`, this ranks the call among those of equal urgency.
    #[schema(maximum = 255)]
    pub(crate) hearing_priority: u8,
    /// Requests and replies show this in a session's own fields, and in a leg's `local`.
    #[serde(skip)]
    pub multiplex: Option<Multiplex>,
}

impl Spec for LegSpec {
    const READ_ONLY: &[(&str, JsonType)] = &[
        ("id", JsonType::Text),
        ("remote", JsonType::Object),
        ("path", JsonType::Text),
        ("stats", JsonType::Object),
        ("revision", JsonType::Integer),
    ];

    fn defaults() -> Cow<'static, serde_json::Value> {
        static DEFAULTS: LazyLock<serde_json::Value> = LazyLock::new(|| LegSpec::default().to_json());
        Cow::Borrowed(&DEFAULTS)
    }

    fn default_text() -> Cow<'static, [u8]> {
        static TEXT: LazyLock<Vec<u8>> = LazyLock::new(|| LegSpec::default().to_json_text());
        Cow::Borrowed(&TEXT)
    }
}

impl Default for LegSpec {
    fn default() -> Self {
        Self {
            user: Arc::default(),
            alias: None,
            media: None,
            floor: None,
            invite: false,
            sdp: None,
            session: None,
            connect: None,
            bearer: None,
            bearer_key: false,
            floor_key: None,
            network: None,
            nat_ip: None,
            rtcp_port: None,
            rtcp_mux: false,
            payload_type: None,
            dtmf_payload_type: None,
            codec: None,
            ssrc: None,
            floor_ssrc: None,
            priority: 0,
            queueing: true,
            class: Class::Ordinary,
            preempt_from: 0,
            receive_only: false,
            dispatcher: false,
            privacy: false,
            hide_location: false,
            location: None,
            multi_talker: true,
            hears: Hears::Both,
            hold: false,
            legacy: false,
            role: Role::Client,
            link: None,
            expires_s: None,
            ptt: Ptt::Api,
            keepalive_s: None,
            line: None,
            nat_rules: None,
            hearing_priority: 0,
            multiplex: None,
        }
    }
}

impl LegSpec {
    pub fn of_user(user: &str) -> Self {
        Self { user: user.into(), ..Self::default() }
    }

    pub fn of_link(upstream: Arc<str>, user: Arc<str>) -> Self {
        Self { user, role: Role::Upstream, link: Some(upstream), ..Self::default() }
    }

    pub fn checked(mut self) -> Result<Self, Problem> {
        if let Some(alias) = &self.alias {
            check_name("alias", alias)?;
        }
        for (field, number) in [("payload_type", self.payload_type), ("dtmf_payload_type", self.dtmf_payload_type)] {
            if number.is_some_and(|number| !is_payload_type(number)) {
                return Err(Problem::invalid(field, "must be from 0 to 63, or from 96 to 127"));
            }
        }
        let speech = self.payload_type.or(self.codec.map(Codec::usual_payload_type));
        if self.dtmf_payload_type.is_some() && self.dtmf_payload_type == speech {
            return Err(Problem::invalid("dtmf_payload_type", "must differ from the payload type of speech"));
        }
        if let Some(location) = &self.location {
            location.encode()?;
        }
        self.check_keepalive()?;
        if self.has_own_dialog() && self.connect.is_some() {
            return Err(Problem::invalid("connect", "does not go with `sdp`, since such a leg is sent no Connect"));
        }
        if self.session.is_some() {
            let others = [
                ("invite", self.invite),
                ("floor_key", self.floor_key.is_some()),
                ("network", self.network.is_some()),
                ("nat_rules", self.nat_rules.is_some()),
                ("rtcp_port", self.rtcp_port.is_some()),
                ("rtcp_mux", self.rtcp_mux),
            ];
            let others = others.into_iter().filter_map(|(field, is_set)| is_set.then_some(field));
            return match self.ips().map(|(field, _)| field).chain(others).next() {
                Some(field) => Err(Problem::invalid(field, "belongs to the session: change it there")),
                None => Ok(self),
            };
        }
        if self.connect.is_some() {
            return Err(Problem::invalid("connect", "needs a `session`"));
        }
        if self.hearing_priority != 0 {
            return Err(Problem::invalid("hearing_priority", "needs a `session`"));
        }
        if self.user.is_empty() {
            return Err(Problem::invalid("user", "is required"));
        }
        check_name("user", &self.user)?;
        if self.media.is_none() && ((!self.invite && self.sdp.is_none()) || self.floor.is_some()) {
            let detail = "is required, unless there is `sdp`, or `invite` is set and both addresses come later";
            return Err(Problem::invalid("media", detail));
        }
        if self.rtcp_port == Some(0) {
            return Err(Problem::invalid("rtcp_port", "must not be 0"));
        }
        // A dual-stack controller may have seen an IPv4 client as ::ffff:a.b.c.d.
        self.nat_ip = self.nat_ip.map(|ip| ip.to_canonical());
        for (field, address) in [("media", &mut self.media), ("floor", &mut self.floor)] {
            let Some(address) = address else { continue };
            address.set_ip(address.ip().to_canonical());
            if address.port() == 0 {
                return Err(Problem::invalid(field, "must have a port other than 0"));
            }
        }
        for (field, ip) in self.ips() {
            if !is_unicast(ip) {
                return Err(Problem::invalid(field, format_args!("must be a unicast address, and {ip} is not")));
            }
            if self.ips().next().is_some_and(|(_, first)| first.is_ipv4() != ip.is_ipv4()) {
                return Err(Problem::invalid(field, "must be of the same IP family as `media`"));
            }
        }
        Ok(self)
    }

    /// The client's IP addresses, each with its field.
    pub fn ips(&self) -> impl Iterator<Item = (&'static str, IpAddr)> + use<> {
        let ip = |address: Option<SocketAddr>| address.map(|address| address.ip());
        let all = [("media", ip(self.media)), ("floor", ip(self.floor)), ("nat_ip", self.nat_ip)];
        all.into_iter().filter_map(|(field, ip)| Some((field, ip?)))
    }

    /// What the client of the leg's session is told about `call`. Returns `None` if the leg has no session.
    pub fn session_call(&self, call: &CallSpec) -> Result<Option<engine::SessionCall>, Problem> {
        let connect = || self.connect.as_deref().cloned().unwrap_or_default();
        self.session.as_ref().map(|_| connect().session_call(call)).transpose()
    }

    /// Whether the leg is a member of its call, and not merely invited.
    pub fn is_connected(&self) -> bool {
        self.media.is_some() || self.session.is_some()
    }

    /// The SRTP keys for the hop to the leg's client.
    pub fn sdes(&self) -> Option<&Sdes> {
        self.sdp.as_ref()?.sdes.as_deref()
    }

    pub fn has_floor_port(&self) -> bool {
        self.floor.is_some() || self.session.is_some()
    }

    pub fn expiry(&self) -> Option<Duration> {
        let lapses = self.sdp.as_ref().is_some_and(|exchange| exchange.lapses);
        let seconds = self.expires_s.or(lapses.then_some(ABANDONED_AFTER_S))?;
        (seconds > 0).then(|| Duration::from_secs(seconds.into()))
    }

    /// The leg's configuration for its worker. `session` holds the fields of the leg's session, if it has one.
    pub fn config(
        &self,
        name: Arc<str>,
        block: u32,
        session: Option<&Self>,
        bearer: Option<engine::BearerId>,
        protection: Option<Arc<engine::Protection>>,
    ) -> engine::LegConfig {
        let client = session.unwrap_or(self);
        let agreed = if self.sdp.is_some() { self } else { client };
        let terms = agreed.sdp.as_ref().map_or(Terms::OPEN, |exchange| exchange.terms);
        let participant = engine::Participant {
            user: self.user.clone(),
            alias: self.alias.clone(),
            ssrc: self.ssrc.or(client.ssrc).map(Ssrc),
            floor_ssrc: self.floor_ssrc.or(client.floor_ssrc).map(Ssrc),
            format: self.format(agreed, terms),
            clock_khz: terms.clock_khz,
            has_decoder: true,
            one_stream: self.one_stream(),
            bearer,
            bearer_key: self.bearer_key,
            priority: self.priority.min(terms.priority),
            queueing: self.queueing && terms.queueing,
            class: match self.class {
                Class::Ordinary => engine::Class::Ordinary,
                Class::Preemptive => engine::Class::Preemptive,
                Class::ImminentPeril => engine::Class::ImminentPeril,
                Class::Emergency => engine::Class::Emergency,
            },
            preempt_from: self.preempt_from,
            receive_only: self.receive_only || !terms.flow.sends,
            send_only: !terms.flow.receives,
            dispatcher: self.dispatcher,
            privacy: self.privacy,
            hide_location: self.hide_location,
            multi_talker: self.multi_talker,
            hears: match self.hears {
                Hears::Both => engine::Hears::Both,
                Hears::Overriding => engine::Hears::Overriding,
                Hears::Overridden => engine::Hears::Overridden,
            },
            ptt: self.ptt_in_effect(),
            hold: self.hold,
            legacy: self.legacy,
            upstream: self.role == Role::Upstream,
            downstream: self.role == Role::Downstream,
            other_line: self.line.map(|number| engine::OtherLine { number, is_held: self.hold }),
        };
        let modes = agreed.modes().unwrap_or_default();
        engine::LegConfig {
            name,
            modes,
            location: self.location.as_ref().and_then(|location| location.encode().ok()?),
            transport: client.transport(block),
            participant,
            expiry: self.expiry(),
            keepalive: self.keepalive(),
            srtp: self.sdes().map(Sdes::keys),
            protection,
            multiplexed: self.multiplexed_leg(),
        }
    }
}
