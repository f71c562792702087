//! Real softphones at their defaults, behind NATs.

use std::time::{Duration, Instant};

use super::internet::Internet;
use super::server::{PUBLIC, Release, await_kamailio};
use super::softphone::Make::{Baresip, Linphone};
use super::softphone::Softphone;
use super::terminal::{Terminal, block};
use crate::media::sound::{Codec, Sound};
use crate::support::http::Api;
use crate::support::*;

/// What Alice and Bob say, over and over: at first, and from [`LATER_S`] into their calls.
const SENTENCES: [[&str; 2]; 2] = [
    ["Engine five go ahead with your message", "Stop. Pull back. The roof is about to come down"],
    ["We need a second pump at the north gate", "Copy that. All six of us are out and safe"],
];
const LATER_S: usize = 60;
/// The least correlation of loudness at which a sentence counts as heard.
const MIN_LIKENESS: f64 = 0.8;

fn legs(api: &Api, call: &str) -> Vec<Value> {
    api.read(&format!("/v1/calls/{call}/legs"))["items"].as_array().unwrap().clone()
}

fn leg(api: &Api, phone: &Softphone) -> Value {
    let user = format!("sip:{}@{PUBLIC}", phone.user);
    legs(api, "fire").into_iter().find(|leg| leg["user"] == user).unwrap_or_else(|| panic!("{user} has left"))
}

fn packets_sent(leg: &Value) -> u64 {
    leg["stats"]["media_packets_sent"].as_u64().unwrap()
}

/// The talker holds the floor by its keys until the listener has been sent 7 s, which hold a whole sentence.
fn talk(api: &Api, talker: &Softphone, listener: &Softphone) {
    let talkers = || api.read("/v1/calls/fire/floor")["talkers"].take();
    talker.press("*");
    wait_until("the floor to be granted", || talkers()[0] == leg(api, talker)["id"]);
    await_speech(|| leg(api, listener), 7);
    talker.press("#");
    wait_until("the floor to be released", || talkers() == json!([]));
}

fn await_speech(leg: impl Fn() -> Value, seconds: u64) {
    let before = packets_sent(&leg());
    wait_until("speech to be sent", || {
        std::thread::sleep(Duration::from_millis(100));
        packets_sent(&leg()) >= before + 50 * seconds
    });
}

/// Follows the page with this script. The phones take turns to talk, and do so again after each pause.
fn follow_the_page(script: &str, pause: Option<Duration>) {
    let internet = Internet::new();
    let node = Terminal::open(&block("sh", "floorplane serve"));
    node.await_output(" ready ");
    let api = Api::new("http://127.0.0.1:8380");
    let commands = block("sh", "apt install kamailio") + &block("sh", "local.cfg");
    let mut kamailio = Terminal::open(&commands.replace("group-ng.cfg", script));
    await_kamailio(&mut kamailio.process, PUBLIC);

    let sentences = SENTENCES.map(|texts| texts.map(Sound::saying));
    let microphones = sentences.each_ref().map(|[first, later]| first.repeated(LATER_S).then(&later.repeated(LATER_S)));
    // The phones share a NAT, so the node cannot tell them apart by their address.
    let home = internet.host_behind_nat();
    let alice = Softphone::start(Baresip, "alice", &home, &microphones[0]);
    let bob = Softphone::start(Linphone, "bob", &home, &microphones[1]);
    for phone in [&bob, &alice] {
        phone.dial("fire");
        phone.await_connection();
    }
    let shown = Terminal::open(&block("sh", "floorplane ctl")).process.succeed();
    assert_mentions(&shown, &["sip:alice@", "sip:bob@"]);

    talk(&api, &alice, &bob);
    talk(&api, &bob, &alice);
    if let Some(pause) = pause {
        let start = Instant::now();
        while start.elapsed() < pause {
            assert_eq!(legs(&api, "fire").len(), 2, "members after {:?} of quiet", start.elapsed());
            std::thread::sleep(Duration::from_secs(1));
        }
        talk(&api, &alice, &bob);
        talk(&api, &bob, &alice);
    }
    for phone in [&alice, &bob] {
        let drops = leg(&api, phone)["stats"]["drops"].take();
        assert!(drops.as_object().unwrap().keys().all(|reason| reason == "rtcp_report"), "{drops}");
    }
    alice.hang_up();
    bob.hang_up();
    wait_until("both to leave", || api.read("/v1/node")["calls"] == 0);

    for (listener, heard) in [alice.heard(), bob.heard()].iter().enumerate() {
        for (talker, sentences) in sentences.iter().enumerate() {
            for (round, sentence) in sentences.iter().enumerate() {
                let likeness = heard.likeness(sentence);
                let what = format!("phone {listener} and \"{}\": {likeness:.3}", SENTENCES[talker][round]);
                println!("{what}");
                assert_eq!(likeness >= MIN_LIKENESS, talker != listener && (round == 0 || pause.is_some()), "{what}");
            }
        }
    }
}

