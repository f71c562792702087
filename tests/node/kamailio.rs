//! The Kamailio scripts in `tools/kamailio`, unchanged, between real SIP clients and the node.

use std::cell::{Cell, RefCell};
use std::f64::consts::TAU;
use std::fs;
use std::net::UdpSocket;
use std::path::Path;
use std::time::Duration;

use tempfile::TempDir;

use crate::media::sound::{Codec, Sound};
use crate::support::arrival::receive_datagram;
use crate::support::sdp::address;
use crate::support::*;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const PROXY: &str = "127.0.0.1:5060";
const RATE_HZ: usize = 8000;

/// Starts a node on the ports that the scripts expect, and Kamailio with one of the scripts. The caller must be in a
/// network namespace of its own.
fn start(route: &str) -> (Node, Process, TempDir) {
    let node = Node::start_with(&[("--http", "127.0.0.1:8380"), ("--ng", "127.0.0.1:2223")]);
    let directory = tempfile::tempdir().unwrap();
    // Kamailio forks many processes. In a PID namespace, they all end when the first one does.
    let mut command = tool("unshare");
    command.args(["--pid", "--kill-child"]).arg(tool("kamailio").get_program());
    command.args(["-DD", "-E", "-f", &format!("{ROOT}/tools/kamailio/{route}"), "-Y"]).arg(directory.path());
    let mut kamailio = Process::spawn(&mut command);

    let probe = UdpSocket::bind("127.0.0.1:0").unwrap();
    probe.set_read_timeout(Some(Duration::from_millis(50))).unwrap();
    let options = format!(
        "OPTIONS sip:{PROXY} SIP/2.0\r\nVia: SIP/2.0/UDP {};branch=z9hG4bK1\r\nMax-Forwards: 0\r\n\
         From: <sip:probe@{PROXY}>;tag=1\r\nTo: <sip:{PROXY}>\r\nCall-ID: probe\r\nCSeq: 1 OPTIONS\r\n\r\n",
        probe.local_addr().unwrap()
    );
    wait_until("Kamailio to answer", || {
        assert_eq!(kamailio.status(), None, "Kamailio has ended");
        probe.send_to(options.as_bytes(), PROXY).unwrap();
        probe.recv(&mut [0; 2048]).is_ok()
    });
    (node, kamailio, directory)
}

/// A member's SIP dialog. SIPp runs once for each request, and the test itself holds the member's media ports.
struct Dialog {
    name: &'static str,
    /// The `To` header and the request URI.
    peer: RefCell<[String; 2]>,
    sequence: Cell<u32>,
}

impl Dialog {
    fn new(name: &'static str) -> Self {
        let peer = ["<sip:fire@example.org>", "sip:fire@example.org"].map(String::from);
        Self { name, peer: peer.into(), sequence: Cell::new(0) }
    }

    /// Runs one of SIPp's scenarios, and returns the 200 OK.
    fn send(&self, scenario: &str, content_type: &str, content: &str) -> String {
        let trace = tempfile::NamedTempFile::new().unwrap();
        let name = self.name;
        let [to, target] = self.peer.borrow().clone();
        self.sequence.set(self.sequence.get() + 1);
        let mut sipp = tool("sipp");
        sipp.args([PROXY, "-sf", &format!("{ROOT}/tests/sipp/{scenario}.xml"), "-cid_str", &format!("{name}-call")]);
        sipp.args("-i 127.0.0.1 -ci 127.0.0.1 -m 1 -r 1000 -nostdin -trace_msg -message_file".split(' '))
            .arg(trace.path());
        sipp.args(["-base_cseq", &self.sequence.get().to_string()]);
        let user = format!("sip:{name}@example.org");
        let keys = [("target", &*target), ("to", &to), ("user", &user), ("from_tag", name)];
        for (key, value) in keys.into_iter().chain([("content_type", content_type), ("content", content.trim_end())]) {
            sipp.args(["-key", key, value]);
        }
        let ended = Process::run(&mut sipp);
        let trace = fs::read_to_string(trace).unwrap();
        assert_eq!(ended.code, Some(0), "{}{trace}", ended.stderr);
        trace.split("\n-----").find(|message| message.contains("SIP/2.0 200 OK")).unwrap().into()
    }

