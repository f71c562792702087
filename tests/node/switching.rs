//! Listeners move between unicast and a bearer while someone talks.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU16, Ordering::SeqCst};

use crate::support::bearer::Bmsc;
use crate::support::*;

on_each_setup!(
    a_reporting_member_gets_everything_once,
    fifty_moves_in_one_burst_lose_nothing,
    unmapping_and_deleting_the_bearer_in_mid_burst_lose_nothing,
);

/// A call on a bearer, with its home and its talker on the first worker.
struct Scene<'a> {
    call: Call<'a>,
    bmsc: Bmsc,
    talker: Client,
    listener: Client,
    /// Always on unicast. It is served just after the listener, so it shows how far the node has come.
    witness: Client,
}

/// Sequence numbers.
#[derive(Default)]
struct Progress {
    /// No later packet has been sent.
    spoken: AtomicU16,
    /// The node is done with all up to this one.
    heard: AtomicU16,
}

impl Progress {
    /// Waits for packets that were sent after now, and returns their numbers.
    fn let_some_pass(&self) -> RangeInclusive<u16> {
        let first = self.spoken.load(SeqCst) + 1;
        first..=wait_for("more speech", || Some(self.heard.load(SeqCst)).filter(|&heard| heard > first))
    }
}

/// The sequence numbers that came each way.
struct Paths {
    unicast: Vec<u16>,
    bearer: Vec<u16>,
    all: RangeInclusive<u16>,
}

impl<'a> Scene<'a> {
    fn new(node: &'a Node, listener_worker: usize) -> Self {
        let (call, talker) = node.call_on(0, "fire", json!({}), "talker");
        let [listener, witness] = ["listener", "witness"].map(|name| call.join_on(listener_worker, name, json!({})));
        let bmsc = node.bearer("cell", 1, 1);
        call.map(&bmsc, json!({}));
        bmsc.expect_map("fire", 0);
        Self { call, bmsc, talker, listener, witness }
    }

    /// The talker talks for as long as `controller` runs, a few packets ahead of what has arrived.
    fn talk_during<T: Send>(&self, controller: impl FnOnce(&Progress) -> T + Send) -> (T, Paths) {
        let (progress, mut unicast, mut bearer) = (Progress::default(), Vec::new(), Vec::new());
        let number = |packet: &Vec<u8>| u16::from_be_bytes([packet[2], packet[3]]);
        let outcome = std::thread::scope(|scope| {
            let controller = scope.spawn(|| controller(&progress));
            while !controller.is_finished() {
                assert!(progress.spoken.fetch_add(4, SeqCst) < 65_000, "the sequence numbers are used up");
                for packet in [(); 4].map(|()| self.talker.speak()) {
                    self.witness.hear(&packet);
                    progress.heard.store(number(&packet), SeqCst);
                }
                unicast.extend(arrival::drain(&self.listener.media.socket).iter().map(number));
                bearer.extend(self.bmsc.drain(self.bmsc.plan.subchannels[0][0]).iter().map(number));
                // Leaves the controller some of the machine.
                std::thread::sleep(std::time::Duration::from_micros(200));
            }
            controller.join().unwrap()
        });
        self.talker.free_floor(&[&self.witness]);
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
        let Scene { call, bmsc, talker, listener, witness } = &Scene::new(&node, worker);
        // Map alone changes nothing.
        talker.broadcast(&[listener, witness], &[(bmsc, 0)]);

        call.report_listening(listener, bmsc);
        talker.broadcast(&[witness], &[(bmsc, 0)]);

        call.assert_nothing_more(&[talker, listener, witness]);
        assert_eq!(node.metric("copies_saved_total", ""), 5);
        assert_eq!(node.metric("bearer_packets_sent_total", "channel=\"media\""), 6);
        // What is for the listener alone stays on unicast, and its own speech goes on the bearer like anyone's.
        listener.take_floor(&[talker, witness]);
        bmsc.expect_taken_by(0, listener);
        let packet = listener.speak();
        bmsc.hear(0, &packet);
        witness.hear(&packet);
        talker.hear(&packet);
        listener.release();
        for client in [talker, witness] {
            client.expect(IDLE);
        }
        bmsc.expect(0, IDLE);
        bmsc.assert_nothing_more();
        call.assert_nothing_more(&[talker, listener, witness]);
    }
}

fn fifty_moves_in_one_burst_lose_nothing(setup: Setup) {
    for worker in [0, 1] {
        let node = setup.start_two_workers();
        let scene = Scene::new(&node, worker);
        let (api, leg) = (&node.api, scene.call.leg_path("listener"));
        scene.talker.take_floor(&[&scene.listener, &scene.witness]);

        let (stays, mut paths) = scene.talk_during(|progress| {
            [(); 50].map(|()| {
                progress.let_some_pass();
                // A client tunes in before it reports so, and stays until the report that it has left is answered.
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
            // On falling back it is told how the floor stands.
            scene.listener.expect_taken_by(&scene.talker);
        }
        scene.listener.expect(IDLE);
        assert_eq!(node.metric("drops_total", ""), 0);
    }
}

fn unmapping_and_deleting_the_bearer_in_mid_burst_lose_nothing(setup: Setup) {
    for worker in [0, 1] {
        let node = setup.start_two_workers();
        let scene = Scene::new(&node, worker);
        let (api, mapping) = (&node.api, scene.call.mapping_path(&scene.bmsc));
        scene.call.report_listening(&scene.listener, &scene.bmsc);
        scene.talker.take_floor(&[&scene.witness]);

        let (rounds, paths) = scene.talk_during(|progress| {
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
        // It may have been told of the talker again, on falling back.
        let last = std::iter::repeat_with(|| scene.listener.next_message().kind()).find(|&kind| kind != TAKEN);
        assert_eq!(last, Some(IDLE));
        assert_eq!(scene.call.leg(&scene.listener)["bearer"], Value::Null);
    }
}
