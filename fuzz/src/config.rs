//! The settings that call control may give. Each function changes one thing, and keeps to values that the engine
//! assumes to be valid.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use floorplane_engine::*;

use crate::Choices;

pub(crate) const CALLS: usize = 2;
pub(crate) const MEMBERS: usize = 6;
pub(crate) const BEARERS: usize = 2;
pub(crate) const SERVER: Ssrc = Ssrc(0x5e4f_0001);

pub(crate) fn user(member: usize) -> Arc<str> {
    format!("m{member}").into()
}

pub(crate) fn address(member: usize, port: u16) -> SocketAddr {
    (IpAddr::from([192, 0, 2, member as u8]), port).into()
}

/// The key's send limit is low, so that it runs out of indices within a long script.
fn protection(member: usize) -> Arc<Protection> {
    let key_state = Arc::new(SrtcpKeyState::new(0));
    key_state.raise_send_limit(100);
    let key = Key::new(&crate::packet::master_key(member as u8), key_state);
    Arc::new(Protection { key, previous: None, ssrc: SERVER, upstream: false })
}

pub(crate) fn plain_leg(member: usize) -> LegConfig {
    let [media, floor] = [4000, 4002].map(|port| Some(address(member, port)));
    LegConfig {
        protection: (member % 4 == 1).then(|| protection(member)),
        name: user(member),
        transport: Transport { media, floor, ..Default::default() },
        participant: Participant::new(user(member)),
        expiry: None,
    }
}

pub(crate) fn change_call(call: &mut CallConfig, choices: &mut Choices<'_>) {
    let timers = &mut call.timers;
    match choices.below(24) {
        0 => {}
        1 => {
            use FloorMode::*;
            call.mode = choices.pick(&[Single, Dual, MultiTalker, CutIn, None]);
        }
        2 => call.urgency = choices.pick(&[Urgency::Normal, Urgency::ImminentPeril, Urgency::Emergency]),
        3 => call.talker = choices.maybe(|choices| user(choices.below(MEMBERS))),
        4 => call.max_talkers = choices.pick(&[1, 2, 3, MAX_TALKERS]),
        5 => call.queue_depth = choices.pick(&[0, 1, 2, MAX_QUEUE_DEPTH]),
        6 => call.ask_acks ^= true,
        7 => call.buffer = choices.pick(&[Duration::ZERO, Duration::from_millis(100), MAX_BUFFER]),
        8 => call.idle_expiry = choices.maybe(Choices::period),
        9 => timers.end_of_media = choices.period(),
        10 => timers.stop_talking = choices.period(),
        11 => timers.grace = choices.maybe(Choices::period).unwrap_or_default(),
        12 => timers.inactivity = choices.maybe(Choices::period),
        13 => timers.repeat_idle = choices.period(),
        14 => timers.idle_count = choices.byte().max(1),
        15 => timers.repeat_revoke = choices.period(),
        16 => timers.overriding_end_of_media = choices.period(),
        17 => timers.overriding_stop_talking = choices.period(),
        18 => timers.repeat_granted = choices.period(),
        19 => timers.granted_count = choices.byte().max(1),
        20 => timers.queued = choices.maybe(Choices::period),
        21 => timers.upstream = choices.period(),
        22 => call.filter ^= true,
        _ => timers.max_duration = choices.maybe(Choices::period),
    }
}

pub(crate) fn change_transport(member: usize, transport: &mut Transport, choices: &mut Choices<'_>) {
    match choices.below(5) {
        0 => transport.media = choices.pick(&[Some(4000), Some(4010), None]).map(|port| address(member, port)),
        1 => transport.floor = choices.pick(&[Some(4002), Some(4012), None]).map(|port| address(member, port)),
        2 => transport.nat_ip = choices.maybe(|_| address(member, 0).ip()),
        3 => transport.rtcp = choices.pick(&[RtcpPort::Next, RtcpPort::Other(4005), RtcpPort::Multiplexed]),
        _ => transport.block = choices.below(2) as u32,
    }
    transport.floor = transport.media.and(transport.floor);
}

pub(crate) fn change_rights(leg: &mut LegConfig, choices: &mut Choices<'_>) {
    let participant = &mut leg.participant;
    match choices.below(24) {
        0 => {}
        1 => participant.priority = choices.byte(),
        2 => {
            use Class::*;
            participant.class = choices.pick(&[Ordinary, Preemptive, ImminentPeril, Emergency]);
        }
        3 => participant.preempt_from = choices.byte(),
        4 => participant.user = choices.pick(&[user(0), "u".repeat(255).into()]),
        5 => participant.alias = choices.maybe(|choices| "a".repeat(choices.byte().max(1).into()).into()),
        6 => participant.ssrc = choices.maybe(|choices| Ssrc(choices.byte().into())),
        7 => participant.floor_ssrc = choices.maybe(|choices| Ssrc(choices.byte().into())),
        8 => {
            participant.format = Format {
                payload_type: choices.pick(&[Some(99), Some(98), None]),
                codec: choices.pick(&[Some(Codec::AmrWb), Some(Codec::AmrWbOctet), Some(Codec::Pcmu), None]),
                sends_as: choices.maybe(|_| 97),
            }
        }
        9 => participant.queueing ^= true,
        10 => participant.receive_only ^= true,
        11 => participant.send_only ^= true,
        12 => participant.dispatcher ^= true,
        13 => participant.privacy ^= true,
        14 => participant.hide_location ^= true,
        15 => participant.multi_talker ^= true,
        16 => participant.hears = choices.pick(&[Hears::Both, Hears::Overriding, Hears::Overridden]),
        17 => participant.hold ^= true,
        18 => participant.legacy ^= true,
        19 => participant.bearer = choices.maybe(|choices| BearerId(choices.below(BEARERS) as u32)),
        20 => participant.bearer_key ^= true,
        21 => participant.upstream ^= true,
        22 => participant.downstream ^= true,
        _ => leg.expiry = choices.maybe(Choices::period),
    }
}

/// The first bearer is behind a tunnel. Each has one subchannel, for which the calls compete.
pub(crate) fn bearer(index: usize) -> Arc<Bearer> {
    let group = |port| SocketAddr::from(([232, 0, 0, index as u8], port));
    let tunnel = Delivery::Tunnel { to: ([198, 51, 100, 1], 5000).into(), source: [198, 51, 100, 2].into(), ttl: 9 };
    let key = || (index == 0).then(|| Box::new(Arc::into_inner(protection(MEMBERS)).expect("it is new").key));
    Arc::new(Bearer {
        control_key: key(),
        floor_key: key(),
        id: BearerId(index as u32),
        name: format!("b{index}").into(),
        tmgi: Tmgi { service_id: [0, 0, index as u8], plmn: None },
        delivery: [tunnel, Delivery::Multicast(Multicast { interface: 1, ttl: 9, source: None })][index],
        control: Some(group(9000)),
        subchannels: vec![Subchannel { media: group(9002), media_line: 1, floor: Some((2, 9004)) }],
        occupancy: Arc::default(),
    })
}

pub(crate) fn session_call() -> Arc<SessionCall> {
    Arc::new(SessionCall { session_type: SessionType::PREARRANGED, uri: "sip:call".into(), ..Default::default() })
}
