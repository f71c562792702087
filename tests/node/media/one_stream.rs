//! What ordinary phones hear in a group: one stream, mixed if several talk, with the keys of the others.

use super::mixing::hear_all;
use super::sound::Codec::{AmrWb, Pcma};
use super::sound::Sound;
use super::*;

const FRAMES: usize = 50;
const TONES_HZ: [usize; 3] = [500, 1300, 2100];
const PCMA: &str = "RTP/AVP 8";
const OCTET_ALIGNED: &str = "RTP/AVP 97\r\na=rtpmap:97 AMR-WB/16000\r\na=fmtp:97 octet-align=1";

fn phone(call: &Call<'_>, name: &str, audio: &str) -> Client {
    let mut client = Client::bind(name, call.ip);
    let sdp = client.phone_sdp(audio);
    call.offer(&mut client, &sdp, json!({}));
    client
}

/// Adds `telephone-event` to the text of an audio line.
fn with_events(audio: &str, payload_type: u8, clock_hz: u32) -> String {
    let (line, attributes) = audio.split_at(audio.find('\r').unwrap_or(audio.len()));
    format!("{line} {payload_type}{attributes}\r\na=rtpmap:{payload_type} telephone-event/{clock_hz}")
}

/// The packets of one press of `#`, which lasts 60 ms of a clock with `frame_ticks` in 20 ms.
fn key(payload_type: u8, frame_ticks: u16) -> Vec<Vec<u8>> {
    let packet = |(index, frames): (u8, u16)| {
        let header = [0x80, payload_type | u8::from(index == 0) << 7, 1, index, 0, 0, 0xbb, 0x80, 0, 0, 3, 0xe9];
        [&header[..], &[11, 7 | u8::from(frames == 3) << 7], &(frames * frame_ticks).to_be_bytes()].concat()
    };
    (0..).zip([1, 2, 3, 3]).map(packet).collect()
}

/// Asserts that the packets are that press of the key, whatever their stream's numbers are.
#[track_caller]
fn assert_key(packets: &[Vec<u8>], payload_type: u8, frame_ticks: u16) {
    let without_numbers =
        |packets: &[Vec<u8>]| -> Vec<_> { packets.iter().map(|it| (it[1], it[12..].to_vec())).collect() };
    assert_eq!(without_numbers(packets), without_numbers(&key(payload_type, frame_ticks)));
    assert!(packets.iter().all(|packet| header(packet).1 == header(&packets[0]).1));
}

#[track_caller]
fn assert_consecutive(packets: &[Vec<u8>]) {
    for pair in packets.windows(2) {
        let [(sequence, _, ssrc), next] = [header(&pair[0]), header(&pair[1])];
        assert_eq!((next.0, next.2), (sequence.wrapping_add(1), ssrc));
    }
}

/// Has the talkers send their packets at once. Returns when the node has decoded all of them.
fn talk_together(node: &Node, talkers: &[(&Client, &Vec<Vec<u8>>)]) {
    let decoded = || node.metric("codec_frames_total", "direction=\"decoded\"");
    let expected = decoded() + (talkers.len() * FRAMES) as u64;
    for index in 0..FRAMES {
        talkers.iter().for_each(|(talker, packets)| talker.media.send(&packets[index]));
    }
    wait_until("all speech to be decoded", || decoded() >= expected);
}

/// Which of the tones the listener has heard for at least half of their length.
#[track_caller]
fn tones_heard(call: &Call<'_>, listener: &Client, (codec, frame_samples): (sound::Codec, u32)) -> [bool; 3] {
    let packets = hear_all(call, listener);
    assert_one_stream(&packets, frame_samples);
    let sound = Sound::of(&packets, codec);
    TONES_HZ.map(|hz| sound.frames_with(hz) >= FRAMES / 2)
}

#[test]
fn phones_without_a_floor_each_hear_all_the_others() {
    let node = Setup::Uring.start_with(&[RATE]);
    let call = node.call("yard", json!({"floor": {"mode": "none"}}));
    let phones = ["one", "two", "three"].map(|name| phone(&call, name, PCMA));
    let recorder = call.add("recorder", json!({"codec": "pcma"}));
    let tones = TONES_HZ.map(|hz| Sound::tone(hz, FRAMES).packets(Pcma, 20));

    talk_together(&node, &phones.iter().zip(&tones).collect::<Vec<_>>());

    let heard = phones.each_ref().map(|phone| tones_heard(&call, phone, (Pcma, 160)));
    assert_eq!(heard, [[false, true, true], [true, false, true], [true, true, false]]);
    let mut unmixed = hear_all(&call, &recorder);
    unmixed.sort_by_key(|packet| tones.iter().position(|tone| header(&tone[0]).2 == header(packet).2));
    assert_eq!(unmixed, tones.concat(), "a leg that is given by its addresses gets the talkers' own packets");
}

