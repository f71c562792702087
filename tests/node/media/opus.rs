//! Opus, which GStreamer encodes and decodes.

use super::sound::Codec::{AmrWb, Opus, Pcma};
use super::sound::{SPEECH_FRAMES, Sound};
use super::*;
use crate::support::node::command;

const OFFER: &str = "RTP/AVP 96 8\r\na=rtpmap:96 opus/48000/2\r\na=fmtp:96 useinbandfec=1";

/// The speech in packets of this duration. GStreamer adds one for the encoder's delay, which is left out.
fn speech(ptime_ms: u64) -> Vec<Vec<u8>> {
    let mut packets = Sound::speech().packets(Opus, ptime_ms);
    packets.truncate(SPEECH_FRAMES * 20 / ptime_ms as usize);
    packets
}

fn opus() -> Value {
    json!({"codec": "opus", "payload_type": 96})
}

#[test]
fn packets_of_any_duration_are_transcoded_and_recorded() {
    let recordings = Recordings::new();
    let node = Setup::Epoll.start_with(&[RATE, recordings.option()]);
    for ptime_ms in [5, 20, 60] {
        let call = node.call(&ptime_ms.to_string(), json!({"record": true}));
        let mut events = call.events();
        let phone = call.join("phone", opus());
        let alice = call.join("alice", amr_wb());
        let console = call.join("console", json!({"codec": "pcma"}));

        say(&call, &phone, &speech(ptime_ms));

        Sound::of(&hear(&alice, SPEECH_FRAMES), AmrWb).assert_is_the_speech("Opus to AMR-WB");
        Sound::of(&hear(&console, SPEECH_FRAMES), Pcma).assert_is_the_speech("Opus to PCMA");
        let (file, sidecar) = recordings.of(&events.find("recording.saved"));
        assert_eq!(ffprobe(&file), ("pcm_s16le".into(), 16_000, 20 * SPEECH_FRAMES as u32));
        assert_eq!(sidecar["codec"], "opus");
        Sound::from_bytes(&fs::read(file).unwrap()[44..], 16_000).assert_is_the_speech("Opus to a file");
    }
    assert_eq!(node.metric("drops_total", ""), 0);
}

#[test]
fn a_phone_hears_a_handset_in_opus_and_losses_are_concealed() {
    let node = Setup::Epoll.start_with(&[RATE]);
    let call = node.call("fire", json!({}));
    let alice = call.join("alice", amr_wb());
    let mut phone = Client::bind("phone", call.ip);
    let offer = phone.phone_sdp(OFFER);
    assert_mentions(&call.offer(&mut phone, &offer, json!({})), &[" RTP/AVP 96\r\n", "a=rtpmap:96 opus/48000/2\r\n"]);

    say(&call, &alice, &Sound::speech().packets(AmrWb, 20));
    let heard = hear(&phone, SPEECH_FRAMES);
    assert_one_stream(&heard, 960);
    assert_eq!(header(&heard[1]).1.wrapping_sub(header(&heard[0]).1), 960);
    Sound::of(&heard, Opus).assert_is_the_speech("AMR-WB to Opus");

    let mut damaged = speech(10);
    damaged.swap(20, 23);
    damaged.remove(60);
    // The first packet has no frames, which the node sees. The second has an odd length for two equal frames, which
    // only the library does.
    damaged[90] = [&damaged[90][..12], &[0x03, 0]].concat();
    damaged[120] = [&damaged[120][..12], &[0x89, 1, 2, 3]].concat();
    say(&call, &phone, &damaged);
    Sound::of(&hear(&alice, SPEECH_FRAMES), AmrWb).assert_is_the_speech("damaged Opus to AMR-WB");
    assert_eq!(node.drops("wrong_packing"), 1);
}

#[test]
fn a_mix_has_both_talkers() {
    let node = Setup::Epoll.start_with(&[RATE]);
    let call = node.call("fire", json!({"mix": true, "floor": {"mode": "multi_talker"}}));
    let [one, other, listener] = ["one", "other", "listener"].map(|name| call.join(name, opus()));
    let tones = [500, 1300].map(|hz| Sound::tone(hz, 90).packets(Opus, 40));

    call.act("request", &one);
    call.act("request", &other);
    send_all(&call, &one, &tones[0]);
    send_all(&call, &other, &tones[1]);

    let heard = Sound::of(&hear(&listener, 90), Opus);
    assert!(heard.frames_with(500) > 80 && heard.frames_with(1300) > 40);
    let heard = Sound::of(&hear(&one, 40), Opus);
    assert!(heard.frames_with(1300) > 35 && heard.frames_with(500) == 0);
}

#[test]
fn without_the_library_it_passes_between_those_who_have_it() {
    let recordings = Recordings::new();
    let broken = tempfile::tempdir().unwrap();
    fs::write(broken.path().join("libopus.so.0"), "").unwrap();
    let ip = own_loopback().to_string();
    let without = |subcommand| {
        let mut command = command(subcommand, &[recordings.option(), RATE, ("--media-ip", &ip)]);
        command.env("LD_LIBRARY_PATH", broken.path());
        command
    };
    assert_mentions(&Process::output(&mut without("check")), &["ok    codecs", "warn  codecs", "libopus0"]);
    let node = Node::spawn(without("serve"));
    let call = node.call("fire", json!({"record": true}));
    let mut events = call.events();
    let [one, other] = ["one", "other"].map(|name| call.join(name, opus()));
    let packets = speech(20);

    say(&call, &one, &packets);

    assert_eq!(hear(&other, SPEECH_FRAMES), packets);
    let (file, sidecar) = recordings.of(&events.find("recording.saved"));
    assert_eq!((file.extension().unwrap().to_str(), &sidecar["codec"]), (Some("pcap"), &json!("opus")));
    let reply = node.api.put(&call.leg_path("desk"), json!({"user": "desk", "invite": true, "codec": "pcma"}));
    reply.assert_problem(400, "unsupported", Some("codec"));
    assert_mentions(&reply.text, &["libopus0"]);
}
