//! The limits on ng requests.

use rustix::net::RecvFlags;

use super::*;
use crate::state::supervision::hang;
use crate::support::arrival::receive_datagram;
use crate::support::ng::{NG, datagram};

#[test]
fn a_cookie_has_up_to_255_bytes() {
    with_node(&[NG], |node| {
        let ng = node.ng();
        let ping = |bytes| format!("{} d7:command4:pinge", "c".repeat(bytes));

        ng.socket.send(ping(256).as_bytes()).unwrap();

        assert_eq!(ng.raw(ping(255))["result"], "pong");
        assert_eq!(node.metric("ng_drops_total", "reason=\"malformed\""), 1);
    });
}

#[test]
fn bencode_is_nested_up_to_16_deep_and_json_127() {
    with_node(&[NG], |node| {
        let ng = node.ng();
        let nested = |depth| (1..depth).fold(json!(0), |inner, _| json!([inner]));
        let is_answered_in_json = |depth| {
            let mut buffer = [0; 1400];
            ng.socket.send(format!("1 {}", json!({"command": "ping", "x": nested(depth)})).as_bytes()).unwrap();
            let length = receive_datagram(&ng.socket, &mut buffer).unwrap();
            serde_json::from_slice::<Value>(&buffer[2..length]).unwrap()["result"] == "pong"
        };

        assert_eq!(ng.send("ping", json!({"x": nested(16)}))["result"], "pong");
        ng.refused("ping", json!({"x": nested(17)}), &["nested"]);
        assert_eq!([127, 128].map(is_answered_in_json), [true, false]);
    });
}

#[test]
fn up_to_1024_requests_are_under_way() {
    with_node(&[NG, ("--workers", "1")], |node| {
        let busy = node.ng();
        let probe = node.ng();
        let query = || busy.socket.send(datagram("query", json!({"call-id": "bystander"})).as_bytes()).unwrap();
        // A query waits for the worker, but a ping does not. The stopped threads resume when the thread that stopped
        // them ends.
        let while_the_worker_hangs = || {
            for thread in ["watchdog", "worker-0"] {
                _ = hang(node, thread);
            }
            for _ in 0..33 {
                (0..31).for_each(|_| _ = query());
                assert_eq!(probe.send("ping", json!({}))["result"], "pong");
            }
            query();
            probe.socket.send(datagram("ping", json!({})).as_bytes()).unwrap();
            std::thread::sleep(Duration::from_millis(300));
            assert!(rustix::net::recv(&probe.socket, &mut [0; 1400], RecvFlags::DONTWAIT).is_err());
        };

        std::thread::scope(|scope| scope.spawn(while_the_worker_hangs).join().unwrap());

        receive_datagram(&probe.socket, &mut [0; 1400]).expect("the reply to the ping that waited");
        wait_until("every query to be answered", || node.metric("ng_requests_total", "command=\"query\"") == 1024);
    });
}

#[test]
fn up_to_32_forks_are_told_apart() {
    with_node(&[NG], |node| {
        let ng = node.ng();
        let sdp = Client::bind("carol", own_loopback()).phone_sdp("RTP/AVP 0");
        let keys =
            |fork: u8| json!({"call-id": "forked", "from-tag": "carol", "via-branch": fork.to_string(), "sdp": sdp});
        (1..=33).for_each(|fork| _ = ng.sdp("offer", keys(fork)));

        let ends_call = [32, 33].map(|fork| ng.delete(keys(fork)));

        assert_eq!(ends_call, [false, true]);
    });
}
