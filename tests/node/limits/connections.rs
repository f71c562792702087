//! The limit on connections to the API, and how far clients without the token can affect the others.

use super::*;
use crate::state::State;
use crate::support::ng::NG;

const MAX_CONNECTIONS: usize = 1024;

/// The largest request that the node accepts, without its last byte. The node has to keep all of it in memory.
pub(super) fn unfinished_request() -> String {
    let padding = "x".repeat(60_000);
    let body = " ".repeat(65_535);
    format!("PUT /v1/calls/large HTTP/1.1\r\nPadding: {padding}\r\nContent-Length: 65536\r\n\r\n{body}")
}

/// Opens this many connections, and completes one request on each.
pub(super) fn connect(node: &Node, count: usize, path: &str, headers: &str) -> Vec<Connection> {
    floorplane_runtime::host::raise_descriptor_limit();
    let open = |_| {
        let mut connection = Connection::open(node);
        assert_eq!(connection.get(path, headers), 200);
        connection
    };
    (0..count).map(open).collect()
}

pub(super) fn token_file(token: &str) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, token).unwrap();
    file
}

/// Checks that the node can still carry a call. The call is set up by ng, which needs no token and no connection.
pub(super) fn assert_carries_a_call(node: &Node) {
    let [alice, bob] = ["alice", "bob"].map(|name| {
        let mut client = Client::bind(name, own_loopback());
        let keys = json!({"call-id": "bystander", "mc-counters.c7": 1, "mc-timers-ms.t1": 120_000});
        client.follow(&node.ng().sdp("offer", crate::ng::join(&client, keys)));
        client.expect(IDLE);
        client
    });
    alice.burst(&[&bob]);
}

#[test]
fn there_are_up_to_1024_connections() {
    let node = capped(&[NG]);
    let mut connections = connect(&node, MAX_CONNECTIONS, "/healthz", "");
    let request = unfinished_request();
    connections.iter_mut().for_each(|connection| _ = connection.send(&request));

    Connection::open(&node).assert_closed();

    assert!(connections.iter_mut().all(|connection| matches!(connection.send(" ").status(), 200 | 201)));
    connections.pop();
    wait_until("a connection slot to be free", || {
        let mut connection = Connection::open(&node);
        connection.stream().write_all(b"GET /healthz HTTP/1.1\r\n\r\n").is_ok() && connection.head().is_some()
    });
    assert_carries_a_call(&node);
}

/// Shows that the memory cap works. Otherwise the other tests would prove nothing by passing under it.
#[test]
fn the_cap_ends_a_node_that_outgrows_it() {
    let mut node = capped_at(128 << 20, &[]);
    let request = unfinished_request();
    let address = connect(&node, 1, "/healthz", "")[0].stream().peer_addr().unwrap();
    let fill = |_| TcpStream::connect(address).and_then(|mut to| to.write_all(request.as_bytes()).map(|()| to)).ok();

    let _connections: Vec<_> = (0..MAX_CONNECTIONS).map_while(fill).collect();

    assert_mentions(&node.process.finish().stderr, &["memory allocation of"]);
}

#[test]
fn connections_without_the_token_make_room() {
    let file = token_file("secret");
    let authorised = "Authorization: Bearer secret\r\n";
    let node = capped(&[("--token-file", file.path().to_str().unwrap()), NG]);
    let mut first = connect(&node, 1, "/v1/node", authorised);
    let mut strangers = connect(&node, MAX_CONNECTIONS - 1, "/healthz", "");
    assert_eq!(strangers[0].get("/v1/node", "Authorization: Bearer guess\r\n"), 401);

    let _second = connect(&node, 1, "/v1/node", authorised);

    strangers[0].assert_closed();
    assert_eq!([strangers[1].get("/healthz", ""), first[0].get("/healthz", "")], [200; 2]);
    let _rest = connect(&node, MAX_CONNECTIONS - 2, "/v1/node", authorised);
    strangers.iter_mut().for_each(Connection::assert_closed);
    Connection::open(&node).assert_closed();
    assert_carries_a_call(&node);
}

#[test]
fn a_body_from_a_client_without_the_token_does_not_hold_up_a_take_over() {
    let file = token_file("secret");
    let state = State::new();
    let mut node = capped(&[("--token-file", file.path().to_str().unwrap()), state.option(), NG]);
    let mut stranger = Connection::open(&node);

    assert_eq!(stranger.send_head("GET /healthz", "", 100).status(), 200);

    let mut old = node.replace(node.start_again(&[], &["--take-over"]));
    assert_carries_a_call(&node);
    drop(stranger);
    old.succeed();
}

#[test]
fn a_token_has_up_to_4096_bytes() {
    let token = "t".repeat(4097);
    let [longest, too_long] = [&token[1..], &token].map(token_file);

    Process::run(&mut command("serve", &[("--token-file", too_long.path().to_str().unwrap())]))
        .assert_refused(&["--token-file", "4096"]);

    let node = capped(&[("--token-file", longest.path().to_str().unwrap()), NG]);
    let status =
        |bytes| Connection::open(&node).get("/v1/node", &format!("Authorization: Bearer {}\r\n", &token[..bytes]));
    assert_eq!([4095, 4096, 4097].map(status), [401, 200, 401]);
    assert_carries_a_call(&node);
}