    fn invite(&self, content_type: &str, content: &str) -> String {
        let reply = self.send("invite", content_type, content);
        let header = |name| reply.lines().find_map(|line| line.strip_prefix(name)).unwrap();
        self.peer.replace([header("To: "), header("Contact: <").split('>').next().unwrap()].map(String::from));
        reply.split_once("\r\n\r\n").unwrap().1.into()
    }
}

fn members_join_talk_move_and_leave(route: &str) {
    let (node, _kamailio, _directory) = start(route);
    let dialogs = ["alice", "bob", "carol"].map(Dialog::new);
    let [alice, bob, carol] = dialogs.each_ref().map(|dialog| {
        let mut client = Client::bind(dialog.name, own_loopback());
        let offer = client.sdp("mc_queueing;mc_priority=9;mc_implicit_request");
        let info = "--b\r\nContent-Type: application/vnd.3gpp.mcptt-info+xml\r\n\r\n<mcpttinfo/>\r\n";
        let sdp = format!("--b\r\nContent-Type: application/sdp\r\n\r\n{offer}");
        let answer = match dialog.name {
            "alice" => dialog.invite("application/sdp", &offer),
            "bob" => dialog.invite("multipart/mixed;boundary=b", &format!("{info}{sdp}\r\n--b--")),
            _ => dialog.invite("multipart/mixed;boundary=\"b\"", &format!("{sdp}{info}--b--")),
        };
        assert_mentions(&answer, &["a=fmtp:MCPTT mc_queueing;mc_priority=5\r\n"]);
        client.follow(&answer);
        client
    });
    node.assert_holds(1, 3);
    // The script created the group with the standard's timers, which would repeat Floor Idle and end the burst of a
    // slow test.
    node.api.patch("/v1/calls/fire", json!({"counters": {"c7": 1}, "timers_ms": {"t1": 120_000}})).expect(200);

    alice.request();
    for (client, news) in [(&alice, GRANTED), (&bob, TAKEN), (&carol, TAKEN)] {
        let first = std::iter::repeat_with(|| client.next_message().kind()).find(|&kind| kind != IDLE);
        assert_eq!(first, Some(news));
    }
    alice.talk_to(&[&bob, &carol]);
    let moved = bob.double(own_loopback());
    let answer = dialogs[1].invite("application/sdp", &moved.sdp("mc_queueing"));
    assert_eq!(address(&answer, "audio"), bob.media.node);
    moved.expect_taken_by(&alice);
    alice.talk_to(&[&moved, &carol]);
    alice.free_floor(&[&moved, &carol]);
    moved.burst(&[&alice, &carol]);

    dialogs[0].send("bye", "", "");
    node.assert_holds(1, 2);
    carol.burst(&[&moved]);
    for dialog in &dialogs[1..] {
        dialog.send("bye", "", "");
    }
    node.assert_holds(0, 0);
    alice.media.assert_empty();
    bob.media.assert_empty();
}

#[test]
fn a_chat_group_runs_over_ng() {
    isolated(|| members_join_talk_move_and_leave("group-ng.cfg"));
}

#[test]
fn a_chat_group_runs_over_http() {
    isolated(|| members_join_talk_move_and_leave("group-http.cfg"));
}

/// A minimal SIP user agent for either end of a call through the proxy. It covers cases that would need long SIPp
/// scenarios.
struct Agent(UdpSocket);

impl Agent {
    fn bind(port: u16) -> Self {
        let socket = UdpSocket::bind(("127.0.0.1", port)).unwrap();
        socket.connect(PROXY).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        Self(socket)
    }

