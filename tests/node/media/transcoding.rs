//! G.711 consoles in an AMR-WB group.

use std::time::Instant;

use super::sound::Codec::{AmrWb, Pcma, Pcmu};
use super::sound::{SPEECH_FRAMES, Sound};
use super::*;
use crate::state::{State, await_saved};

#[test]
fn speech_crosses_both_ways_and_a_console_gets_one_stream() {
    let node = Setup::Uring.start_with(&[RATE]);
    let (call, alice) = node.call_on(0, "fire", json!({}), "alice");
    call.change_leg(&alice, amr_wb());
    let bob = call.join_on(1, "bob", amr_wb());
    let gateway = call.join_on(1, "gateway", json!({"codec": "pcma"}));
    let mut console = Client::bind("console", call.ip);
    let offer = console.phone_sdp("RTP/AVP 0 101\r\na=rtpmap:101 telephone-event/8000");
    assert_mentions(&call.offer(&mut console, &offer, json!({})), &[" RTP/AVP 0 101\r\n"]);
    let from_alice = Sound::speech().packets(AmrWb, 20);
    let from_console = Sound::speech().packets(Pcmu, 30);

    let began = Instant::now();
    say(&call, &alice, &from_alice);
    assert_eq!(hear(&bob, SPEECH_FRAMES), from_alice);
    let [at_console, first] = [&console, &gateway].map(|listener| hear(listener, SPEECH_FRAMES));
    let first_ended = began.elapsed();
    Sound::of(&at_console, Pcmu).assert_is_the_speech("AMR-WB to PCMU");
    Sound::of(&first, Pcma).assert_is_the_speech("AMR-WB to PCMA");

    let second_began = began.elapsed();
    say(&call, &console, &from_console);
    let [at_alice, at_bob, second] = [&alice, &bob, &gateway].map(|listener| hear(listener, SPEECH_FRAMES));
    let both_ended = began.elapsed();
    assert_eq!(at_alice, at_bob);
    Sound::of(&at_alice, AmrWb).assert_is_the_speech("PCMU to AMR-WB");
    Sound::of(&second, Pcma).assert_is_the_speech("PCMU to PCMA");

    // Alice was granted by the API, so her first packet shows her SSRC and is preceded by another Floor Taken.
    let [to_bob, to_gateway] = [&bob, &gateway].map(|leg| [TAKEN, TAKEN, IDLE, TAKEN].map(|kind| leg.expect(kind)));
    assert_eq!([1, 3].map(|at| to_bob[at].audio_ssrc()), [header(&from_alice[0]).2, header(&at_bob[0]).2]);
    assert_eq!([0, 1, 3].map(|at| to_gateway[at].audio_ssrc()), [header(&first[0]).2; 3]);
    let millis = |from: &[u8], to: &[u8]| u128::from(header(to).1.wrapping_sub(header(from).1) / 8);
    assert!(millis(&first[SPEECH_FRAMES - 1], &second[0]) >= (second_began - first_ended).as_millis());
    assert!(millis(&first[0], &second[SPEECH_FRAMES - 1]) <= both_ended.as_millis());
    assert_eq!([&first[0], &first[1], &second[0]].map(|packet| packet[1]), [0x88, 8, 0x88]);
    assert_one_stream(&[first, second].concat(), 160);
    console.media.assert_empty();
    assert_eq!(node.metric("drops_total", ""), 0);
    assert_eq!(node.metric("codec_frames_total", "direction=\"decoded\""), 2 * SPEECH_FRAMES as u64);
    assert_eq!(node.metric("codec_frames_total", "direction=\"encoded\""), 4 * SPEECH_FRAMES as u64);
}

#[test]
fn speech_comes_through_loss_reordering_and_long_packets() {
    let node = Setup::Epoll.start_with(&[RATE]);
    let call = node.call("fire", json!({}));
    let alice = call.join("alice", amr_wb());
    let console = call.join("console", json!({"codec": "pcmu"}));
    let mut frames = Sound::speech().packets(AmrWb, 20);
    let two_frames = |(number, [one, other]): (u16, &[Vec<u8>; 2])| {
        [&one[..2], &number.to_be_bytes(), &one[4..13], &[one[13] | 0x80, other[13]], &one[14..], &other[14..]].concat()
    };
    let mut packets: Vec<_> = (0..).zip(frames.as_chunks().0).map(two_frames).collect();
    packets[9] = packets[8].clone();
    packets[25].pop();
    packets[12..24].chunks_mut(3).for_each(<[_]>::reverse);

    say(&call, &alice, &packets);

    // For comparison, GStreamer's own decoder is given the same losses to conceal.
    [18, 19, 50, 51].into_iter().for_each(|lost| frames[lost] = [&frames[lost][..13], &[0x7c]].concat());
    let heard = Sound::of(&hear(&console, SPEECH_FRAMES), Pcmu);
    heard.assert_follows(&Sound::of(&frames, AmrWb), "AMR-WB to PCMU, with 5 % lost");
    assert_eq!(["out_of_time", "wrong_packing"].map(|reason| node.drops(reason)), [1, 1]);
}

