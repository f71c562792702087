//! What is recorded, and what is left of it after a crash.

use std::os::unix::fs::PermissionsExt;

use super::sound::Codec::{AmrWb, Opus, Pcma};
use super::sound::{SPEECH_FRAMES, Sound};
use super::*;
use crate::state::{State, await_saved};
use crate::support::node::command;

const WAV_HEADER_BYTES: usize = 44;

fn pcm(rate_hz: u32, millis: u32) -> (String, u32, u32) {
    ("pcm_s16le".into(), rate_hz, millis)
}

#[test]
fn each_burst_has_a_file_that_plays_and_a_sidecar() {
    let recordings = Recordings::new();
    let node = Setup::Uring.start_with(&[recordings.option(), RATE]);
    let settings = json!({"record": true, "group": "sip:\"fire\"@example.org", "urgency": "emergency"});
    let call = node.call("..%2F..%2Ffire", settings);
    let alice = call.join_on(0, "alice", json!({"alias": "../engine 5", "priority": 7, "class": "preemptive"}));
    let bob = call.join_on(1, "bob", json!({}));
    let mut events = call.events();
    let mut speech = Sound::speech().packets(AmrWb, 20);
    let before = std::time::SystemTime::now();
    speech.swap(30, 32);
    speech.remove(50);

    alice.send(REQUEST, &[(field::PRIORITY, &[7, 0]), (field::LOCATION, &[6, 0xc0, 0, 0, 0xc0, 0, 0])]);
    alice.expect_grant(&[&bob]);
    send_all(&call, &alice, &speech);
    // The speech has an SSRC that GStreamer chose, so Floor Taken was sent again.
    bob.expect_taken_by(&alice);
    alice.free_floor(&[&bob]);
    call.act("request", &bob);
    send_all(&call, &bob, &Sound::speech().packets(Pcma, 30));
    node.api.delete(&call.path).expect(204);

    let mut saved = [(); 2].map(|()| events.find("recording.saved"));
    saved.sort_by_key(|event| event["leg"].to_string());
    let millis = 20 * SPEECH_FRAMES as u32;
    for (event, leg, rate_hz) in [(&saved[0], "alice", 16_000), (&saved[1], "bob", 8_000)] {
        assert_has(event, json!({"call": "../../fire", "leg": leg, "duration_ms": millis, "complete": true}));
        let (file, _) = recordings.of(event);
        assert_eq!(ffprobe(&file), pcm(rate_hz, millis));
        let sound = Sound::from_bytes(&fs::read(&file).unwrap()[WAV_HEADER_BYTES..], rate_hz as usize);
        sound.assert_is_the_speech(&format!("the recording of {leg}"));
        assert_eq!(file.metadata().unwrap().permissions().mode() & 0o007, 0);
    }
    let (file, sidecar) = recordings.of(&saved[0]);
    let expected = json!({
        "format": 1, "file": saved[0]["file"], "call": "../../fire", "group": "sip:\"fire\"@example.org",
        "leg": "alice", "user": alice.user, "alias": "../engine 5", "urgency": "emergency", "class": "preemptive",
        "priority": 7, "location": {"type": 6, "value": "c00000c00000", "latitude": -45.0, "longitude": -90.0},
        "codec": "amr-wb-octet", "duration_ms": millis, "packets": speech.len(), "end": "release", "complete": true,
    });
    assert_has(&sidecar, expected);
    assert!(
        sidecar["started"].as_str() < saved[0]["time"].as_str()
            && file.metadata().unwrap().modified().unwrap() >= before
    );
    assert_eq!(sidecar["started"].as_str().unwrap()[..4], saved[0]["file"].as_str().unwrap()[..4]);
    assert_has(&recordings.of(&saved[1]).1, json!({"codec": "pcma", "location": null, "end": "left"}));
    let names = recordings.files().into_iter().map(|file| file.file_stem().unwrap().to_str().unwrap().to_owned());
    let is_plain = |name: &String| name.chars().all(|it| it.is_ascii_hexdigit() || "TZ.-".contains(it));
    assert_eq!((names.filter(is_plain).count(), recordings.files().len()), (4, 4));
}