    fn send(&self, head: &str, sdp: &str) {
        let content_type = if sdp.is_empty() { "" } else { "Content-Type: application/sdp\r\n" };
        self.0.send(format!("{head}{content_type}Content-Length: {}\r\n\r\n{sdp}", sdp.len()).as_bytes()).unwrap();
    }

    /// Sends a request. Each agent uses its port as its tag, and the sequence number also identifies the transaction.
    fn request(&self, (call, sequence, method): (&str, u32, &str), to: &Self, in_dialog: bool, sdp: &str) {
        let [from, to] = [self, to].map(|agent| agent.0.local_addr().unwrap());
        let dialog = format!(";tag={}\r\nRoute: <sip:{PROXY};lr>", to.port());
        let head = format!(
            "{method} sip:{to} SIP/2.0\r\nVia: SIP/2.0/UDP {from};branch=z9hG4bK{call}{sequence}{}\r\nMax-Forwards: 9\r\n\
             From: <sip:{from}>;tag={}\r\nTo: <sip:{to}>{}\r\nCall-ID: {call}\r\nCSeq: {sequence} {method}\r\n",
            if method == "ACK" { "a" } else { "" },
            from.port(),
            if in_dialog { &dialog } else { "" }
        );
        self.send(&head, sdp);
    }

    fn reply(&self, request: &str, status: u16, sdp: &str) {
        let copied =
            |line: &&str| ["Via:", "From:", "To:", "Call-ID:", "CSeq:"].iter().any(|name| line.starts_with(name));
        let tag = format!(";tag={}", self.0.local_addr().unwrap().port());
        let line = |line: &str| {
            format!("{line}{}\r\n", if line.starts_with("To:") && line.ends_with('>') { &tag } else { "" })
        };
        self.send(
            &format!("SIP/2.0 {status} X\r\n{}", request.lines().filter(copied).map(line).collect::<String>()),
            sdp,
        );
    }

    /// Waits for a message of this transaction that begins with `start`. Other messages, such as retransmissions, are
    /// skipped.
    fn expect(&self, start: &str, (call, sequence, method): (&str, u32, &str)) -> String {
        let mut buffer = [0; 4096];
        let marks = [format!("Call-ID: {call}\r"), format!("CSeq: {sequence} {method}")];
        wait_for(start, || {
            let length = receive_datagram(&self.0, &mut buffer).expect("a SIP message");
            let message = String::from_utf8_lossy(&buffer[..length]).into_owned();
            (message.starts_with(start) && marks.iter().all(|mark| message.contains(mark))).then_some(message)
        })
    }

    /// Runs a whole transaction. Returns the request and the response, as they arrived after passing the proxy.
    fn ask(
        &self,
        other: &Self,
        transaction: (&str, u32, &str),
        sdp: &str,
        (status, reply): (u16, &str),
    ) -> [String; 2] {
        self.request(transaction, other, transaction.1 > 1, sdp);
        let request = other.expect(transaction.2, transaction);
        other.reply(&request, status, reply);
        [request, self.expect(&format!("SIP/2.0 {status}"), transaction)]
    }
}

