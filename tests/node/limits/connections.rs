//! How many clients the API has at once, and what those without the token can do to the others.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::*;
use crate::state::State;
use crate::support::ng::NG;

const MOST: usize = 1024;

/// A request that makes the node keep as much as one can, less its last byte.
pub(super) fn unfinished_request() -> String {
    let (padding, body) = ("x".repeat(60_000), " ".repeat(65_535));
    format!("PUT /v1/calls/large HTTP/1.1\r\nPadding: {padding}\r\nContent-Length: 65536\r\n\r\n{body}")
}

/// Each has had a reply.
pub(super) fn connect(node: &Node, count: usize, path: &str, headers: &str) -> Vec<Connection> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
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

/// Makes a call by ng, which needs no token and no connection.
pub(super) fn assert_carries_a_call(node: &Node) {
    let [alice, bob] = ["alice", "bob"].map(|name| {
        let mut client = Client::bind(name, own_loopback());
        let keys = json!({"call-id": "witness", "mc-counters.c7": 1, "mc-timers-ms.t1": 120_000});
        client.follow(&node.ng().sdp("offer", crate::ng::join(&client, keys)));
        client.expect(IDLE);
        client
    });
    alice.burst(&[&bob]);
}

#[test]
fn there_are_up_to_1024_connections() {
    let node = capped(&[NG]);
    let mut connections = connect(&node, MOST, "/healthz", "");
    let request = unfinished_request();
    connections.iter_mut().for_each(|connection| _ = connection.send(&request));

    Connection::open(&node).assert_closed();

    assert!(connections.iter_mut().all(|connection| matches!(connection.send(" ").status(), 200 | 201)));
    connections.pop();
    wait_until("a place to be free", || {
        let mut connection = Connection::open(&node);
        connection.stream().write_all(b"GET /healthz HTTP/1.1\r\n\r\n").is_ok() && connection.head().is_some()
    });
    assert_carries_a_call(&node);
}

/// Or the tests of limits would show nothing by passing under a cap.
#[test]
fn the_cap_ends_a_node_that_outgrows_it() {
    let (mut node, request) = (capped_at(128 << 20, &[]), unfinished_request());
    let address = connect(&node, 1, "/healthz", "")[0].stream().peer_addr().unwrap();
    let fill = |_| TcpStream::connect(address).and_then(|mut to| to.write_all(request.as_bytes()).map(|()| to)).ok();

    let _connections: Vec<_> = (0..MOST).map_while(fill).collect();

    assert_mentions(&node.process.finish().stderr, &["memory allocation of"]);
}

#[test]
fn connections_without_the_token_make_room() {
    let (file, authorised) = (token_file("secret"), "Authorization: Bearer secret\r\n");
    let node = capped(&[("--token-file", file.path().to_str().unwrap()), NG]);
    let mut first = connect(&node, 1, "/v1/node", authorised);
    let mut strangers = connect(&node, MOST - 1, "/healthz", "");
    assert_eq!(strangers[0].get("/v1/node", "Authorization: Bearer guess\r\n"), 401);

    let _second = connect(&node, 1, "/v1/node", authorised);

    strangers[0].assert_closed();
    assert_eq!([strangers[1].get("/healthz", ""), first[0].get("/healthz", "")], [200; 2]);
    let _rest = connect(&node, MOST - 2, "/v1/node", authorised);
    strangers.iter_mut().for_each(Connection::assert_closed);
    Connection::open(&node).assert_closed();
    assert_carries_a_call(&node);
}

#[test]
fn a_body_from_a_client_without_the_token_does_not_hold_up_a_take_over() {
    let (file, state) = (token_file("secret"), State::new());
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
