//! Phones that talk by key or by voice. ffmpeg makes the sounds, and they are sent at their own pace.

use std::thread::sleep;
use std::time::{Duration, Instant};

use super::sound::Codec::{self, AmrWb, Opus, Pcma, Pcmu};
use super::sound::Sound;
use super::*;

const FRAME: Duration = Duration::from_millis(20);
/// The frame at which [`SPEECH`] begins.
const SPEECH_BEGINS: usize = 75;
const SPEECH: &str = "flite=text='Six four, this is control':voice=slt,\
                      silenceremove=start_periods=1:start_threshold=0.005:window=0.001,adelay=1500,apad";

fn format(codec: Codec) -> Value {
    match codec {
        AmrWb => amr_wb(),
        Opus => json!({"codec": "opus", "payload_type": 96}),
        Pcmu => json!({"codec": "pcmu"}),
        Pcma => json!({"codec": "pcma"}),
    }
}

fn by(ptt: &str, codec: Codec) -> Value {
    merged(format(codec), json!({"ptt": ptt, "floor": null}))
}

/// Five seconds of what this filter graph gives.
fn synthesise(graph: &str, codec: Codec) -> Vec<Vec<u8>> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut ffmpeg = tool("ffmpeg");
    ffmpeg.args(["-v", "error", "-y", "-f", "lavfi", "-i", graph, "-t", "5", "-ar", "16000", "-f", "s16le"]);
    Process::output(ffmpeg.arg(file.path()));
    Sound::from_bytes(&fs::read(file).unwrap(), 16_000).packets(codec, 20)
}

/// Sends each phone's packets in real time. Before each frame, `each_frame` is given its number.
fn play(phones: &[(&Client, &[Vec<u8>])], mut each_frame: impl FnMut(usize)) {
    let began = Instant::now();
    for frame in 0..phones.iter().map(|(_, packets)| packets.len()).min().unwrap() {
        sleep((FRAME * frame as u32).saturating_sub(began.elapsed()));
        each_frame(frame);
        phones.iter().for_each(|(phone, packets)| phone.media.send(&packets[frame]));
    }
}

/// Sends the packets of a press as RFC 4733 has them: the start, an update, and the end three times.
fn press(phone: &Client, event: u8, number: u8) {
    for (index, flags) in (0..).zip([0, 0, 0x80, 0x80, 0x80]) {
        let marker = if index == 0 { 0x80 } else { 0 };
        phone.media.send(&[0x80, marker | 101, number, index, 0, number, 0, 0, 0, 0, 0, 7, event, flags | 10, 1, 64]);
    }
}

#[test]
fn speech_takes_the_floor_from_its_first_syllable_and_a_pause_frees_it() {
    let node = Setup::Uring.start_two_workers();
    let noisy = |noise: &str| format!("{SPEECH}[speech];anoisesrc=r=16000:seed=1:{noise}[noise];[speech][noise]amix");
    let sounds = [
        (SPEECH.to_owned(), Pcmu),
        (SPEECH.to_owned(), AmrWb),
        (SPEECH.to_owned(), Opus),
        (format!("{SPEECH},volume=-24dB"), Pcma),
        (format!("{SPEECH},volume=-24dB"), AmrWb),
        (noisy("c=white:a=0.03"), Pcmu),
        (noisy("c=brown:a=0.1"), AmrWb),
    ];
    let calls = Vec::from_iter(sounds.iter().enumerate().map(|(number, (graph, codec))| {
        let (call, radio) = node.call_on(0, &format!("group{number}"), json!({}), "radio");
        // Without a codec, the radio gets the phone's own packets.
        let phone = call.join_on(1, "phone", json!({}));
        call.change_leg(&phone, by("voice", *codec));
        (call, radio, phone, synthesise(graph, *codec))
    }));

    play(&Vec::from_iter(calls.iter().map(|(_, _, phone, packets)| (phone, &packets[..]))), |frame| {
        if frame == SPEECH_BEGINS {
            calls.iter().for_each(|(_, radio, ..)| radio.floor.assert_empty());
        }
    });

    for ((call, radio, phone, packets), sound) in calls.iter().zip(&sounds) {
        radio.expect_taken_by(phone);
        radio.expect(IDLE);
        let heard = hear(radio, call.leg(radio)["stats"]["media_packets_sent"].as_u64().unwrap() as usize);
        let first = packets.iter().position(|packet| *packet == heard[0]).unwrap();
        assert!((SPEECH_BEGINS - 25..=SPEECH_BEGINS).contains(&first), "{sound:?} is heard from frame {first}");
        assert!(heard == packets[first..first + heard.len()] && first + heard.len() > SPEECH_BEGINS + 90, "{sound:?}");
        call.assert_nothing_more(&[radio]);
    }
    assert_eq!(node.metric("drops_total", ""), 0);
}

