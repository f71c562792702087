//! A node that cannot load the AMR-WB libraries.

use super::sound::Codec::AmrWb;
use super::sound::Sound;
use super::*;
use crate::state::State;
use crate::support::node::command;

const PACKAGES: &[&str] = &["libopencore-amrwb0", "libvo-amrwbenc0"];

#[test]
fn it_refuses_only_what_needs_them_and_keeps_its_stored_calls() {
    let state = State::new();
    let recordings = Recordings::new();
    let broken = tempfile::tempdir().unwrap();
    fs::write(broken.path().join("libopencore-amrwb.so.0"), "").unwrap();
    let mut node = Node::start_with(&[state.option()]);
    let call = node.call("fire", json!({"mix": true}));
    let [alice, bob] = ["alice", "bob"].map(|name| call.join(name, amr_wb()));
    let console = call.join("console", json!({"codec": "pcmu"}));
    node.kill();
    let ip = node.ip().to_string();
    let without = |subcommand| {
        let mut command = command(subcommand, &[state.option(), recordings.option(), RATE, ("--media-ip", &ip)]);
        command.env("LD_LIBRARY_PATH", broken.path());
        command
    };
    assert_mentions(&Process::output(&mut without("check")), &[&["warn  codecs"], PACKAGES].concat());
    node = Node::spawn(without("serve"));

    let call = node.existing_call("fire");
    let speech = Sound::tone(500, 25).packets(AmrWb, 20);
    let mut events = call.events();
    call.change(json!({"record": true}));
    call.change_leg(&console, json!({"priority": 1}));
    call.add("carol", amr_wb());
    say(&call, &alice, &speech);
    assert_eq!(hear(&bob, 25), speech);
    node.await_drops("no_codec", 25);
    assert_eq!(call.leg(&console)["stats"]["media_packets_sent"], 0);
    assert_eq!(node.api.read(&call.path)["mix"], true);
    let (file, _) = recordings.of(&events.find("recording.saved"));
    assert_eq!(ffprobe(&file), ("amr_wb".into(), 16_000, 500));

    let police = node.call("police", json!({}));
    police.join("dave", amr_wb());
    let by_sdp = json!({"user": "desk", "sdp": console.phone_sdp("RTP/AVP 8")});
    for (reply, field) in [
        (node.api.patch(&police.path, json!({"mix": true})), "mix"),
        (node.api.put(&police.leg_path("desk"), json!({"user": "desk", "invite": true, "codec": "pcma"})), "codec"),
        (node.api.put(&police.leg_path("desk"), by_sdp), "sdp"),
    ] {
        reply.assert_problem(400, "unsupported", Some(field));
        assert_mentions(&reply.text, PACKAGES);
    }
}
