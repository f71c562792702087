//! MCPTT clients in a chat group, through `group-ng.cfg` and `group-http.cfg`.

use std::cell::{Cell, RefCell};
use std::fs;

use super::ROOT;
use super::server::Release;
use crate::support::sdp::address;
use crate::support::*;

const PROXY: &str = "127.0.0.1:5060";

on_each_release!(a_chat_group_runs_over_ng, a_chat_group_runs_over_http);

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

fn members_join_talk_move_and_leave(release: Release, script: &str) {
    let (node, _kamailio) = release.start_on_loopback(script);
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

fn a_chat_group_runs_over_ng(release: Release) {
    members_join_talk_move_and_leave(release, "group-ng.cfg");
}

fn a_chat_group_runs_over_http(release: Release) {
    members_join_talk_move_and_leave(release, "group-http.cfg");
}