#[test]
fn pauses_in_dtx_keep_their_length() {
    let recordings = Recordings::new();
    let node = Setup::Epoll.start_with(&[recordings.option(), RATE]);
    let call = node.call("fire", json!({"record": true}));
    let [alice, _bob] = ["alice", "bob"].map(|name| call.join(name, amr_wb()));
    let mut events = call.events();
    let mut packets = Vec::new();
    for (number, packet) in Sound::tone(500, 60).packets(AmrWb, 20).into_iter().enumerate() {
        match number {
            10..50 if number % 8 == 2 => packets.push([&packet[..13], &[0x4c, 0, 0, 0, 0, 0x12]].concat()),
            10..50 => {}
            _ => packets.push(packet),
        }
    }

    say(&call, &alice, &packets);

    let (file, sidecar) = recordings.of(&events.find("recording.saved"));
    assert_eq!(ffprobe(&file), pcm(16_000, 1200));
    assert_has(&sidecar, json!({"packets": 25, "packets_unused": 0}));
}

#[test]
fn packets_that_are_only_recorded_never_wake_the_codec_thread() {
    let recordings = Recordings::new();
    let node = Node::start_with(&[recordings.option(), RATE, ("--workers", "1")]);
    let [alice, bob] = node.call("fire", json!({"record": true})).members(["alice", "bob"]);

    alice.take_floor(&[&bob]);
    (0..100).for_each(|_| alice.talk_to(&[&bob]));

    let state = &node.process.thread_statuses("codec-0")[0];
    let sleeps = state.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:\t")).unwrap();
    assert!(sleeps.parse::<u32>().unwrap() < 30, "it has gone to sleep {sleeps} times");
}

#[test]
fn end_to_end_media_is_captured_as_it_came() {
    let recordings = Recordings::new();
    let node = Setup::Epoll.start_with(&[recordings.option()]);
    let call = node.call("fire", json!({"record": true, "end_to_end": true, "floor": {"mode": "none"}}));
    let [alice, bob] = ["alice", "bob"].map(|name| call.add(name, amr_wb()));
    let mut events = call.events();

    let spoken = [(); 3].map(|()| alice.speak());
    spoken.iter().for_each(|packet| bob.hear(packet));
    call.remove(&alice);

    let (file, sidecar) = recordings.of(&events.find("recording.saved"));
    assert_has(&sidecar, json!({"end_to_end": true, "packets": 3, "class": null, "end": "left"}));
    let captured = Process::output(tool("tshark").args("-n -T fields -e udp.payload -r".split(' ')).arg(file));
    let hex = |packet: Vec<u8>| packet.iter().map(|octet| format!("{octet:02x}")).collect::<String>();
    assert_eq!(captured.lines().collect::<Vec<_>>(), spoken.map(hex));
}

#[test]
fn a_proxy_has_both_parties_of_a_phone_call_recorded() {
    let recordings = Recordings::new();
    let node = Setup::Epoll.start_with(&[recordings.option(), ("--ng", "127.0.0.1:0"), RATE]);
    let ng = node.ng();
    let mut events = node.api.events("", None);
    let [mut alice, mut bob] = ["alice", "bob"].map(|name| Client::bind(name, own_loopback()));
    let keys = |party: &Client, more| {
        merged(json!({"call-id": "phone", "from-tag": "alice", "sdp": party.phone_sdp("RTP/AVP 8")}), more)
    };
    bob.follow(&ng.sdp("offer", keys(&alice, json!({"flags": ["mc-record"]}))));
    alice.follow(&ng.sdp("answer", keys(&bob, json!({"to-tag": "bob"}))));

    let tone = Sound::tone(500, 15).packets(Pcma, 20);
    [&alice, &bob].into_iter().for_each(|party| send_all(&node.existing_call("phone"), party, &tone));
    assert!(ng.delete(json!({"call-id": "phone", "from-tag": "alice"})));

    let mut saved = [(); 2].map(|()| events.find("recording.saved"));
    saved.sort_by_key(|event| event["leg"].to_string());
    for (event, leg) in saved.iter().zip(["alice", "bob"]) {
        assert_has(event, json!({"leg": leg, "duration_ms": 300}));
    }
}

