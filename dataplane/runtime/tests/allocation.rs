//! Checks that workers allocate nothing while packets flow.
//!
//! Each story sets up its call by commands, which may allocate. The rest of the story is driven only by packets and
//! timers. There is no warm-up, so even the first packet must not allocate.

mod fixture;
mod two_workers;

use std::alloc::{GlobalAlloc, Layout, System};
use std::fs;
use std::net::IpAddr;
use std::sync::atomic::{AtomicI32, AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use fixture::{Fixture, MEMBER_IP, Member, RTP, Side};
use floorplane_engine::{
    CallKind, Channel, Class, Codec, DequeueReason, DropReason, EndReason, EventKind, FloorMode, Hears, RevokeCause,
    Ssrc,
};
use floorplane_runtime::{Config, Egress, Io, Runtime};
use floorplane_test_kit::host::isolated;
use floorplane_test_kit::veth::Veth;
use floorplane_test_kit::wait::{wait_for, wait_until};
use floorplane_wire::mcpt::{Field, MessageType::*, Purpose, TrackInfo};

const SOON: Duration = Duration::from_millis(20);

/// The ids of the worker threads.
static WORKERS: [AtomicI32; 2] = [const { AtomicI32::new(0) }; 2];
static ALLOCATIONS: AtomicUsize = AtomicUsize::new(0);

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// The provided `realloc` and `alloc_zeroed` go through `alloc`, so they are counted too.
#[expect(unsafe_code)]
// SAFETY: every request goes to the system's allocator as it came, and counting neither allocates nor unwinds.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let thread = rustix::thread::gettid().as_raw_nonzero().get();
        if WORKERS.iter().any(|worker| worker.load(SeqCst) == thread) {
            ALLOCATIONS.fetch_add(1, SeqCst);
        }
        // SAFETY: the caller's promises about `layout` are those that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: `alloc` got the block from `System`, with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[test]
fn packets_allocate_nothing_on_io_uring() {
    play_every_story(Io::Uring, Egress::Socket);
}

#[test]
fn packets_allocate_nothing_on_epoll() {
    play_every_story(Io::Epoll, Egress::Socket);
}

#[test]
fn packets_allocate_nothing_by_af_xdp() {
    isolated(|| play_every_story(Io::Uring, Egress::Xdp));
}

#[test]
fn packets_allocate_nothing_by_the_packet_socket() {
    isolated(|| play_every_story(Io::Epoll, Egress::Packet));
}

fn play_every_story(io: Io, egress: Egress) {
    // The allocator recognises workers by their thread names, so only one runtime may run at a time.
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    wait_for("earlier workers to be gone", || {
        thread_named("worker-0").or(thread_named("worker-1")).is_none().then_some(())
    });
    let [_, high, middle, low] = std::process::id().to_be_bytes();
    let address = IpAddr::from([127, 128 | high, middle, low]);
    let recordings = tempfile::tempdir().unwrap();
    let config = Config {
        record_dir: Some(recordings.path().into()),
        addresses: vec![address],
        announced_for_wildcards: Vec::new(),
        ports: 22_000..=22_007,
        further_ports: None,
        cpus: floorplane_runtime::host::share_cpus(&floorplane_runtime::host::allowed_cpus(), WORKERS.len()),
        io: Some(io),
        egress: Some(egress),
        dscp_media: 46,
        dscp_floor: 40,
        max_talker_pps: 1_000_000.try_into().unwrap(),
    };
    let start = || Runtime::start(&config).unwrap();
    let runtime =
        if egress != Egress::Socket { Veth::with_loopback_addresses(&[address]).near.enter(start) } else { start() };
    for (number, worker) in WORKERS.iter().enumerate() {
        worker.store(thread_named(&format!("worker-{number}")).expect("a worker has its name"), SeqCst);
    }

    let stories: [fn(&mut Fixture<'_>); 20] = [
        mixed_and_recorded_speech,
        speech_mixed_for_a_phone,
        phones_that_talk_by_key_and_by_voice,
        protected_messages,
        media_to_a_large_group,
        a_long_burst,
        a_flood_of_requests,
        queueing_and_pre_emption,
        timers_running_out,
        bad_and_foreign_packets,
        nat_learning,
        a_sender_without_the_floor,
        dual_floor,
        multi_talker_with_a_legacy_leg,
        cut_in,
        no_floor_control_and_relay,
        a_phone_with_srtp,
        buffered_speech,
        users_behind_a_server_in_a_linked_call,
        a_silent_upstream,
    ];
    let workers: Vec<_> = runtime.links().map(|link| &**link).zip(runtime.blocks().iter().copied()).collect();
    for (number, story) in two_workers::STORIES.into_iter().chain(stories).enumerate() {
        let mut fixture = Fixture::new(workers[number % 2], workers[(number + 1) % 2]);
        story(&mut fixture);
        fixture.clear();
    }
    if egress != Egress::Socket {
        let fixture = Fixture::new(workers[0], workers[1]);
        for counters in [Side::Home, Side::Away].map(|side| fixture.report(side).egress) {
            let sent = if egress == Egress::Xdp { counters.by_xdp } else { counters.by_packet_socket };
            assert!(sent > 0 && counters.fallbacks().all(|(_, count)| count == 0), "{counters:?}");
        }
    }
}

fn thread_named(name: &str) -> Option<i32> {
    let mut threads = fs::read_dir("/proc/self/task").unwrap().map(|entry| entry.unwrap());
    let found =
        threads.find(|thread| fs::read_to_string(thread.path().join("comm")).is_ok_and(|comm| comm.trim() == name));
    found?.file_name().to_str()?.parse().ok()
}

fn media_to_a_large_group(fixture: &mut Fixture<'_>) {
    fixture.call(|_| {});
    let [talker, listeners @ ..] = [(); 150].map(|()| fixture.member(|_| {}));
    fixture.assert_no_allocation(|| {
        talker.ask(Request, Granted);
        for _ in 0..10 {
            (0..10).for_each(|_| talker.speak());
            (0..10).for_each(|_| listeners[0].hear());
        }
        talker.ask(Release, Idle);
    });
}

/// Sends enough packets for every receive buffer to be reused.
fn a_long_burst(fixture: &mut Fixture<'_>) {
    fixture.call(|_| {});
    let [alice, bob] = [(); 2].map(|()| fixture.member(|_| {}));
    fixture.assert_no_allocation(|| {
        alice.ask(Request, Granted);
        for _ in 0..200 {
            (0..50).for_each(|_| alice.speak());
            (0..50).for_each(|_| bob.hear());
        }
    });
}

/// In a flood, newer announcements replace older ones and answers overtake announcements. Neither may allocate.
fn a_flood_of_requests(fixture: &mut Fixture<'_>) {
    fixture.call(|_| {});
    let members = [(); 150].map(|()| fixture.member(|_| {}));
    let chief = fixture.member(|leg| leg.class = Class::Emergency);
    fixture.assert_no_allocation(|| {
        for member in &members {
            member.send(Request, &[]);
            member.send(Release, &[]);
        }
        chief.ask(Request, Granted);
    });
}

fn queueing_and_pre_emption(fixture: &mut Fixture<'_>) {
    fixture.call(|call| {
        call.queue_depth = 2;
        call.ask_acks = true;
    });
    let [alice, bob, carol, dave] =
        [(); 4].map(|()| fixture.member(|leg| leg.alias = Some("sip:alias@example.org".into())));
    let chief = fixture.member(|leg| {
        leg.class = Class::Emergency;
        leg.dispatcher = true;
    });
    fixture.assert_no_allocation(|| {
        for _ in 0..20 {
            alice.ask(Request, Granted);
            bob.ask(Request, QueuePositionInfo);
            carol.ask(Request, QueuePositionInfo);
            dave.ask(Request, Deny);
            dave.ask(QueuePositionRequest, QueuePositionInfo);
            chief.send(Request, &[]);
            alice.expect(Revoke);
            alice.send(Release, &[]);
            chief.expect(Granted);
            chief.send(Release, &[]);
            bob.expect(Granted);
            chief.send(QueuedFloorRequests, &[Field::Purpose(Purpose::CANCEL_REQUEST)]);
            carol.expect(QueuedFloorRequests);
            chief.send(RevokeRequest, &[Field::RevokeUserId(&bob.user)]);
            bob.expect(Revoke);
            dave.send(UnicastMediaFlowControl, &[Field::MediaFlow(false)]);
            bob.ask(Release, Idle);
        }
    });
}

fn timers_running_out(fixture: &mut Fixture<'_>) {
    fixture.call(|call| {
        let timers = &mut call.timers;
        timers.stop_talking = SOON;
        timers.stop_talking_warning = Some(SOON / 2);
        timers.inactivity_warning = Some(SOON);
        timers.grace = 3 * SOON;
        timers.repeat_revoke = SOON;
        timers.repeat_idle = SOON;
        timers.idle_count = 3;
        timers.inactivity = Some(5 * SOON);
        timers.repeat_granted = SOON;
        timers.end_of_media = Duration::from_secs(1);
    });
    let [alice, bob] = [(); 2].map(|()| fixture.member(|_| {}));
    fixture.assert_no_allocation(|| {
        alice.ask(Request, Granted);
        bob.ask(Request, QueuePositionInfo);
        alice.speak();
        fixture.expect(EventKind::Revoked(RevokeCause::BURST_TOO_LONG));
        fixture.expect(EventKind::Released(EndReason::Revoked));
        fixture.expect(EventKind::Released(EndReason::Silence));
        fixture.expect(EventKind::Inactive);
    });

    let second = Some(Duration::from_secs(1));
    fixture.call(|call| {
        call.timers.queued = Some(SOON);
        call.timers.max_duration = second;
        call.idle_expiry = second;
    });
    let alice = fixture.member(|_| {});
    let bob = fixture.leg(|leg| leg.expiry = second, false);
    fixture.assert_no_allocation(|| {
        alice.ask(Request, Granted);
        bob.send(Request, &[]);
        fixture.expect(EventKind::Dequeued(DequeueReason::TimedOut));
        fixture.expect(EventKind::LegExpired);
        fixture.expect(EventKind::CallExpired);
    });
}

fn protected_messages(fixture: &mut Fixture<'_>) {
    use floorplane_engine::{Key, MasterKey, Protection, SRTCP_INDICES, SrtcpKeyState, Ssrc};
    use floorplane_wire::mcpt::Message;

    let master = MasterKey { key: [1; 16], salt: [2; 12], mki: [3; 4] };
    let key_state = std::sync::Arc::new(SrtcpKeyState::new(0));
    key_state.raise_send_limit(SRTCP_INDICES);
    let protection = Protection { key: Key::new(&master, key_state), previous: None, ssrc: Ssrc(1), upstream: false };
    fixture.call(|_| {});
    let alice = fixture.protected_leg(protection);
    let bob = fixture.member(|_| {});
    let [request, release] = [(Request, 0), (Release, 1)].map(|(message_type, index)| {
        let mut bytes = Message::new(message_type, Ssrc(7)).as_bytes().to_vec();
        let trailer = master.session_key().protect(&mut bytes, index);
        [&bytes[..], &trailer].concat()
    });
    fixture.assert_no_allocation(|| {
        for bytes in [&request[1..], &request, &request] {
            alice.floor.send(bytes).unwrap();
        }
        bob.expect(Taken);
        alice.floor.send(&release).unwrap();
        bob.expect(Idle);
    });
    assert_eq!([DropReason::NotAuthentic, DropReason::Replayed].map(|reason| fixture.drops(reason)), [1, 1]);
}

fn a_phone_with_srtp(fixture: &mut Fixture<'_>) {
    use floorplane_wire::srtp::{MasterKey, SessionKeys, Suite};

    for suite in Suite::ALL {
        let [theirs, ours] =
            [1, 2].map(|byte| MasterKey::new(suite, &vec![byte; suite.key_and_salt_bytes()], &[]).unwrap());
        let phone_keys = SessionKeys::new(&theirs);
        fixture.call(|call| call.mode = FloorMode::None);
        let phone = fixture.leg(|leg| leg.srtp = Some(floorplane_engine::SrtpKeys { theirs, ours }.into()), false);
        let bob = fixture.member(|_| {});
        fixture.assert_no_allocation(|| {
            // These are more SSRCs than the leg has replay windows for.
            for ssrc in 0..40 {
                let mut packet = RTP.to_vec();
                packet[11] = ssrc;
                phone.media.send(&packet).unwrap();
                phone_keys.protect_rtp(&mut packet, 0, 0).unwrap();
                phone.media.send(&packet).unwrap();
                bob.media.recv(&mut [0; 200]).unwrap();
            }
            bob.speak();
            phone.media.recv(&mut [0; 200]).unwrap();
        });
    }
}

fn bad_and_foreign_packets(fixture: &mut Fixture<'_>) {
    fixture.call(|_| {});
    let [alice, bob] = [(); 2].map(|()| fixture.member(|_| {}));
    let stranger = Member::new(MEMBER_IP, fixture.block);
    let unknown = [0x8c, 204, 0, 2, 0, 0, 0, 1, b'M', b'C', b'P', b'T'];
    let cases = [
        (DropReason::Malformed, &alice.media, &[0x80, 97, 0][..]),
        (DropReason::Malformed, &alice.floor, &unknown[..9]),
        (DropReason::Oversized, &alice.media, &[0x80; 9000]),
        (DropReason::UnknownMessage, &alice.floor, &unknown),
        (DropReason::Unexpected, &bob.floor, &RTP),
        (DropReason::RtcpReport, &bob.media, &[0x80, 201, 0, 1, 0, 0, 0, 7]),
        (DropReason::NoFloor, &bob.media, &RTP),
        (DropReason::UnknownSource, &stranger.media, &RTP),
    ];
    fixture.assert_no_allocation(|| {
        for (reason, socket, packet) in cases {
            let before = fixture.drops(reason);
            socket.send(packet).unwrap();
            wait_until(reason.name(), || fixture.drops(reason) > before);
        }
    });
}

fn nat_learning(fixture: &mut Fixture<'_>) {
    fixture.call(|_| {});
    let alice = fixture.member(|_| {});
    let nat_ip = IpAddr::from([127, 0, 0, 2]);
    let signalled = fixture.leg(|leg| leg.transport.nat_ip = Some(nat_ip), false);
    let real = Member::new(nat_ip, fixture.block);
    fixture.assert_no_allocation(|| {
        for (channel, socket, given) in
            [(Channel::Media, &real.media, &signalled.media), (Channel::Floor, &real.floor, &signalled.floor)]
        {
            socket.send(&[]).unwrap();
            let address = socket.local_addr().unwrap();
            let given = given.local_addr().ok();
            fixture.expect(EventKind::Learned { channel, address, given });
        }
        real.ask(Request, Granted);
        real.talk_to(&alice);
    });
}

fn a_sender_without_the_floor(fixture: &mut Fixture<'_>) {
    fixture.call(|call| call.timers.repeat_revoke = SOON);
    let [alice, non_talkers @ ..] = [(); 10].map(|()| fixture.member(|_| {}));
    fixture.assert_no_allocation(|| {
        alice.ask(Request, Granted);
        wait_for("the report", || {
            non_talkers.iter().for_each(Member::speak);
            fixture.link.poll_event().filter(|event| event.kind == EventKind::Misbehaving)
        });
        non_talkers[0].expect(Revoke);
        non_talkers[0].ask(Release, Taken);
    });
}

fn dual_floor(fixture: &mut Fixture<'_>) {
    fixture.call(|call| call.mode = FloorMode::Dual);
    let [alice, new, old] =
        [Hears::Both, Hears::Overriding, Hears::Overridden].map(|hears| fixture.member(|leg| leg.hears = hears));
    let chief = fixture.member(|leg| leg.class = Class::Emergency);
    fixture.assert_no_allocation(|| {
        for [first, second] in [[&alice, &chief], [&chief, &alice]] {
            alice.ask(Request, Granted);
            chief.ask(Request, Granted);
            alice.talk_to(&old);
            chief.talk_to(&new);
            first.ask(Release, Taken);
            second.send(Release, &[]);
            fixture.expect(EventKind::Idle);
        }
    });
}

fn multi_talker_with_a_legacy_leg(fixture: &mut Fixture<'_>) {
    fixture.call(|call| call.mode = FloorMode::MultiTalker);
    let [alice, bob] = [(); 2].map(|()| fixture.member(|leg| leg.alias = Some("sip:alias@example.org".into())));
    let old = fixture.member(|leg| leg.legacy = true);
    let anonymous = fixture.member(|leg| {
        leg.privacy = true;
        leg.floor_ssrc = Some(Ssrc(42));
    });
    fixture.assert_no_allocation(|| {
        alice.ask(Request, Granted);
        anonymous.ask(Request, Granted);
        old.ask(Request, QueuePositionInfo);
        alice.talk_to(&bob);
        anonymous.talk_to(&bob);
        alice.ask(Release, ReleaseMultiTalker);
        old.expect(Granted);
        old.ask(Release, Taken);
        anonymous.ask(Release, Idle);
    });
}

fn cut_in(fixture: &mut Fixture<'_>) {
    fixture.call(|call| call.mode = FloorMode::CutIn);
    let [alice, bob] = [(); 2].map(|()| fixture.member(|_| {}));
    fixture.assert_no_allocation(|| {
        alice.ask(Request, Granted);
        bob.ask(Request, Granted);
        alice.expect(Revoke);
        bob.talk_to(&alice);
    });
}

fn no_floor_control_and_relay(fixture: &mut Fixture<'_>) {
    for (kind, mode) in [(CallKind::Private, FloorMode::None), (CallKind::Relay, FloorMode::Single)] {
        fixture.call(|call| {
            call.kind = kind;
            call.mode = mode;
        });
        let [alice, bob] = [(); 2].map(|()| fixture.member(|_| {}));
        fixture.assert_no_allocation(|| {
            alice.talk_to(&bob);
            bob.talk_to(&alice);
            if kind == CallKind::Relay {
                alice.send(Request, &[]);
                bob.expect(Request);
            }
        });
    }
}

fn mixed_and_recorded_speech(fixture: &mut Fixture<'_>) {
    fixture.call(|call| {
        call.mode = FloorMode::MultiTalker;
        call.mix = true;
        call.record = Some("group".into());
    });
    // The members use G.711 under the test packet's payload type, so each packet holds four samples.
    let format =
        floorplane_engine::Format { payload_type: Some(RTP[1]), codec: Some(Codec::Pcmu), ..Default::default() };
    let [alice, bob, carol] =
        [Side::Home, Side::Away, Side::Away].map(|side| fixture.member_on(side, |leg| leg.format = format));
    fixture.assert_no_allocation(|| {
        for talker in [&alice, &bob] {
            talker.ask(Request, Granted);
            talker.speak();
            assert_eq!(carol.media.recv(&mut [0; 2048]).ok(), Some(12 + 160));
        }
        assert_eq!(alice.media.recv(&mut [0; 2048]).ok(), Some(12 + 160));
        bob.ask(Release, ReleaseMultiTalker);
        alice.ask(Release, Idle);
    });
}

fn phones_that_talk_by_key_and_by_voice(fixture: &mut Fixture<'_>) {
    use floorplane_engine::{Format, Ptt};

    fixture.call(|call| call.mode = FloorMode::CutIn);
    let format = Format { payload_type: Some(0), codec: Some(Codec::Pcmu), ..Default::default() };
    let radio = fixture.member(|_| {});
    let [by_key, by_voice] = [Ptt::Dtmf, Ptt::Voice].map(|ptt| {
        fixture.member(|leg| {
            leg.ptt = ptt;
            leg.format = format;
        })
    });
    // A sound that swells from frame to frame counts as speech.
    let frame = |number: u8| {
        let header = [&[0x80, 0, 0, number][..], &(160 * u32::from(number)).to_be_bytes(), &[0, 0, 0, 7]].concat();
        [header, [0x7f - 4 * number, 0xff - 4 * number].map(|code| [code; 4]).concat().repeat(20)].concat()
    };
    fixture.assert_no_allocation(|| {
        by_key.media.send(&[0x80, 101, 0, 1, 0, 0, 0, 0, 0, 0, 0, 7, 10, 0, 0, 0]).unwrap();
        radio.expect(Taken);
        assert_eq!(by_key.media.recv(&mut [0; 2048]).ok(), Some(12 + 160));
        (0..30).for_each(|number| _ = by_voice.media.send(&frame(number)).unwrap());
        radio.expect(Taken);
        assert_eq!(radio.media.recv(&mut [0; 2048]).ok(), Some(12 + 160));
    });
}

fn speech_mixed_for_a_phone(fixture: &mut Fixture<'_>) {
    fixture.call(|call| call.mode = FloorMode::MultiTalker);
    let format =
        floorplane_engine::Format { payload_type: Some(RTP[1]), codec: Some(Codec::Pcmu), ..Default::default() };
    let [alice, bob] = [Side::Home, Side::Away].map(|side| fixture.member_on(side, |leg| leg.format = format));
    let phone = fixture.member_on(Side::Away, |leg| {
        leg.format = format;
        leg.one_stream = floorplane_engine::OneStream::InGroups;
    });
    fixture.assert_no_allocation(|| {
        alice.ask(Request, Granted);
        alice.talk_to(&bob);
        assert_eq!(phone.media.recv(&mut [0; 2048]).ok(), Some(12 + 160));
        alice.ask(Release, Idle);
    });
}

fn buffered_speech(fixture: &mut Fixture<'_>) {
    fixture.call(|call| call.buffer = 20 * SOON);
    let caller = fixture.leg(|_| {}, true);
    let before = fixture.drops(DropReason::BufferFull);
    fixture.assert_no_allocation(|| {
        caller.expect(Granted);
        (0..30).for_each(|_| caller.speak());
        wait_until("a full buffer", || fixture.drops(DropReason::BufferFull) > before);
    });
}

fn users_behind_a_server_in_a_linked_call(fixture: &mut Fixture<'_>) {
    for side in [Side::Home, Side::Away] {
        fixture.call(|call| call.timers.upstream = fixture::NEVER);
        let [alice, partner] = [false, true].map(|downstream| fixture.member(|leg| leg.downstream = downstream));
        fixture.link(side);
        let send = |message_type, user| {
            let track = [1, 0, 0, 0, 0, user];
            partner.send(message_type, &[Field::TrackInfo(TrackInfo::parse(&track, false).unwrap())]);
        };
        fixture.assert_no_allocation(|| {
            alice.ask(Request, Granted);
            alice.talk_to(&partner);
            for user in 0..10 {
                send(Request, user);
                partner.expect(QueuePositionInfo);
            }
            alice.send(Release, &[]);
            for user in 0..10 {
                partner.expect(Granted);
                partner.talk_to(&alice);
                send(Release, user);
            }
            partner.expect(Idle);
        });
    }
}

fn a_silent_upstream(fixture: &mut Fixture<'_>) {
    fixture.call(|call| call.timers.upstream = 3 * SOON);
    let [alice, bob, server] = [false, false, true].map(|upstream| fixture.member(|leg| leg.upstream = upstream));
    fixture.assert_no_allocation(|| {
        alice.ask(Request, Granted);
        bob.ask(Request, QueuePositionInfo);
        server.send(Taken, &[Field::SequenceNumber(1)]);
        fixture.expect(EventKind::Recovered);
        fixture.expect(EventKind::Silent);
        alice.talk_to(&bob);
    });
}
