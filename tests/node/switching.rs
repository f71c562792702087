//! Listeners move between unicast and a bearer during a talk burst.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU16, Ordering::SeqCst};

use crate::support::bearer::Bmsc;
use crate::support::*;

on_each_setup!(
    a_reporting_member_gets_everything_once,
    fifty_moves_in_one_burst_lose_nothing,
    unmapping_and_deleting_the_bearer_in_mid_burst_lose_nothing,
);

/// A call that is mapped to a bearer. Its home and its talker are on the first worker.
struct Fixture<'a> {
    call: Call<'a>,
    bmsc: Bmsc,
    talker: Client,
    listener: Client,
    /// A member that stays on unicast. It is served just after the listener, so its packets show how far the node has
    /// got.
    reference: Client,
}

/// How far the burst has got, in RTP sequence numbers.
#[derive(Default)]
struct Progress {
    /// The talker has sent no packet after this one.
    spoken: AtomicU16,
    /// The node has forwarded all packets up to this one.
    heard: AtomicU16,
}

impl Progress {
    /// Waits until some packets that are sent after this moment have been forwarded, and returns their numbers.
    fn let_some_pass(&self) -> RangeInclusive<u16> {
        let first = self.spoken.load(SeqCst) + 1;
        first..=wait_for("more speech", || Some(self.heard.load(SeqCst)).filter(|&heard| heard > first))
    }
}

/// The sequence numbers that arrived by unicast and on the bearer, and all that were sent.
struct Paths {
    unicast: Vec<u16>,
    bearer: Vec<u16>,
    all: RangeInclusive<u16>,
}

impl<'a> Fixture<'a> {
    fn new(node: &'a Node, listener_worker: usize) -> Self {
        let (call, talker) = node.call_on(0, "fire", json!({}), "talker");
        let [listener, reference] =
            ["listener", "reference"].map(|name| call.join_on(listener_worker, name, json!({})));
        let bmsc = node.bearer("cell", 1, 1);
        call.map(&bmsc, json!({}));
        bmsc.expect_map("fire", 0);
        Self { call, bmsc, talker, listener, reference }
    }

    /// Has the talker talk while `controller` runs. The talker stays only a few packets ahead of what has arrived.
    fn talk_during<T: Send>(&self, controller: impl FnOnce(&Progress) -> T + Send) -> (T, Paths) {
        let progress = Progress::default();
        let mut unicast = Vec::new();
        let mut bearer = Vec::new();
        let number = |packet: &Vec<u8>| u16::from_be_bytes([packet[2], packet[3]]);
        let outcome = std::thread::scope(|scope| {
            let controller = scope.spawn(|| controller(&progress));
            while !controller.is_finished() {
                assert!(progress.spoken.fetch_add(4, SeqCst) < 65_000, "the sequence numbers are used up");
                for packet in [(); 4].map(|()| self.talker.speak()) {
                    self.reference.hear(&packet);
                    progress.heard.store(number(&packet), SeqCst);
                }
                unicast.extend(arrival::drain(&self.listener.media.socket).iter().map(number));
                bearer.extend(self.bmsc.drain(self.bmsc.plan.subchannels[0][0]).iter().map(number));
                // The pause leaves some CPU time for the controller's thread.
                std::thread::sleep(std::time::Duration::from_micros(200));
            }
            controller.join().unwrap()
        });
        self.talker.free_floor(&[&self.reference]);
        unicast.extend(arrival::drain(&self.listener.media.socket).iter().map(number));
        bearer.extend(self.bmsc.drain(self.bmsc.plan.subchannels[0][0]).iter().map(number));
        for path in [&unicast, &bearer] {
            assert!(path.is_sorted_by(|a, b| a < b), "out of order, or twice on one path: {path:?}");
        }
        (outcome, Paths { unicast, bearer, all: 1..=progress.spoken.into_inner() })
    }
}

impl Paths {
    #[track_caller]
    fn assert_none_missing(&self) {
        let came = |number: &u16| [&self.unicast, &self.bearer].iter().any(|path| path.binary_search(number).is_ok());
        let missing: Vec<_> = self.all.clone().filter(|number| !came(number)).collect();
        assert_eq!(missing, [0; 0], "missing from {:?}", self.all);
    }
}

#[track_caller]
fn assert_not_on(path: &[u16], numbers: &RangeInclusive<u16>) {
    assert_eq!(path.iter().find(|number| numbers.contains(number)), None, "within {numbers:?}");
}