#[test]
fn steady_noise_and_tones_do_not_take_the_floor() {
    let sounds = [
        "anoisesrc=seed=1:c=white:a=0.5",
        "anoisesrc=seed=1:c=pink:a=0.05",
        "anoisesrc=seed=1:c=brown:a=0.3",
        "aevalsrc='0.3*sin(2*PI*1000*t)'",
        "aevalsrc='0.2*sin(2*PI*50*t)+0.1*sin(2*PI*150*t)+0.05*sin(2*PI*250*t)'",
        "aevalsrc='0.2*sin(2*PI*425*t)*lt(mod(t,1),0.5)'",
    ];
    let sounds = sounds.iter().flat_map(|graph| [Pcmu, AmrWb, Opus].map(|codec| (graph, codec)));
    let sounds = Vec::from_iter(sounds.map(|(graph, codec)| {
        let mut packets = synthesise(&format!("{graph},adelay=510"), codec);
        // A lost packet is replaced by an empty one, which is only a keep-alive.
        [100, 101, 150].into_iter().for_each(|lost| packets[lost].truncate(12));
        (codec, packets)
    }));

    let is_ignored = |attempt: usize| {
        let node = Setup::Epoll.start();
        let call = node.call("fire", json!({}));
        call.join("radio", amr_wb());
        let add = |(number, (codec, _)): (usize, &(_, _))| call.add(&format!("phone{number}"), by("voice", *codec));
        let phones = Vec::from_iter(sounds.iter().enumerate().map(add));

        play(&Vec::from_iter(phones.iter().zip(sounds.iter().map(|(_, packets)| &packets[..]))), |_| {});

        let decoded = node.metric("codec_frames_total", "direction=\"decoded\"");
        let dropped = node.metric("drops_total", "");
        let speech = node.api.read("/v1/calls/fire/legs/radio")["stats"]["media_packets_sent"].take();
        eprintln!("attempt {attempt}: {decoded} frames decoded, {speech} heard, {dropped} dropped");
        decoded > 200 * phones.len() as u64
            && speech == 0
            && dropped == 0
            && node.api.read("/v1/calls/fire/floor")["talkers"] == json!([])
    };
    // A stall of the machine puts a long gap into the noise, and the sound after such a gap may count as speech.
    assert!((0..3).any(is_ignored));
}

#[test]
fn keys_work_for_a_phone_on_another_worker() {
    let node = Setup::Uring.start_two_workers();
    let (call, radio) = node.call_on(0, "fire", json!({}), "radio");
    let phone = call.join_on(1, "phone", json!({}));
    call.change_leg(&phone, by("dtmf", Pcmu));

    phone.speak();
    press(&phone, 10, 1);
    radio.expect_taken_by(&phone);
    phone.talk_to(&[&radio]);
    radio.expect_ssrc_of(&phone);
    press(&phone, 11, 2);
    radio.expect(IDLE);

    call.assert_nothing_more(&[&radio]);
    assert_eq!(node.metric("drops_total", ""), 0);
}

/// Checks that the next packets are a tone with these notes, and returns them.
#[track_caller]
fn hear_tone(phone: &Client, codec: Codec, frames: usize, notes: &[(usize, usize)]) -> Vec<Vec<u8>> {
    let packets = hear(phone, frames);
    let sound = Sound::of(&packets, codec);
    for &(hz, frames) in notes {
        let found = sound.frames_with(hz);
        assert!(found.abs_diff(frames) <= 2, "{found} frames of {hz} Hz in {codec:?}");
    }
    packets
}