#[test]
fn phone_hears_a_mix_of_several_talkers_while_a_client_gets_their_own_packets() {
    let node = Setup::Epoll.start_with(&[RATE]);
    let (call, alice) = node.call_on(0, "fire", json!({"floor": {"mode": "multi_talker"}}), "alice");
    call.change_leg(&alice, amr_wb());
    let carol = call.join_on(1, "carol", amr_wb());
    let console = call.join_on(0, "console", json!({"codec": "pcma"}));
    let desk = phone(&call, "desk", OCTET_ALIGNED);
    let from_alice = Sound::tone(TONES_HZ[0], FRAMES).packets(AmrWb, 20);
    let from_console = Sound::tone(TONES_HZ[1], FRAMES).packets(Pcma, 20);

    [&alice, &console].into_iter().for_each(|talker| _ = call.act("request", talker));
    talk_together(&node, &[(&alice, &from_alice), (&console, &from_console)]);

    assert_eq!(tones_heard(&call, &desk, (AmrWb, 320)), [true, true, false]);
    let (own, transcoded): (Vec<_>, Vec<_>) =
        hear_all(&call, &carol).into_iter().partition(|packet| header(packet).2 == header(&from_alice[0]).2);
    assert_eq!(own, from_alice);
    assert_one_stream(&transcoded, 320);
    let sound = Sound::of(&transcoded, AmrWb);
    assert_eq!(TONES_HZ.map(|hz| sound.frames_with(hz) >= FRAMES / 2), [false, true, false]);
}

#[test]
fn phone_hears_a_direct_and_a_transcoded_talker_in_one_stream() {
    let node = Setup::Epoll.start_with(&[RATE]);
    let call = node.call("fire", json!({}));
    let alice = call.join("alice", amr_wb());
    let console = call.join("console", json!({"codec": "pcma"}));
    let desk = phone(&call, "desk", OCTET_ALIGNED);
    let speech = Sound::tone(TONES_HZ[0], 20).packets(AmrWb, 20);

    say(&call, &alice, &speech);
    let mut packets = hear(&desk, 20);
    say(&call, &console, &Sound::tone(TONES_HZ[1], 20).packets(Pcma, 20));
    packets.extend(hear(&desk, 15));

    assert_one_stream(&packets, 320);
    assert!(packets.iter().zip(&speech).all(|(heard, said)| heard[12..] == said[12..]));
    assert_eq!([0, 1, 20, 21].map(|index| packets[index][1]), [0x80 | 97, 97, 0x80 | 97, 97]);
    assert!(Sound::of(&packets[20..], AmrWb).frames_with(TONES_HZ[1]) >= 10);
}

#[test]
fn key_reaches_each_phone_that_takes_keys_with_its_own_number() {
    let node = Setup::Epoll.start();
    let call = node.call("yard", json!({}));
    let console = phone(&call, "console", &with_events(PCMA, 127, 8000));
    let repeater = phone(&call, "repeater", &with_events(PCMA, 100, 8000));
    let desk = phone(&call, "desk", PCMA);

    say(&call, &console, &key(127, 160));

    let packets = hear(&repeater, 4);
    assert_key(&packets, 100, 160);
    assert_consecutive(&packets);
    assert_eq!(call.leg(&desk)["stats"]["media_packets_sent"], 0);
}

#[test]
fn key_is_put_into_the_nodes_stream_in_a_transcoded_or_mixed_call() {
    for mode in ["single", "multi_talker"] {
        let node = Setup::Epoll.start_with(&[RATE]);
        let call = node.call("yard", json!({"floor": {"mode": mode}}));
        let console = phone(&call, "console", &with_events(PCMA, 127, 8000));
        let desk = phone(&call, "desk", &with_events(OCTET_ALIGNED, 100, 16_000));
        let radio = call.join("radio", merged(amr_wb(), json!({"dtmf_payload_type": 111})));
        let opus = call.add("opus", json!({"codec": "opus", "payload_type": 96, "dtmf_payload_type": 101}));
        let without = call.join("without", amr_wb());
        let speech = Sound::tone(500, 40).packets(Pcma, 20);

        call.act("request", &console);
        send_all(&call, &console, &speech);
        let mut heard = [&desk, &radio, &opus, &without].map(|listener| (listener, hear(listener, 3)));
        send_all(&call, &console, &key(127, 160));

        for ((listener, packets), events) in
            heard.iter_mut().zip([Some((100, 320)), Some((111, 320)), Some((101, 960)), None])
        {
            packets.extend(hear(listener, 36));
            assert_consecutive(packets);
            let keys: Vec<_> = packets.iter().filter(|packet| packet.len() == 16).cloned().collect();
            let Some((payload_type, frame_ticks)) = events else {
                assert_eq!(keys.len(), 0);
                continue;
            };
            assert_key(&keys, payload_type, frame_ticks);
            let since_speech_began = header(&keys[0]).1.wrapping_sub(header(&packets[0]).1);
            assert!(since_speech_began < 50 * u32::from(frame_ticks), "{mode}: {since_speech_began}");
        }
    }
}