fn a_reporting_member_gets_everything_once(setup: Setup) {
    for worker in [0, 1] {
        let node = setup.start_two_workers();
        let Fixture { call, bmsc, talker, listener, reference } = &Fixture::new(&node, worker);
        // Until a member reports that it listens to the bearer, it stays on unicast.
        talker.broadcast(&[listener, reference], &[(bmsc, 0)]);

        call.report_listening(listener, bmsc);
        talker.broadcast(&[reference], &[(bmsc, 0)]);

        call.assert_nothing_more(&[talker, listener, reference]);
        assert_eq!(node.metric("copies_saved_total", ""), 5);
        assert_eq!(node.metric("bearer_packets_sent_total", "channel=\"media\""), 6);
        // Messages for the listener alone stay on unicast, and its own speech goes on the bearer like anyone else's.
        listener.take_floor(&[talker, reference]);
        bmsc.expect_taken_by(0, listener);
        let packet = listener.speak();
        bmsc.hear(0, &packet);
        reference.hear(&packet);
        talker.hear(&packet);
        listener.release();
        for client in [talker, reference] {
            client.expect(IDLE);
        }
        bmsc.expect(0, IDLE);
        bmsc.assert_nothing_more();
        call.assert_nothing_more(&[talker, listener, reference]);
    }
}

fn fifty_moves_in_one_burst_lose_nothing(setup: Setup) {
    for worker in [0, 1] {
        let node = setup.start_two_workers();
        let fixture = Fixture::new(&node, worker);
        let api = &node.api;
        let leg = fixture.call.leg_path("listener");
        fixture.talker.take_floor(&[&fixture.listener, &fixture.reference]);

        let (stays, mut paths) = fixture.talk_during(|progress| {
            [(); 50].map(|()| {
                progress.let_some_pass();
                // A client tunes in to the bearer before it reports that. It stays tuned in until its report of leaving
                // has been answered.
                let tuned_in = progress.heard.load(SeqCst) + 1;
                api.patch(&leg, json!({"bearer": "cell"})).expect(200);
                let reported = progress.let_some_pass();
                api.patch(&leg, json!({"bearer": null})).expect(200);
                (tuned_in..=progress.spoken.load(SeqCst), reported)
            })
        });

        assert_eq!(paths.bearer, paths.all.clone().collect::<Vec<_>>());
        paths.bearer.retain(|number| stays.iter().any(|(tuned, _)| tuned.contains(number)));
        paths.assert_none_missing();
        for (_, reported) in &stays {
            assert_not_on(&paths.unicast, reported);
            // Each time the listener falls back to unicast, it is told who has the floor.
            fixture.listener.expect_taken_by(&fixture.talker);
        }
        fixture.listener.expect(IDLE);
        assert_eq!(node.metric("drops_total", ""), 0);
    }
}

fn unmapping_and_deleting_the_bearer_in_mid_burst_lose_nothing(setup: Setup) {
    for worker in [0, 1] {
        let node = setup.start_two_workers();
        let fixture = Fixture::new(&node, worker);
        let api = &node.api;
        let mapping = fixture.call.mapping_path(&fixture.bmsc);
        fixture.call.report_listening(&fixture.listener, &fixture.bmsc);
        fixture.talker.take_floor(&[&fixture.reference]);

        let (rounds, paths) = fixture.talk_during(|progress| {
            let rounds = (0..10).map(|round| {
                let mapped = progress.let_some_pass();
                api.delete(if round < 9 { &mapping } else { "/v1/bearers/cell" }).expect(204);
                let unmapped = progress.let_some_pass();
                api.put(&mapping, json!({})).expect(if round < 9 { 201 } else { 404 });
                (mapped, unmapped)
            });
            rounds.collect::<Vec<_>>()
        });

        paths.assert_none_missing();
        for (mapped, unmapped) in &rounds {
            assert_not_on(&paths.unicast, mapped);
            assert_not_on(&paths.bearer, unmapped);
        }
        // The listener may have been sent Floor Taken again when it fell back to unicast.
        let last = std::iter::repeat_with(|| fixture.listener.next_message().kind()).find(|&kind| kind != TAKEN);
        assert_eq!(last, Some(IDLE));
        assert_eq!(fixture.call.leg(&fixture.listener)["bearer"], Value::Null);
    }
}