#[test]
fn only_the_phone_hears_its_tones_in_its_codec_and_in_one_stream() {
    let node = Setup::Epoll.start_two_workers();
    for (codec, frame_samples) in [(Pcmu, 160), (Pcma, 160), (AmrWb, 320), (Opus, 960)] {
        let (call, radio) = node.call_on(0, &format!("{codec:?}"), json!({}), "radio");
        let phone = call.join_on(1, "phone", json!({}));
        call.change_leg(&phone, by("dtmf", codec));

        press(&phone, 10, 1);
        let granted = hear_tone(&phone, codec, 21, &[(600, 4), (900, 4)]);
        call.act("revoke", &phone);
        let cut_off = hear_tone(&phone, codec, 25, &[(1000, 4), (750, 4), (500, 4)]);
        call.change_leg(&phone, json!({"receive_only": true}));
        press(&phone, 10, 2);
        let denied = hear_tone(&phone, codec, 26, &[(400, 10)]);

        assert_one_stream(&[granted, cut_off, denied].concat(), frame_samples);
        radio.expect_taken_by(&phone);
        radio.expect(IDLE);
        call.assert_nothing_more(&[&radio, &phone]);
    }
}

#[test]
fn a_tone_interrupts_another_talker_only_for_its_own_phone() {
    let node = Setup::Epoll.start();
    let call = node.call("fire", json!({"floor": {"queue_depth": 0}}));
    let [radio, other] = ["radio", "other"].map(|name| call.join(name, format(Pcmu)));
    let phone = call.add("phone", by("dtmf", Pcmu));
    let speech = Sound::tone(2000, 75).packets(Pcmu, 20);
    radio.take_floor(&[&other]);

    play(&[(&radio, &speech)], |frame| {
        if frame == 20 {
            press(&phone, 10, 1);
        }
    });

    assert_eq!(hear(&other, speech.len()), speech);
    let packets = hear(&phone, call.leg(&phone)["stats"]["media_packets_sent"].as_u64().unwrap() as usize);
    let heard = Sound::of(&packets, Pcmu);
    assert_eq!(heard.frames_with(400), 10);
    assert!(heard.frames_with(2000) >= 50 && heard.amplitudes(2000).last() > Some(2000.0));
    assert_one_stream(&packets, 160);
}

#[test]
fn a_proxy_sets_ptt_by_ng() {
    let node = Setup::Epoll.start_with_ng();
    let sdp = Client::bind("phone", own_loopback()).phone_sdp("RTP/AVP 0");
    let keys = json!({"call-id": "fire", "from-tag": "phone", "flags": ["mc-join", "mc-ptt=voice"], "sdp": sdp});

    node.ng().sdp("offer", keys);

    assert_eq!(node.api.read("/v1/calls/fire/legs/phone")["ptt"], "voice");
}

#[test]
fn ptt_is_refused_where_the_node_could_not_read_it() {
    let node = Node::start();
    let phone = |ptt: &str| json!({"user": "phone", "media": "127.0.0.1:4000", "ptt": ptt});
    let refusal = |reply: Value, words: &str| assert_mentions(reply["detail"].as_str().unwrap(), &["ptt", words]);
    let plain = node.call("plain", json!({}));
    refusal(node.api.put(&plain.leg_path("phone"), phone("voice")).expect(409), "`codec`");
    node.api.put(&plain.leg_path("phone"), phone("dtmf")).expect(201);
    refusal(node.api.patch(&plain.path, json!({"end_to_end": true})).expect(409), "`end_to_end`");

    let secret = node.call("secret", json!({"end_to_end": true}));
    refusal(node.api.put(&secret.leg_path("phone"), phone("dtmf")).expect(409), "`end_to_end`");
    // A client with floor control of its own does not use the field.
    secret.join("radio", json!({"ptt": "voice"}));
}