#[test]
fn sdp_is_answered_so_that_nothing_is_transcoded_if_it_can_be() {
    let node = Setup::Epoll.start_with_ng();
    let ng = node.ng();
    let client = Client::bind("phone", own_loopback());
    let both = "RTP/AVP 8 97\r\na=rtpmap:97 AMR-WB/16000";
    let join = |leg: &str, audio: &str, codec: &str| {
        let keys = json!({"call-id": "fire", "from-tag": leg, "flags": ["mc-join"], "mc-codec": codec});
        let answer = ng.sdp("offer", merged(keys, json!({"sdp": client.double(own_loopback()).phone_sdp(audio)})));
        sdp::media_line(&answer, "audio")[3..].join(" ")
    };
    let invite = |leg: &str| {
        let offer = ng.sdp("offer", json!({"call-id": "fire", "from-tag": leg, "flags": ["mc-invite"]}));
        sdp::media_line(&offer, "audio")[3..].join(" ")
    };

    assert_eq!(join("console", "RTP/AVP 8", ""), "8");
    assert_eq!([join("gateway", both, ""), invite("early")], ["8", "8 97 98 96 0 101 102 103"]);
    assert_eq!(join("alice", "RTP/AVP 97\r\na=rtpmap:97 AMR-WB/16000", ""), "97");
    assert_eq!(
        [join("bob", both, ""), join("desk", both, "pcma"), invite("late")],
        ["97", "8", "97 98 96 0 8 101 102 103"]
    );
    assert_eq!(node.api.patch("/v1/calls/fire/legs/gateway", json!({"priority": 3})).expect(200)["codec"], "pcma");
}

#[test]
fn the_stream_goes_on_after_a_take_over_and_a_restart() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option(), RATE]);
    let call = node.call("fire", json!({}));
    let alice = call.join("alice", amr_wb());
    let console = call.join("console", json!({"codec": "pcmu"}));
    let desk = call.join("desk", json!({"codec": "pcmu"}));
    let from_alice = Sound::tone(500, 5).packets(AmrWb, 20);
    let from_console = Sound::tone(900, 5).packets(Pcmu, 20);
    let mut heard = Vec::new();
    let mut round = |node: &Node| {
        let call = node.existing_call("fire");
        say(&call, &alice, &from_alice);
        heard.extend(hear(&console, 5));
        // The console is sent nothing while it talks, and that must leave no gap in the sequence numbers that it
        // receives.
        say(&call, &console, &from_console);
        hear(&desk, 10);
    };

    round(&node);
    round(&node);
    node.take_over(&[("--workers", "1")]);
    round(&node);
    await_saved(&node);
    node.kill_and_restart();
    round(&node);

    assert_one_stream(&heard[..15], 160);
    let [before, after] = [&heard[14], &heard[15]].map(|packet| header(packet));
    assert!(after.2 == before.2 && after.0.wrapping_sub(before.0) < 3000 && after.1.wrapping_sub(before.1) < 480_000);
    assert!(Sound::of(&heard[15..], Pcmu).frames_with(500) >= 3);
}

#[test]
fn a_console_takes_part_across_a_link_and_the_talker_there_is_recorded_by_name() {
    let recordings = Recordings::new();
    let node = Setup::Epoll.start_with(&[recordings.option(), RATE]);
    let fire = node.call("fire", json!({}));
    let desks = node.call("desks", json!({"record": true}));
    let alice = fire.join("alice", amr_wb());
    let console = desks.join("console", json!({"codec": "pcma"}));
    node.api.put(&desks.leg_path("up"), json!({"link": "fire"})).expect(201);
    let mut events = desks.events();

    say(&fire, &alice, &Sound::tone(500, 10).packets(AmrWb, 20));
    assert!(Sound::of(&hear(&console, 10), Pcma).frames_with(500) >= 8);
    let (_, sidecar) = recordings.of(&events.find("recording.saved"));
    assert_has(&sidecar, json!({"call": "desks", "leg": "up", "user": alice.user, "duration_ms": 200}));

    desks.act("request", &console);
    events.find("floor.granted");
    send_all(&desks, &console, &Sound::tone(900, 10).packets(Pcma, 20));
    assert!(Sound::of(&hear(&alice, 10), AmrWb).frames_with(900) >= 8);
}

#[test]
fn speech_that_was_kept_for_the_first_answer_reaches_a_transcoded_or_mixed_listener() {
    let node = Setup::Epoll.start_with(&[RATE]);
    let packets = Sound::speech().packets(AmrWb, 20);
    for (name, mix, fields, codec) in
        [("fire", false, json!({"codec": "pcmu"}), Pcmu), ("mixed", true, amr_wb(), AmrWb)]
    {
        let call = node.call(name, json!({"mix": mix, "floor": {"buffer_ms": 10_000}}));
        say(&call, &call.join("alice", amr_wb()), &packets);

        let listener = call.add("listener", fields);

        Sound::of(&hear(&listener, SPEECH_FRAMES), codec).assert_is_the_speech(name);
    }
}