#[test]
fn no_speech_is_lost_when_a_party_changes_its_codec_under_one_ssrc() {
    let recordings = Recordings::new();
    let node = Setup::Epoll.start_with(&[recordings.option(), ("--ng", "127.0.0.1:0"), RATE]);
    let ng = node.ng();
    let mut events = node.api.events("", None);
    let [mut alice, bob] = ["alice", "bob"].map(|name| Client::bind(name, own_loopback()));
    let amr_wb = Sound::tone(500, 1).packets(AmrWb, 20).remove(0).split_off(12);
    let mut sequence = 0_u16;
    // The node cannot decode G.722 (payload type 9), and the DTMF events of payload type 101 are not speech.
    let parts = [
        (0, vec![0xd5; 160], 25),
        (8, vec![0x2a; 160], 100),
        (101, vec![1, 10, 0, 160], 3),
        (97, amr_wb, 10),
        (9, vec![7; 160], 5),
    ];

    for (payload_type, payload, count) in parts {
        let audio = format!("RTP/AVP {payload_type}");
        let keys = json!({"call-id": "phone", "from-tag": "alice", "to-tag": "bob", "flags": ["mc-record"]});
        ng.sdp("offer", merged(keys.clone(), json!({"sdp": alice.phone_sdp(&audio)})));
        alice.follow(&ng.sdp("answer", merged(keys, json!({"sdp": bob.phone_sdp(&audio)}))));
        let packet = |_| {
            sequence += 1;
            let timestamp = u32::from(sequence) * if payload_type == 97 { 320 } else { 160 };
            [&[0x80, payload_type][..], &sequence.to_be_bytes(), &timestamp.to_be_bytes(), &[9; 4], &payload].concat()
        };
        send_all(&node.existing_call("phone"), &alice, &Vec::from_iter((0..count).map(packet)));
    }
    assert!(ng.delete(json!({"call-id": "phone", "from-tag": "alice"})));

    let mut files = [(); 4].map(|()| recordings.of(&events.find("recording.saved")));
    files.sort_by_key(|(_, sidecar)| sidecar["started"].to_string());
    let contents = files.each_ref().map(|(_, sidecar)| json!([sidecar["codec"], sidecar["packets"]]));
    assert_eq!(json!(contents), json!([["pcmu", 25], ["pcma", 100], ["amr-wb-octet", 10], [null, 5]]));
    assert_eq!([0, 1, 2].map(|index| ffprobe(&files[index].0)), [pcm(8_000, 500), pcm(8_000, 2000), pcm(16_000, 200)]);
}

#[test]
fn a_burst_that_is_cut_by_a_take_over_or_by_sigkill_is_readable_and_announced() {
    let state = State::new();
    let recordings = Recordings::new();
    let mut node = Node::start_with(&[state.option(), recordings.option(), RATE]);
    let call = node.call("fire", json!({"record": true}));
    let [alice, bob] = ["alice", "bob"].map(|name| call.join(name, amr_wb()));
    let speech = Sound::speech().packets(AmrWb, 20);
    let announced = |node: &Node| node.api.events("", Some(1)).find("recording.saved");
    alice.take_floor(&[&bob]);

    send_all(&call, &alice, &speech[..30]);
    node.take_over(&[]);
    let first = announced(&node);
    assert_has(&first, json!({"call": "fire", "leg": "alice", "duration_ms": 600, "complete": false}));
    assert_eq!(ffprobe(&recordings.of(&first).0), pcm(16_000, 600));

    send_all(&node.existing_call("fire"), &alice, &speech[30..80]);
    let has_all = |file: &PathBuf| {
        let header_says = |bytes: Vec<u8>| bytes.get(40..44) == Some(&32_000_u32.to_le_bytes());
        fs::read(file).is_ok_and(header_says)
    };
    let file = wait_for("a second of speech in a file", || recordings.files().into_iter().find(has_all));
    await_saved(&node);
    node.kill();
    assert_eq!(ffprobe(&file), pcm(16_000, 1000));
    let open: Value = serde_json::from_slice(&fs::read(file.with_extension("open.json")).unwrap()).unwrap();
    assert_has(&open, json!({"user": alice.user, "end": null, "complete": false}));

    node.restart(&[]);
    let (second, sidecar) = recordings.of(&announced(&node));
    assert_eq!(second, file);
    assert_has(&sidecar, json!({"user": alice.user, "duration_ms": 1000, "end": "interrupted", "complete": false}));
    let call = node.existing_call("fire");
    let mut events = call.events();
    say(&call, &bob, &speech[..5]);
    assert_has(&events.find("recording.saved"), json!({"leg": "bob", "duration_ms": 100, "complete": true}));
    assert_eq!(recordings.files().len(), 6);
}

