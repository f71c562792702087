//! A real phone with `mediaenc=srtp-mand`. The test is the SIP server that answers it.

use std::fs;
use std::net::UdpSocket;

use super::*;
use crate::media::sound::{Codec, Sound};
use crate::state::{State, await_saved};

const CONFIG: &str = "sip_listen 127.0.0.1:5070\nnet_interface 127.0.0.1\ndns_server 127.0.0.1:53\n\
    audio_source aubridge,echo\naudio_player aubridge,echo\naudio_alert aubridge,unheard\n\
    module_path /usr/lib/baresip/modules\nmodule g711.so\nmodule aubridge.so\nmodule srtp.so\n\
    module_tmp account.so\nmodule_app menu.so\n";

/// The phone's loudspeaker is wired to its microphone, so it sends back whatever it can decrypt.
#[test]
fn baresip_hears_and_is_heard_before_and_after_a_restart() {
    isolated(|| {
        let state = State::new();
        let mut node = Node::start_with(&[state.option()]);
        let (call, bob) = open_call(&node);
        let server = UdpSocket::bind("127.0.0.1:5060").unwrap();
        server.set_read_timeout(Some(TIMEOUT)).unwrap();
        let directory = tempfile::tempdir().unwrap();
        fs::write(directory.path().join("config"), CONFIG).unwrap();
        fs::write(directory.path().join("accounts"), "<sip:phone@127.0.0.1>;regint=0;mediaenc=srtp-mand\n").unwrap();
        let arguments = ["-4", "-f", ".", "-e", "/dial sip:fire@127.0.0.1:5060"];
        let _phone = Process::spawn(tool("baresip").args(arguments).current_dir(directory.path()));

        let mut invite = [0; 4096];
        let (length, from) = server.recv_from(&mut invite).unwrap();
        let (head, offer) = str::from_utf8(&invite[..length]).unwrap().split_once("\r\n\r\n").unwrap();
        assert_mentions(offer, &[" RTP/SAVP ", "a=crypto:"]);
        let leg = node.api.put(&call.leg_path("phone"), json!({"user": "phone", "sdp": offer})).expect(201);
        server.send_to(accept(head, leg["local_sdp"].as_str().unwrap()).as_bytes(), from).unwrap();

        assert_echoes(&bob, 500);
        // Before it has set up its keys, baresip sends one RTCP packet in clear to open its NAT.
        assert!(node.drops("not_authentic") <= 1);
        assert_eq!(node.drops("replayed"), 0);
        assert_ne!(node.api.read(&call.leg_path("phone"))["stats"]["rtcp_packets_received"], 0);
        await_saved(&node);
        node.kill_and_restart();
        assert_echoes(&bob, 1300);
    });
}

/// The 200 response to an INVITE with these headers.
fn accept(head: &str, sdp: &str) -> String {
    let line = |name| head.lines().find(|line| line.starts_with(name)).unwrap();
    let copied = ["Via:", "From:", "Call-ID:", "CSeq:", "To:"].map(line).join("\r\n");
    format!(
        "SIP/2.0 200 OK\r\n{copied};tag=fire\r\nContact: <sip:fire@127.0.0.1:5060>\r\n\
         Content-Type: application/sdp\r\nContent-Length: {}\r\n\r\n{sdp}",
        sdp.len()
    )
}

/// Sends one packet of a tone for each packet from the phone, which thus sets the pace.
#[track_caller]
fn assert_echoes(talker: &Client, hz: usize) {
    let tone = Sound::tone(hz, 100).packets(Codec::Pcmu, 20);
    while arrival::try_receive(&talker.media.socket).is_some() {}
    let echo = tone.iter().map(|packet| {
        talker.media.send(packet);
        next_rtp(|| talker.media.receive())
    });
    let frames = Sound::of(&Vec::from_iter(echo), Codec::Pcmu).frames_with(hz);
    assert!(frames >= 50, "{frames} frames of the tone came back");
}
