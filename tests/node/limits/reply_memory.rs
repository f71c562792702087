//! The memory that many large requests and replies take at once.

use std::time::Instant;

use rustix::net::RecvFlags;

use super::connections::{connect, unfinished_request};
use super::*;

fn peak_resident_mib(node: &Node) -> usize {
    let status = node.process.proc_file("status");
    let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB"));
    kib.unwrap().parse::<usize>().unwrap() >> 10
}

fn has_input(connection: &Connection) -> bool {
    rustix::net::recv(connection.stream(), &mut [0], RecvFlags::PEEK | RecvFlags::DONTWAIT).is_ok()
}

#[test]
fn short_batches_with_long_replies_take_bounded_memory() {
    with_node(&[], |node| {
        let body = json!({"user": "u", "invite": true});
        let join = |leg| request("PUT", &format!("/v1/calls/large/legs/{leg}?create=true"), body.clone());
        assert_eq!(statuses(node, (0..1000).map(join)), [201; 1000]);
        let lists = batch(vec![request("GET", "/v1/calls/large/legs?limit=1000", Value::Null); 100]).to_string();
        let before_mib = peak_resident_mib(node);

        let mut waiting = Vec::from_iter((0..16).map(|_| Connection::open(node)));
        waiting
            .iter_mut()
            .for_each(|connection| _ = connection.send_head("POST /v1/batch", "", lists.len()).send(&lists));

        // A debug build takes long to write this much JSON, so only three of the replies are waited for.
        let deadline = Instant::now() + 10 * TIMEOUT;
        let mut next_answered = || loop {
            if let Some(index) = waiting.iter().position(has_input) {
                break waiting.swap_remove(index);
            }
            assert!(Instant::now() < deadline, "no further batch is answered");
            std::thread::sleep(Duration::from_millis(20));
        };
        let mut first = next_answered();
        let _unread = next_answered();
        let (status, length) = first.head().unwrap();
        assert!(status == 200 && length > 32 << 20, "{status} with {length} bytes");
        first.skip(length);
        assert_eq!(next_answered().head(), Some((200, length)));

        let grown_mib = peak_resident_mib(node) - before_mib;
        assert!(grown_mib < 192, "the node has grown by {grown_mib} MiB");
    });
}

#[test]
fn a_connection_takes_little_more_than_the_head_and_the_body_of_its_request() {
    let node = capped(&[]);
    let mut connections = connect(&node, 1024, "/healthz", "");
    let before_mib = peak_resident_mib(&node);
    let request = unfinished_request();

    connections.iter_mut().for_each(|connection| _ = connection.send(&request));

    assert!(connections.iter_mut().all(|connection| matches!(connection.send(" ").status(), 200 | 201)));
    let grown_mib = peak_resident_mib(&node) - before_mib;
    assert!(grown_mib < 168, "the node has grown by {grown_mib} MiB");
}
