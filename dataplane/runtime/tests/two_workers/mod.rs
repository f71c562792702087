//! Stories of calls that have legs on both workers.

use std::net::{IpAddr, UdpSocket};
use std::sync::Arc;

use floorplane_engine::{
    Bearer, BearerId, CallKind, Delivery, EventKind, MappingConfig, MappingTimers, MultiplexConfig, Repeats,
    SessionCall, Subchannel, Tmgi,
};
use floorplane_test_kit::wait::{TIMEOUT, wait_for};
use floorplane_wire::mcpt::{Field, MessageType::*};

use crate::SOON;
use crate::fixture::Side::{Away, Home};
use crate::fixture::{Fixture, MEMBER_IP, Member, NEVER, RTP};

pub(crate) const STORIES: [fn(&mut Fixture<'_>); 5] =
    [talkers_on_either_worker, a_long_burst_across_workers, a_bearer_on_demand, a_bearer_beneath_a_relay, sessions];

const CELL: BearerId = BearerId(1);
const MAP: u8 = 0;
const UNMAP: u8 = 1;
const CONNECT: u8 = 0;
const DISCONNECT: u8 = 1;

fn talkers_on_either_worker(fixture: &mut Fixture<'_>) {
    fixture.call(|call| call.ask_acks = true);
    let [at_home, away] = [Home, Away].map(|side| [(); 100].map(|()| fixture.member_on(side, |_| {})));
    let before = fixture.counters(Away).worker_messages;
    fixture.assert_no_allocation(|| {
        for (talker, next) in [(&at_home[0], &away[0]), (&away[0], &at_home[0])] {
            talker.ask(Request, Granted);
            next.ask(Request, QueuePositionInfo);
            // A member without the floor sends speech too.
            away[1].speak();
            for _ in 0..5 {
                (0..10).for_each(|_| talker.speak());
                (0..10).for_each(|_| [&at_home[99], &away[99], next].into_iter().for_each(Member::hear));
            }
            talker.send(Release, &[]);
            next.expect(Granted);
            next.ask(Release, Idle);
        }
    });
    assert!(fixture.counters(Away).worker_messages >= before + 100);
}

/// Sends enough packets between the workers for every pooled buffer on both to be reused.
fn a_long_burst_across_workers(fixture: &mut Fixture<'_>) {
    fixture.call(|_| {});
    let [alice, bob, carol] = [Away, Away, Home].map(|side| fixture.member_on(side, |_| {}));
    fixture.assert_no_allocation(|| {
        alice.ask(Request, Granted);
        for _ in 0..400 {
            (0..50).for_each(|_| alice.speak());
            (0..50).for_each(|_| [&bob, &carol].into_iter().for_each(Member::hear));
        }
    });
}

/// The BM-SC's end of a bearer's tunnel.
struct Bmsc(UdpSocket);

impl Bmsc {
    /// Creates a bearer, and maps the call to it on demand.
    fn new(fixture: &Fixture<'_>, group: IpAddr, source: IpAddr, timers: MappingTimers) -> Self {
        let socket = UdpSocket::bind((MEMBER_IP, 0)).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        let bearer = Arc::new(Bearer {
            control_key: None,
            floor_key: None,
            id: CELL,
            name: "cell".into(),
            tmgi: Tmgi { service_id: [0, 0, 1], plmn: None },
            delivery: Delivery::Tunnel { to: socket.local_addr().unwrap(), source, ttl: 1 },
            control: Some((group, 9000).into()),
            subchannels: vec![Subchannel { media: (group, 9002).into(), media_line: 1, floor: Some((2, 9004)) }],
            occupancy: Arc::default(),
        });
        let announce_on = bearer.clone();
        let group = "sip:fire@example.org".into();
        fixture.map(MappingConfig { bearer, announce_on, group, subchannel: None, on_demand: true, timers });
        Self(socket)
    }

    /// Discards packets until one arrives whose payload satisfies `fits`.
    #[track_caller]
    fn skip_to(&self, mut fits: impl FnMut(&[u8]) -> bool) {
        let mut buffer = [0; 2048];
        wait_for("a packet in the tunnel", || {
            let length = self.0.recv(&mut buffer).ok()?;
            fits(&buffer[if buffer[0] >> 4 == 4 { 28 } else { 48 }..length]).then_some(())
        });
    }

    #[track_caller]
    fn expect(&self, name: &[u8; 4], subtype: u8) {
        self.skip_to(|payload| is(payload, name, subtype));
    }
}

fn is(payload: &[u8], name: &[u8; 4], subtype: u8) -> bool {
    payload[0] & 0x1f == subtype && payload[8..12] == *name
}

fn a_bearer_on_demand(fixture: &mut Fixture<'_>) {
    for [group, source] in [["232.0.0.1", "10.77.0.1"], ["ff3e::8000:1", "fd77::1"]] {
        fixture.call(|_| {});
        let talkers = [Home, Away].map(|side| fixture.member_on(side, |_| {}));
        let _listeners = [Home, Away].map(|side| fixture.member_on(side, |leg| leg.bearer = Some(CELL)));
        let timers = MappingTimers { conversation: 10 * SOON, repeat_map: SOON, repeat_unmap: SOON, unmap_repeats: 3 };
        let bmsc = Bmsc::new(fixture, group.parse().unwrap(), source.parse().unwrap(), timers);
        let before = [Home, Away].map(|side| fixture.counters(side).copies_saved);
        fixture.assert_no_allocation(|| {
            for (talker, other) in [(&talkers[0], &talkers[1]), (&talkers[1], &talkers[0])] {
                talker.ask(Request, Granted);
                fixture.expect(EventKind::Mapped { subchannel: 0 });
                let mut maps = 0;
                wait_for("Map to be repeated", || {
                    talker.talk_to(other);
                    bmsc.skip_to(|payload| {
                        maps += usize::from(is(payload, b"MCMC", MAP));
                        payload == RTP
                    });
                    (maps >= 3).then_some(())
                });
                talker.ask(Release, Idle);
                fixture.expect(EventKind::Unmapped { subchannel: 0 });
                (0..4).for_each(|_| bmsc.expect(b"MCMC", UNMAP));
            }
        });
        assert!(
            [Home, Away].into_iter().zip(before).all(|(side, before)| fixture.counters(side).copies_saved > before)
        );
    }
}

fn a_bearer_beneath_a_relay(fixture: &mut Fixture<'_>) {
    fixture.call(|call| call.kind = CallKind::Relay);
    let [server, _client] = [None, Some(CELL)].map(|bearer| fixture.member(|leg| leg.bearer = bearer));
    let bmsc = Bmsc::new(fixture, [232, 0, 0, 1].into(), [10, 77, 0, 1].into(), MappingTimers::default());
    fixture.assert_no_allocation(|| {
        server.send(Taken, &[Field::GrantedParty(&server.user), Field::SequenceNumber(1)]);
        server.expect(Ack);
        bmsc.expect(b"MCPT", Taken as u8);
        server.speak();
        bmsc.skip_to(|payload| payload == RTP);
    });
}

fn acknowledge(member: &Member, reason: u8) {
    member.floor.send(&[0x82, 204, 0, 3, 0, 0, 0, 7, b'M', b'C', b'P', b'C', 6, 2, 0, reason]).unwrap();
}

fn sessions(fixture: &mut Fixture<'_>) {
    let call_info = |interval, count| SessionCall {
        uri: "sip:7@example.org".into(),
        group: Some("sip:fire@example.org".into()),
        connect: Repeats { interval, count },
        disconnect: Repeats { interval: SOON, count: 3 },
        ..SessionCall::default()
    };
    let multiplexed = Some(MultiplexConfig { max_heard: 1.try_into().ok() });
    for (side, multiplex) in [(Home, None), (Away, None), (Home, multiplexed), (Away, multiplexed)] {
        fixture.call(|_| {});
        let alice = fixture.member_on(Home, |_| {});
        let [slow, busy] = [call_info(2 * SOON, 255), call_info(NEVER, 1)]
            .map(|call_info| fixture.session_with(side, call_info, multiplex));
        let _deaf = fixture.session(side, call_info(10 * SOON, 2));
        fixture.assert_no_allocation(|| {
            fixture.expect(EventKind::Unanswered);
            (0..3).for_each(|_| slow.expect_app(b"MCPC", CONNECT));
            acknowledge(&slow, 0);
            fixture.expect(EventKind::Connected);
            slow.ask(Request, Granted);
            slow.talk_to(&alice);

            acknowledge(&busy, 1);
            fixture.expect(EventKind::Refused { reason: 1 });
            (0..2).for_each(|_| busy.expect_app(b"MCPC", DISCONNECT));
            acknowledge(&busy, 0);
            slow.ask(Release, Idle);
            slow.media.send(&[]).unwrap();
            alice.ask(Request, Granted);
            alice.talk_to(&slow);
        });
    }
}