#[test]
fn the_page_leads_to_phones_that_talk_before_and_after_a_quiet_minute() {
    isolated(|| follow_the_page("group-ng.cfg", Some(Duration::from_secs(60))));
}

#[test]
fn the_page_also_works_over_http() {
    isolated(|| follow_the_page("group-http.cfg", None));
}

#[test]
fn three_phones_without_floor_control_each_hear_the_other_two() {
    isolated(|| {
        let internet = Internet::new();
        let (node, _kamailio) = Release::Installed.start_in_public("group-ng.cfg");
        node.api.put("/v1/calls/fire", json!({"floor": {"mode": "none"}})).expect(201);
        let members = [(Baresip, "alice", 400), (Linphone, "bob", 700), (Baresip, "carol", 1000)];
        let phones = members
            .map(|(make, user, hz)| Softphone::start(make, user, &internet.host_behind_nat(), &Sound::tone(hz, 3000)));
        for phone in &phones {
            phone.dial("fire");
            phone.await_connection();
        }
        await_speech(|| leg(&node.api, &phones[2]), 4);
        phones.iter().for_each(Softphone::hang_up);

        for (phone, (_, user, own_hz)) in phones.into_iter().zip(members) {
            let heard = phone.heard();
            for (.., hz) in members {
                let frames = heard.frames_with(hz);
                assert!(if hz == own_hz { frames == 0 } else { frames >= 100 }, "{user}: {frames} frames of {hz} Hz");
            }
        }
    });
}

#[test]
fn a_phone_joins_a_group_as_a_g711_console() {
    isolated(|| {
        let internet = Internet::new();
        let (node, _kamailio) = Release::Installed.start_in_public("group-ng.cfg");
        let call = node.call("fire", json!({}));
        let mut radio = internet.public_host().client("radio");
        let offer = radio.sdp_with("RTP/AVP 97\r\na=rtpmap:97 AMR-WB/16000\r\na=fmtp:97 octet-align=1", "");
        call.offer(&mut radio, &offer, json!({}));
        let desk = Softphone::start(Baresip, "alice", &internet.host_behind_nat(), &Sound::tone(400, 3000));
        desk.dial("fire");
        desk.await_connection();
        assert_has(&leg(&node.api, &desk), json!({"codec": "pcmu", "floor": null, "ptt": "dtmf"}));

        desk.press("*");
        let mut packets = Vec::new();
        wait_until("the console's tone", || {
            packets.extend((0..25).map(|_| radio.media.receive()));
            Sound::of(&packets, Codec::AmrWb).frames_with(400) >= 20
        });
        desk.press("#");
        wait_until("the floor to be released", || node.api.read("/v1/calls/fire/floor")["talkers"] == json!([]));

        let tone = Sound::tone(1500, 100).packets(Codec::AmrWb, 20);
        call.act("request", &radio);
        for packet in &tone {
            radio.media.send(packet);
            std::thread::sleep(Duration::from_millis(20));
        }
        desk.hang_up();
        let heard = desk.heard();
        assert!(heard.amplitudes(1500).filter(|&amplitude| amplitude > 5000.0).count() >= 20);
        assert_eq!(heard.frames_with(400), 0);
    });
}

#[test]
fn two_phones_behind_nats_call_each_other_through_the_proxy() {
    for makes in [[Baresip, Linphone], [Linphone, Baresip]] {
        isolated(|| {
            let internet = Internet::new();
            let (node, _kamailio) = Release::Installed.start_in_public("proxy.cfg");
            let alice = Softphone::start(makes[0], "alice", &internet.host_behind_nat(), &Sound::tone(400, 3000));
            let bob = Softphone::start(makes[1], "bob", &internet.host_behind_nat(), &Sound::tone(1000, 3000));
            alice.dial("bob");
            bob.answer();
            alice.await_connection();

            let call = node.api.read("/v1/calls")["items"][0].take();
            assert_has(&call, json!({"kind": "private", "floor": {"mode": "none"}}));
            let legs = || legs(&node.api, call["id"].as_str().unwrap());
            await_speech(|| legs().into_iter().min_by_key(packets_sent).unwrap(), 3);
            for leg in legs() {
                assert_mentions(leg["local_sdp"].as_str().unwrap(), &["RTP/AVP", "telephone-event/8000"]);
            }
            bob.hang_up();

            for (phone, own_hz, other_hz) in [(alice, 400, 1000), (bob, 1000, 400)] {
                let heard = phone.heard();
                // On a busy machine a phone sends silence when it is late, so not every frame has the tone.
                assert!(
                    heard.amplitudes(other_hz).filter(|amplitude| (7800.0..8200.0).contains(amplitude)).count() >= 50
                );
                assert_eq!(heard.frames_with(own_hz), 0);
            }
            node.assert_holds(0, 0);
        });
    }
}