#[test]
fn a_stock_script_follows_busy_late_offers_and_the_callees_requests() {
    isolated(|| {
        let (node, _kamailio, _directory) = start("proxy.cfg");
        let [caller, callee] = [5070, 5072].map(Agent::bind);
        let [mut alice, mut bob] = ["alice", "bob"].map(|name| Client::bind(name, own_loopback()));
        let sdp = |phone: &Client| phone.phone_sdp("RTP/AVP 0");

        let [ringing, _] = caller.ask(&callee, ("busy", 1, "INVITE"), &sdp(&alice), (486, ""));
        assert_eq!(address(&ringing, "audio").ip(), node.ip());
        node.assert_holds(0, 0);

        // The offer is in the 200 OK, and the answer in the ACK.
        alice.follow(&caller.ask(&callee, ("late", 1, "INVITE"), "", (200, &sdp(&bob)))[1]);
        caller.request(("late", 1, "ACK"), &callee, true, &sdp(&alice));
        bob.follow(&callee.expect("ACK", ("late", 1, "ACK")));
        alice.talk_to(&[&bob]);

        let moved = bob.double(own_loopback());
        let [offer, answer] = callee.ask(&caller, ("late", 2, "INVITE"), &sdp(&moved), (200, &sdp(&alice)));
        assert_eq!([address(&offer, "audio"), address(&answer, "audio")], [alice.media.node, bob.media.node]);
        caller.ask(&callee, ("late", 3, "INVITE"), &(sdp(&alice) + "a=inactive\r\n"), (491, ""));
        alice.talk_to(&[&moved]);
        moved.talk_to(&[&alice]);
        callee.ask(&caller, ("late", 4, "BYE"), "", (200, ""));
        node.assert_holds(0, 0);
    });
}

/// Starts a softphone that answers by itself, plays a tone, and writes what it hears to a file.
fn baresip(directory: &Path, (name, port): (&str, u16), tone_hz: usize, commands: &[&str]) -> Process {
    fs::create_dir(directory).unwrap();
    let samples = (0..60 * RATE_HZ).map(|at| (8000.0 * (TAU * (at * tone_hz) as f64 / RATE_HZ as f64).sin()) as i16);
    let sound: Vec<u8> = samples.flat_map(i16::to_le_bytes).collect();
    let numbers =
        |numbers: &[usize]| numbers.iter().flat_map(|&number| (number as u32).to_le_bytes()).collect::<Vec<_>>();
    // The WAV format chunk says: PCM, one channel, and 2 bytes or 16 bits for each sample.
    let format = numbers(&[16, 0x1_0001, RATE_HZ, 2 * RATE_HZ, 0x10_0002]);
    let wav =
        [b"RIFF", &numbers(&[36 + sound.len()])[..], b"WAVEfmt ", &format, b"data", &numbers(&[sound.len()]), &sound];
    fs::write(directory.join("tone.wav"), wav.concat()).unwrap();
    let config = format!(
        "sip_listen 127.0.0.1:{port}\nnet_interface 127.0.0.1\ndns_server 127.0.0.1:53\n\
         audio_source aufile,tone.wav\naudio_player aubridge,unheard\naudio_alert aubridge,unheard-too\n\
         module_path /usr/lib/baresip/modules\nmodule g711.so\nmodule aufile.so\nmodule aubridge.so\nmodule sndfile.so\n\
         module_tmp account.so\nmodule_app menu.so\n"
    );
    fs::write(directory.join("config"), config).unwrap();
    let account = format!("<sip:{name}@127.0.0.1:{port}>;regint=0;answermode=auto;outbound=\"sip:{PROXY}\"\n");
    fs::write(directory.join("accounts"), account).unwrap();
    let mut baresip = tool("stdbuf");
    baresip.arg("-o0").arg(tool("baresip").get_program()).args(["-4", "-f", "."]).args(commands);
    let phone = Process::spawn(baresip.current_dir(directory));
    wait_until("baresip to start", || phone.stdout().contains("baresip is ready"));
    phone
}

/// The samples that a phone has decoded so far.
fn heard(directory: &Path) -> Vec<f64> {
    let mut files = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let wav = files.find(|path| path.to_string_lossy().ends_with("-dec.wav")).map(|path| fs::read(path).unwrap());
    let samples = wav.as_ref().and_then(|wav| wav.get(44..)).unwrap_or_default().as_chunks().0;
    samples.iter().map(|&sample| i16::from_le_bytes(sample).into()).collect()
}

