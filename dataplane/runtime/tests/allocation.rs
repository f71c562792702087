//! Workers allocate nothing while packets flow.
//!
//! Each story sets its call up by commands, which may allocate, and is then played by packets and timers alone.
//! There is no warm-up: the very first packet counts.

mod stage;
mod two_workers;

use std::alloc::{GlobalAlloc, Layout, System};
use std::fs;
use std::net::IpAddr;
use std::sync::atomic::{AtomicI32, AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use floorplane_engine::{
    CallKind, Channel, Class, Codec, DequeueReason, DropReason, EndReason, EventKind, FloorMode, Hears, RevokeCause,
    Ssrc,
};
use floorplane_runtime::{Config, Egress, Io, Runtime};
use floorplane_test_kit::host::isolated;
use floorplane_test_kit::veth::Veth;
use floorplane_test_kit::wait::{wait_for, wait_until};
use floorplane_wire::mcpt::{Field, MessageType::*, Purpose, TrackInfo};
use stage::{MEMBER_IP, Member, RTP, Side, Stage};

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

fn play_every_story(io: Io, egress: Egress) {
    // Workers are found by name, so only one runtime may run at a time.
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
        ports: 22_000..=22_007,
        further_ports: None,
        cpus: floorplane_runtime::host::share_cpus(&floorplane_runtime::host::allowed_cpus(), WORKERS.len()),
        io: Some(io),
        egress,
        dscp_media: 46,
        dscp_floor: 40,
        max_talker_pps: 1_000_000.try_into().unwrap(),
    };
    let start = || Runtime::start(&config).unwrap();
    let runtime =
        if egress == Egress::Xdp { Veth::with_loopback_addresses(&[address]).near.enter(start) } else { start() };
    for (number, worker) in WORKERS.iter().enumerate() {
        worker.store(thread_named(&format!("worker-{number}")).expect("a worker has its name"), SeqCst);
    }

    let stories: [fn(&mut Stage<'_>); 17] = [
        mixed_and_recorded_speech,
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
        buffered_speech,
        users_behind_a_server_in_a_linked_call,
        a_silent_upstream,
    ];
    let workers: Vec<_> = runtime.links().map(|link| &**link).zip(runtime.blocks().iter().copied()).collect();
    for (number, story) in two_workers::STORIES.into_iter().chain(stories).enumerate() {
        let mut stage = Stage::new(workers[number % 2], workers[(number + 1) % 2]);
        story(&mut stage);
        stage.clear();
    }
    if egress == Egress::Xdp {
        let stage = Stage::new(workers[0], workers[1]);
        for xdp in [Side::Home, Side::Away].map(|side| stage.report(side).xdp.unwrap()) {
            assert!(xdp.sent > 0 && xdp.fallbacks().all(|(_, count)| count == 0), "{xdp:?}");
        }
    }
}

fn thread_named(name: &str) -> Option<i32> {
    let mut threads = fs::read_dir("/proc/self/task").unwrap().map(|entry| entry.unwrap());
    let found =
        threads.find(|thread| fs::read_to_string(thread.path().join("comm")).is_ok_and(|comm| comm.trim() == name));
    found?.file_name().to_str()?.parse().ok()
}

fn media_to_a_large_group(stage: &mut Stage<'_>) {
    stage.call(|_| {});
    let [talker, listeners @ ..] = [(); 150].map(|()| stage.member(|_| {}));
    stage.assert_no_allocation(|| {
        talker.ask(Request, Granted);
        for _ in 0..10 {
            (0..10).for_each(|_| talker.speak());
            (0..10).for_each(|_| listeners[0].hear());
        }
        talker.ask(Release, Idle);
    });
}

/// Enough packets for every receive buffer to be used again.
fn a_long_burst(stage: &mut Stage<'_>) {
    stage.call(|_| {});
    let [alice, bob] = [(); 2].map(|()| stage.member(|_| {}));
    stage.assert_no_allocation(|| {
        alice.ask(Request, Granted);
        for _ in 0..200 {
            (0..50).for_each(|_| alice.speak());
            (0..50).for_each(|_| bob.hear());
        }
    });
}

/// Announcements replace each other, and answers go out of turn.
fn a_flood_of_requests(stage: &mut Stage<'_>) {
    stage.call(|_| {});
    let members = [(); 150].map(|()| stage.member(|_| {}));
    let chief = stage.member(|leg| leg.class = Class::Emergency);
    stage.assert_no_allocation(|| {
        for member in &members {
            member.send(Request, &[]);
            member.send(Release, &[]);
        }
        chief.ask(Request, Granted);
    });
}

fn queueing_and_pre_emption(stage: &mut Stage<'_>) {
    stage.call(|call| (call.queue_depth, call.ask_acks) = (2, true));
    let [alice, bob, carol, dave] =
        [(); 4].map(|()| stage.member(|leg| leg.alias = Some("sip:alias@example.org".into())));
    let chief = stage.member(|leg| (leg.class, leg.dispatcher) = (Class::Emergency, true));
    stage.assert_no_allocation(|| {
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

fn timers_running_out(stage: &mut Stage<'_>) {
    stage.call(|call| {
        let timers = &mut call.timers;
        (timers.stop_talking, timers.grace, timers.repeat_revoke) = (SOON, 3 * SOON, SOON);
        (timers.repeat_idle, timers.idle_count, timers.inactivity) = (SOON, 3, Some(5 * SOON));
        (timers.repeat_granted, timers.end_of_media) = (SOON, Duration::from_secs(1));
    });
    let [alice, bob] = [(); 2].map(|()| stage.member(|_| {}));
    stage.assert_no_allocation(|| {
        alice.ask(Request, Granted);
        bob.ask(Request, QueuePositionInfo);
        alice.speak();
        stage.expect(EventKind::Revoked(RevokeCause::BURST_TOO_LONG));
        stage.expect(EventKind::Released(EndReason::Revoked));
        stage.expect(EventKind::Released(EndReason::Silence));
        stage.expect(EventKind::Inactive);
    });

    let second = Some(Duration::from_secs(1));
    stage.call(|call| (call.timers.queued, call.timers.max_duration, call.idle_expiry) = (Some(SOON), second, second));
    let alice = stage.member(|_| {});
    let bob = stage.leg(|leg| leg.expiry = second, false);
    stage.assert_no_allocation(|| {
        alice.ask(Request, Granted);
        bob.send(Request, &[]);
        stage.expect(EventKind::Dequeued(DequeueReason::TimedOut));
        stage.expect(EventKind::LegExpired);
        stage.expect(EventKind::CallExpired);
    });
}

fn protected_messages(stage: &mut Stage<'_>) {
    use floorplane_engine::{Key, MasterKey, Protection, SRTCP_INDICES, SrtcpKeyState, Ssrc};
    use floorplane_wire::mcpt::Message;

    let (master, key_state) =
        (MasterKey { key: [1; 16], salt: [2; 12], mki: [3; 4] }, std::sync::Arc::new(SrtcpKeyState::new(0)));
    key_state.raise_send_limit(SRTCP_INDICES);
    let protection = Protection { key: Key::new(&master, key_state), previous: None, ssrc: Ssrc(1), upstream: false };
    stage.call(|_| {});
    let (alice, bob) = (stage.protected_leg(protection), stage.member(|_| {}));
    let [request, release] = [(Request, 0), (Release, 1)].map(|(message_type, index)| {
        let mut bytes = Message::new(message_type, Ssrc(7)).as_bytes().to_vec();
        let trailer = master.session_key().protect(&mut bytes, index);
        [&bytes[..], &trailer].concat()
    });
    stage.assert_no_allocation(|| {
        for bytes in [&request[1..], &request, &request] {
            alice.floor.send(bytes).unwrap();
        }
        bob.expect(Taken);
        alice.floor.send(&release).unwrap();
        bob.expect(Idle);
    });
    assert_eq!([DropReason::NotAuthentic, DropReason::Replayed].map(|reason| stage.drops(reason)), [1, 1]);
}

fn bad_and_foreign_packets(stage: &mut Stage<'_>) {
    stage.call(|_| {});
    let [alice, bob] = [(); 2].map(|()| stage.member(|_| {}));
    let stranger = Member::new(MEMBER_IP, stage.block);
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
    stage.assert_no_allocation(|| {
        for (reason, socket, packet) in cases {
            let before = stage.drops(reason);
            socket.send(packet).unwrap();
            wait_until(reason.name(), || stage.drops(reason) > before);
        }
    });
}

fn nat_learning(stage: &mut Stage<'_>) {
    stage.call(|_| {});
    let alice = stage.member(|_| {});
    let nat_ip = IpAddr::from([127, 0, 0, 2]);
    let signalled = stage.leg(|leg| leg.transport.nat_ip = Some(nat_ip), false);
    let real = Member::new(nat_ip, stage.block);
    stage.assert_no_allocation(|| {
        for (channel, socket, given) in
            [(Channel::Media, &real.media, &signalled.media), (Channel::Floor, &real.floor, &signalled.floor)]
        {
            socket.send(&[]).unwrap();
            let (address, given) = (socket.local_addr().unwrap(), given.local_addr().ok());
            stage.expect(EventKind::Learned { channel, address, given });
        }
        real.ask(Request, Granted);
        real.talk_to(&alice);
    });
}

fn a_sender_without_the_floor(stage: &mut Stage<'_>) {
    stage.call(|call| call.timers.repeat_revoke = SOON);
    let [alice, rogues @ ..] = [(); 10].map(|()| stage.member(|_| {}));
    stage.assert_no_allocation(|| {
        alice.ask(Request, Granted);
        wait_for("the report", || {
            rogues.iter().for_each(Member::speak);
            stage.link.poll_event().filter(|event| event.kind == EventKind::Misbehaving)
        });
        rogues[0].expect(Revoke);
        rogues[0].ask(Release, Taken);
    });
}

fn dual_floor(stage: &mut Stage<'_>) {
    stage.call(|call| call.mode = FloorMode::Dual);
    let [alice, new, old] =
        [Hears::Both, Hears::Overriding, Hears::Overridden].map(|hears| stage.member(|leg| leg.hears = hears));
    let chief = stage.member(|leg| leg.class = Class::Emergency);
    stage.assert_no_allocation(|| {
        for [first, second] in [[&alice, &chief], [&chief, &alice]] {
            alice.ask(Request, Granted);
            chief.ask(Request, Granted);
            alice.talk_to(&old);
            chief.talk_to(&new);
            first.ask(Release, Taken);
            second.send(Release, &[]);
            stage.expect(EventKind::Idle);
        }
    });
}

fn multi_talker_with_a_legacy_leg(stage: &mut Stage<'_>) {
    stage.call(|call| call.mode = FloorMode::MultiTalker);
    let [alice, bob] = [(); 2].map(|()| stage.member(|leg| leg.alias = Some("sip:alias@example.org".into())));
    let old = stage.member(|leg| leg.legacy = true);
    let shy = stage.member(|leg| (leg.privacy, leg.floor_ssrc) = (true, Some(Ssrc(42))));
    stage.assert_no_allocation(|| {
        alice.ask(Request, Granted);
        shy.ask(Request, Granted);
        old.ask(Request, QueuePositionInfo);
        alice.talk_to(&bob);
        shy.talk_to(&bob);
        alice.ask(Release, ReleaseMultiTalker);
        old.expect(Granted);
        old.ask(Release, Taken);
        shy.ask(Release, Idle);
    });
}

fn cut_in(stage: &mut Stage<'_>) {
    stage.call(|call| call.mode = FloorMode::CutIn);
    let [alice, bob] = [(); 2].map(|()| stage.member(|_| {}));
    stage.assert_no_allocation(|| {
        alice.ask(Request, Granted);
        bob.ask(Request, Granted);
        alice.expect(Revoke);
        bob.talk_to(&alice);
    });
}

fn no_floor_control_and_relay(stage: &mut Stage<'_>) {
    for (kind, mode) in [(CallKind::Private, FloorMode::None), (CallKind::Relay, FloorMode::Single)] {
        stage.call(|call| (call.kind, call.mode) = (kind, mode));
        let [alice, bob] = [(); 2].map(|()| stage.member(|_| {}));
        stage.assert_no_allocation(|| {
            alice.talk_to(&bob);
            bob.talk_to(&alice);
            if kind == CallKind::Relay {
                alice.send(Request, &[]);
                bob.expect(Request);
            }
        });
    }
}

fn mixed_and_recorded_speech(stage: &mut Stage<'_>) {
    stage.call(|call| (call.mode, call.mix, call.record) = (FloorMode::MultiTalker, true, Some("group".into())));
    // Four octets of G.711, in a payload type of its own.
    let format = floorplane_engine::Format { payload_type: Some(RTP[1]), codec: Some(Codec::Pcmu), sends_as: None };
    let [alice, bob, carol] =
        [Side::Home, Side::Away, Side::Away].map(|side| stage.member_on(side, |leg| leg.format = format));
    stage.assert_no_allocation(|| {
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

fn buffered_speech(stage: &mut Stage<'_>) {
    stage.call(|call| call.buffer = 20 * SOON);
    let caller = stage.leg(|_| {}, true);
    let before = stage.drops(DropReason::BufferFull);
    stage.assert_no_allocation(|| {
        caller.expect(Granted);
        (0..30).for_each(|_| caller.speak());
        wait_until("a full buffer", || stage.drops(DropReason::BufferFull) > before);
    });
}

fn users_behind_a_server_in_a_linked_call(stage: &mut Stage<'_>) {
    for side in [Side::Home, Side::Away] {
        stage.call(|call| call.timers.upstream = stage::NEVER);
        let [alice, partner] = [false, true].map(|downstream| stage.member(|leg| leg.downstream = downstream));
        stage.link(side);
        let send = |message_type, user| {
            let track = [1, 0, 0, 0, 0, user];
            partner.send(message_type, &[Field::TrackInfo(TrackInfo::parse(&track, false).unwrap())]);
        };
        stage.assert_no_allocation(|| {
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

fn a_silent_upstream(stage: &mut Stage<'_>) {
    stage.call(|call| call.timers.upstream = 3 * SOON);
    let [alice, bob, server] = [false, false, true].map(|upstream| stage.member(|leg| leg.upstream = upstream));
    stage.assert_no_allocation(|| {
        alice.ask(Request, Granted);
        bob.ask(Request, QueuePositionInfo);
        server.send(Taken, &[Field::SequenceNumber(1)]);
        stage.expect(EventKind::Recovered);
        stage.expect(EventKind::Silent);
        alice.talk_to(&bob);
    });
}
