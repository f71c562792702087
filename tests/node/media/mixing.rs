//! Mixing several talkers into one stream.

use super::sound::Codec::{AmrWb, Pcma};
use super::sound::Sound;
use super::*;

const FRAMES: usize = 50;
const TONES_HZ: [usize; 2] = [500, 1300];

/// Receives every packet that the node has sent to this listener so far.
pub(super) fn hear_all(call: &Call<'_>, listener: &Client) -> Vec<Vec<u8>> {
    let sent = call.leg(listener)["stats"]["media_packets_sent"].as_u64().unwrap() as usize;
    hear(listener, sent - listener.media.received())
}

/// Has both talkers send their packets at once. Returns when the node has decoded all of them.
fn talk_together(node: &Node, call: &Call<'_>, talkers: [(&Client, &[Vec<u8>]); 2]) {
    let decoded = || node.metric("codec_frames_total", "direction=\"decoded\"");
    let expected = decoded() + talkers.iter().map(|(_, packets)| packets.len() as u64).sum::<u64>();
    talkers.iter().for_each(|(talker, _)| _ = call.act("request", talker));
    (0..talkers[0].1.len()).for_each(|at| talkers.iter().for_each(|(talker, packets)| talker.media.send(&packets[at])));
    wait_until("both to be decoded", || decoded() >= expected);
    talkers.iter().for_each(|(talker, _)| _ = call.act("release", talker));
}

#[test]
fn listeners_hear_both_tones_and_each_talker_only_the_others() {
    let node = Setup::Uring.start_with(&[RATE]);
    let (call, alice) = node.call_on(0, "fire", json!({"mix": true, "floor": {"mode": "multi_talker"}}), "alice");
    call.change_leg(&alice, amr_wb());
    let [bob, carol] = ["bob", "carol"].map(|name| call.join_on(1, name, amr_wb()));
    let console = call.join_on(0, "console", json!({"codec": "pcma"}));
    let efficient = call.join_on(0, "efficient", json!({"codec": "amr-wb", "payload_type": 110}));
    let plain = call.join_on(1, "plain", json!({}));
    let tones = TONES_HZ.map(|hz| Sound::tone(hz, FRAMES).packets(AmrWb, 20));

    talk_together(&node, &call, [(&alice, &tones[0]), (&bob, &tones[1])]);

    for (listener, codec, samples) in [(&carol, AmrWb, 320), (&console, Pcma, 160)] {
        let packets = hear_all(&call, listener);
        assert_one_stream(&packets, samples);
        let mix = Sound::of(&packets, codec);
        let pairs = mix.amplitudes(TONES_HZ[0]).zip(mix.amplitudes(TONES_HZ[1]));
        let with_both = pairs.filter(|(low, high)| low.min(*high) > 4000.0).count();
        assert!(with_both >= FRAMES / 2, "{} heard both tones in {with_both} frames", listener.name);
    }
    for (talker, own_hz, other_hz) in [(&alice, TONES_HZ[0], TONES_HZ[1]), (&bob, TONES_HZ[1], TONES_HZ[0])] {
        let packets = hear_all(&call, talker);
        assert_one_stream(&packets, 320);
        let heard = Sound::of(&packets, AmrWb);
        assert!(heard.frames_with(other_hz) >= FRAMES - 5);
        assert!(heard.amplitudes(own_hz).all(|amplitude| amplitude < 800.0), "{} heard itself", talker.name);
    }
    let packet = efficient.media.receive();
    assert_eq!((packet.len(), packet[1], packet[12], packet[13] & 0xc0), (45, 0x80 | 110, 0xf1, 0x40));
    let mut unmixed = hear(&plain, 2 * FRAMES);
    unmixed.sort_by_key(|packet| header(packet).2 != header(&tones[0][0]).2);
    assert_eq!(unmixed, tones.concat());
}

#[test]
fn in_a_dual_floor_each_listener_gets_the_mix_that_it_has_chosen() {
    let node = Setup::Epoll.start_with(&[RATE]);
    let call = node.call("fire", json!({"mix": true, "floor": {"mode": "dual"}}));
    let join = |name, settings| call.join(name, merged(json!({"codec": "pcma"}), settings));
    let holder = join("holder", json!({"hears": "overridden"}));
    let chief = join("chief", json!({"class": "preemptive", "hears": "overriding"}));
    let [both, overriding, overridden] = ["both", "overriding", "overridden"].map(|it| join(it, json!({"hears": it})));
    let tones = TONES_HZ.map(|hz| Sound::tone(hz, 20).packets(Pcma, 20));

    talk_together(&node, &call, [(&holder, &tones[0]), (&chief, &tones[1])]);

    let first = [true, false];
    let second = [false, true];
    for (member, expected) in
        [(both, [true; 2]), (overridden, first), (chief, first), (overriding, second), (holder, second)]
    {
        let heard = Sound::of(&hear_all(&call, &member), Pcma);
        let counts = TONES_HZ.map(|hz| heard.frames_with(hz));
        assert_eq!(counts.map(|count| count > 15), expected, "what {} heard", member.name);
        assert_eq!(counts.map(|count| count > 0), expected, "what {} heard", member.name);
    }
}

#[test]
fn a_bearer_carries_the_mix_unless_its_talker_listens_there() {
    let node = Setup::Epoll.start_with(&[RATE]);
    let call = node.call("fire", json!({"mix": true, "floor": {"mode": "multi_talker"}}));
    let [alice, bob] = ["alice", "bob"].map(|name| call.join(name, amr_wb()));
    let console = call.join("console", json!({"codec": "pcma"}));
    let bmsc = node.bearer("cell", 1, 1);
    call.map(&bmsc, json!({}));
    [&alice, &bob].into_iter().for_each(|member| call.report_listening(member, &bmsc));
    let subchannel = bmsc.plan.subchannels[0][0];

    say(&call, &console, &Sound::tone(500, 30).packets(Pcma, 20));
    let broadcast: Vec<_> = (0..30).map(|_| bmsc.next(subchannel)).collect();
    say(&call, &alice, &Sound::tone(1300, 30).packets(AmrWb, 20));
    let unicast = hear(&bob, 30);

    let both = [broadcast, unicast].concat();
    assert_one_stream(&both, 320);
    let heard = Sound::of(&both, AmrWb);
    assert!(TONES_HZ.iter().all(|&hz| heard.frames_with(hz) >= 28));
    assert_eq!([&alice, &bob].map(|member| call.leg(member)["stats"]["media_packets_sent"].take()), [0, 30]);
    assert_eq!(bmsc.drain(subchannel), [[0; 0]; 0]);
}

#[test]
fn end_to_end_media_is_not_mixed() {
    let node = Setup::Epoll.start();
    let call = node.call("fire", json!({"mix": true}));
    node.api.patch(&call.path, json!({"end_to_end": true})).assert_problem(409, "conflict", Some("mix"));
    call.change(json!({"end_to_end": true, "mix": false}));
}
