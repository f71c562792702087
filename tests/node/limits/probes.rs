//! Health checks on a node that has reached its limit on connections.

use super::connections::{connect, token_file};
use super::*;

const MAX_CONNECTIONS: usize = 1024;

#[test]
fn health_and_readiness_are_answered_when_every_slot_is_taken() {
    let file = token_file("secret");
    let with_token = [("--token-file", file.path().to_str().unwrap())];
    for (options, headers) in [(&[][..], ""), (&with_token[..], "Authorization: Bearer secret\r\n")] {
        let node = capped(options);
        let mut connections = connect(&node, MAX_CONNECTIONS, "/v1/node", headers);
        // These connections send nothing, and there are more of them than the node has extra slots for health checks.
        let _silent = [(); 100].map(|()| Connection::open(&node));

        for path in ["/healthz", "/readyz"] {
            let mut probe = Connection::open(&node);
            assert_eq!(probe.get(path, ""), 200);
            probe.assert_closed();
        }

        Connection::open(&node).send_head("PUT /v1/calls/fire", headers, 0).assert_closed();
        assert!(connections.iter_mut().all(|connection| connection.get("/v1/calls/fire", headers) == 404));
        connections.pop();
        wait_until("a slot to be free", || {
            let mut connection = Connection::open(&node);
            connection.send_head("GET /v1/node", headers, 0).head().is_some()
        });
    }
}