#[test]
fn without_a_directory_record_is_refused_and_a_stored_call_says_so() {
    let state = State::new();
    let recordings = Recordings::new();
    let mut node = Node::start_with(&[state.option(), recordings.option()]);
    let [alice, bob] = node.call("fire", json!({"record": true})).members(["alice", "bob"]);
    node.kill();
    node = Node::start_with(&[state.option(), ("--media-ip", &node.ip().to_string())]);
    let call = node.existing_call("fire");
    let mut events = call.events();

    call.change(json!({"urgency": "emergency"}));
    call.act("request", &alice);
    alice.talk_to(&[&bob]);

    assert_has(&events.find("recording.failed"), json!({"leg": "alice", "reason": "no_directory"}));
    assert_eq!([node.drops("not_recorded"), node.metric("events_total", "recording.failed")], [3, 1]);
    let refusal = node.api.put("/v1/calls/police", json!({"record": true}));
    refusal.assert_problem(400, "unsupported", Some("record"));
    assert_mentions(&refusal.text, &["--record-dir"]);
}

#[test]
fn a_directory_that_cannot_be_written_fails_the_check_and_the_start() {
    let recordings = Recordings::new();
    let file = tempfile::NamedTempFile::new().unwrap();
    let report = Process::output(&mut command("check", &[recordings.option()]));
    assert_mentions(&report, &["ok    record", "MiB free", "ok    codecs"]);
    assert_eq!(recordings.files(), [""; 0].map(PathBuf::from));

    let bad = [("--record-dir", file.path().to_str().unwrap())];
    assert_mentions(&Process::run(&mut command("check", &bad)).stdout, &["FAIL  record"]);
    Process::run(&mut command("serve", &bad)).assert_refused(&["--record-dir", bad[0].1]);
}

#[test]
fn a_private_call_is_recorded_as_its_answer_has_agreed() {
    let recordings = Recordings::new();
    let node = Setup::Epoll.start_with(&[recordings.option(), ("--ng", "127.0.0.1:0"), RATE]);
    let ng = node.ng();
    let mut events = node.api.events("", None);
    let key = "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:ZXhhbXBsZS5vcmcgZXhhbXBsZS5vcmcgZXhhbXBs";
    let offer = format!("RTP/AVP 96 97 8\r\na=rtpmap:96 opus/48000/2\r\na=rtpmap:97 EVS/16000\r\n{key}");
    // The callee answers Opus with a number of its own, and declines the optional keys (RFC 8643). What it sends as EVS
    // would pass for AMR-WB.
    let cases = [
        ("RTP/AVP 111\r\na=rtpmap:111 opus/48000/2", Opus, "wav", json!("opus")),
        ("RTP/AVP 8", Pcma, "wav", json!("pcma")),
        ("RTP/AVP 97\r\na=rtpmap:97 EVS/16000", AmrWb, "pcap", json!(null)),
    ];
    for (number, (answer, sent, extension, codec)) in cases.into_iter().enumerate() {
        let [alice, mut bob] = ["alice", "bob"].map(|name| Client::bind(name, own_loopback()));
        let id = number.to_string();
        let keys = json!({"call-id": id, "from-tag": "alice", "flags": ["mc-record"]});
        bob.follow(&ng.sdp("offer", merged(keys.clone(), json!({"sdp": alice.phone_sdp(&offer)}))));
        ng.sdp("answer", merged(keys.clone(), json!({"to-tag": "bob", "sdp": bob.phone_sdp(answer)})));
        let mut packets = Sound::speech().packets(sent, 20);
        packets.truncate(SPEECH_FRAMES);

        send_all(&node.existing_call(&id), &bob, &packets);
        assert!(ng.delete(json!({"call-id": id, "from-tag": "alice"})));

        let (file, sidecar) = recordings.of(&events.find("recording.saved"));
        assert_eq!((file.extension().unwrap().to_str(), &sidecar["codec"]), (Some(extension), &codec));
        if extension == "wav" {
            let rate_hz = ffprobe(&file).1 as usize;
            Sound::from_bytes(&fs::read(&file).unwrap()[WAV_HEADER_BYTES..], rate_hz).assert_is_the_speech(answer);
        }
    }
}