/// The amplitude of this frequency in a frame.
fn amplitude(frame: &[f64], hz: usize) -> f64 {
    let sum = |wave: fn(f64) -> f64| -> f64 {
        frame.iter().enumerate().map(|(at, sample)| sample * wave(TAU * (at * hz) as f64 / RATE_HZ as f64)).sum()
    };
    2.0 * sum(f64::sin).hypot(sum(f64::cos)) / frame.len() as f64
}

#[test]
fn a_phone_joins_a_group_as_a_g711_console() {
    isolated(|| {
        let (node, _kamailio, directory) = start("group-ng.cfg");
        let call = node.call("fire", json!({}));
        let alice = call.join("alice", json!({"codec": "amr-wb-octet", "payload_type": 97}));
        let at_desk = directory.path().join("desk");
        let _desk = baresip(&at_desk, ("desk", 5070), 400, &["-e", "/dial sip:fire@127.0.0.1:5060"]);
        let desk = wait_for("the console's speech to be refused", || {
            let legs = node.api.read(&format!("{}/legs", call.path))["items"].take();
            legs.as_array()?.iter().find(|leg| leg["stats"]["dropped"].as_u64() > Some(0)).cloned()
        });
        assert_has(&desk, json!({"codec": "pcmu", "floor": null}));

        call.act("request", &alice);
        Sound::tone(1000, 40).packets(Codec::AmrWb, 20).iter().for_each(|packet| alice.media.send(packet));
        let is_tone = |frame: &&[f64]| amplitude(frame, 1000) > 5000.0;
        wait_until("the group's tone", || heard(&at_desk).chunks_exact(160).filter(is_tone).count() >= 20);
        call.act("release", &alice);

        node.api.post(&format!("{}/floor", call.path), json!({"action": "request", "leg": desk["id"]})).expect(200);
        let mut packets = Vec::new();
        wait_until("the console's tone", || {
            packets.extend((0..25).map(|_| alice.media.receive()));
            Sound::of(&packets, Codec::AmrWb).frames_with(400) >= 20
        });
        assert!(heard(&at_desk).chunks_exact(160).all(|frame| amplitude(frame, 400) < 2000.0));
    });
}

#[test]
fn two_phones_hear_each_others_tone_through_a_stock_script() {
    isolated(|| {
        let (node, _kamailio, directory) = start("proxy.cfg");
        let [at_alice, at_bob] = ["alice", "bob"].map(|name| directory.path().join(name));
        let _bob = baresip(&at_bob, ("bob", 5072), 1000, &[]);
        let mut alice = baresip(&at_alice, ("alice", 5070), 400, &["-e", "/dial sip:bob@127.0.0.1:5072"]);

        for (directory, own_hz, other_hz) in [(&at_alice, 400, 1000), (&at_bob, 1000, 400)] {
            // On a busy machine a phone sends silence when it is late, so not every frame has the tone.
            let is_tone = |frame: &&[f64]| (7800.0..8200.0).contains(&amplitude(frame, other_hz));
            wait_until("a second of the other's tone", || {
                heard(directory).chunks_exact(160).filter(is_tone).count() >= 50
            });
            assert!(heard(directory).chunks_exact(160).all(|frame| amplitude(frame, own_hz) < 2000.0));
        }
        let calls = node.api.read("/v1/calls");
        assert_has(&calls["items"][0], json!({"kind": "private", "floor": {"mode": "none"}}));
        let legs = node.api.read(&format!("/v1/calls/{}/legs", calls["items"][0]["id"].as_str().unwrap()));
        for leg in legs["items"].as_array().unwrap() {
            assert!(leg["stats"]["media_packets_sent"].as_u64() >= Some(50), "{leg}");
            assert_mentions(leg["local_sdp"].as_str().unwrap(), &["PCMU/8000", "telephone-event/8000"]);
        }

        alice.signal(rustix::process::Signal::TERM);
        alice.finish();
        wait_until("the BYE", || node.api.read("/v1/node")["calls"] == 0);
        node.assert_holds(0, 0);
    });
}
