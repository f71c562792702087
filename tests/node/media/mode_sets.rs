//! Members who have agreed to only some modes of AMR-WB.

use super::sound::Codec::{AmrWb, Pcma};
use super::sound::{SPEECH_FRAMES, Sound};
use super::*;

/// Joins an octet-aligned client by SDP.
fn join(call: &Call<'_>, name: &str, modes: &str) -> Client {
    let mut client = Client::bind(name, call.ip);
    let offer = client.sdp_with(&format!("{}\r\na=fmtp:97 octet-align=1; mode-set={modes}", sdp::AMR_WB), "");
    call.offer(&mut client, &offer, json!({}));
    client
}

/// Receives the speech, and checks that every frame has this mode.
#[track_caller]
fn hear_in_mode(listener: &Client, mode: u8) {
    let packets = hear(listener, SPEECH_FRAMES);
    assert_eq!(Vec::from_iter(packets.iter().map(|packet| packet[13] >> 3)), [mode; SPEECH_FRAMES]);
    Sound::of(&packets, AmrWb).assert_is_the_speech(&format!("mode {mode}"));
}

#[test]
fn the_node_encodes_in_a_mode_that_every_member_has() {
    let node = Setup::Epoll.start_with(&[RATE]);
    let call = node.call("yard", json!({}));
    let console = call.join("console", json!({"codec": "pcma"}));
    let radio = join(&call, "radio", "0,7,8");
    let slow = join(&call, "slow", "0,1");
    let speech = Sound::speech().packets(Pcma, 20);

    say(&call, &console, &speech);
    [&radio, &slow].into_iter().for_each(|listener| hear_in_mode(listener, 0));

    call.remove(&slow);
    say(&call, &console, &Sound::speech().packets(Pcma, 20));
    hear_in_mode(&radio, 7);
}

#[test]
fn a_talker_is_transcoded_only_while_its_mode_does_not_suit_a_member() {
    let state = crate::state::State::new();
    let mut node = Node::start_with(&[state.option(), RATE]);
    let call = node.call("yard", json!({}));
    let alice = call.join("alice", amr_wb());
    let radio = join(&call, "radio", "1,2");
    let in_mode_2 = Sound::speech().packets(AmrWb, 20);
    say(&call, &alice, &in_mode_2);
    assert_eq!(hear(&radio, SPEECH_FRAMES), in_mode_2);

    let slow = join(&call, "slow", "0,1");
    node.kill_and_restart();
    let call = node.existing_call("yard");
    say(&call, &alice, &in_mode_2);
    [&radio, &slow].into_iter().for_each(|listener| hear_in_mode(listener, 1));
    alice.media.assert_empty();

    call.remove(&slow);
    say(&call, &alice, &in_mode_2);
    assert_eq!(hear(&radio, SPEECH_FRAMES), in_mode_2);
}
