//! The API's time-outs, tested with clients that are just in time and clients that are too late. They all run at once.

use std::io;
use std::net::TcpListener;
use std::time::Instant;

use super::*;
use crate::credentials::certificate;
use crate::support::ng::NG;

const HANDSHAKE: Duration = Duration::from_secs(10);
const BODY: Duration = Duration::from_secs(30);
const WRITE: Duration = Duration::from_secs(30);
const IDLE_CONNECTION: Duration = Duration::from_secs(120);
/// A client that is in time acts this long before the limit. The node may act this long after it, to allow for a very
/// busy machine.
const MARGIN: Duration = Duration::from_secs(5);

/// Runs `wait`, and checks that it ends when the node's time-out `limit` expires. The node started that timer at some
/// moment between `earliest` and now.
#[track_caller]
fn assert_ends_after(limit: Duration, earliest: Instant, wait: impl FnOnce()) {
    let latest = Instant::now();
    wait();
    let most = earliest.elapsed();
    let least = latest.elapsed();
    assert!(most >= limit && least < limit + MARGIN, "it took {least:?} to {most:?}, not {limit:?}");
}

fn open_with_long_timeout(node: &Node) -> Connection {
    let connection = Connection::open(node);
    connection.stream().set_read_timeout(Some(IDLE_CONNECTION + TIMEOUT)).unwrap();
    connection
}

/// Waits until the node has closed the connection, without reading from it. A closed socket answers further input with
/// a reset.
fn await_reset(connection: &Connection) {
    let deadline = Instant::now() + WRITE + TIMEOUT;
    while connection.stream().write(b"\n").is_ok() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(100));
    }
}

/// Starts a request by curl to a local listener. Returns curl and its accepted connection, which the test then relays
/// to the node.
fn curl(trusted: &str, path: &str, arguments: &[&str]) -> (Process, TcpStream) {
    let relay = TcpListener::bind("127.0.0.1:0").unwrap();
    relay.set_nonblocking(true).unwrap();
    let mut curl = tool("curl");
    curl.args(["-q", "--silent", "--fail", "--noproxy", "*", "--max-time", "60", "--cacert", trusted]).args(arguments);
    let process = Process::spawn(curl.arg(format!("https://{}{path}", relay.local_addr().unwrap())));
    (process, wait_for("curl to connect", || relay.accept().ok()).0)
}

/// Forwards everything that the client sends, but only the first `reply_bytes` of what the node sends.
fn relay(client: &TcpStream, node: &Connection, reply_bytes: u64) {
    let [mut from_client, mut to_node] = [client, node.stream()].map(|stream| stream.try_clone().unwrap());
    std::thread::spawn(move || io::copy(&mut from_client, &mut to_node));
    _ = io::copy(&mut node.stream().take(reply_bytes), &mut &*client);
}

fn handshake_in_time(node: &Node, trusted: &str) {
    let (mut process, client) = curl(trusted, "/healthz", &["--header", "Connection: close"]);
    let connection = Connection::open(node);
    std::thread::sleep(HANDSHAKE - MARGIN);
    relay(&client, &connection, u64::MAX);
    assert_mentions(&process.succeed(), &["alive"]);
}

fn no_handshake(node: &Node) {
    let start = Instant::now();
    let mut connection = open_with_long_timeout(node);
    assert_ends_after(HANDSHAKE, start, || connection.assert_closed());
}

fn body_in_time(node: &Node) {
    let mut connection = Connection::open(node);
    connection.send_head("PUT /v1/calls/slow", "", 2).send("{");
    std::thread::sleep(BODY - MARGIN);
    assert_eq!(connection.send("}").status(), 201);
}

/// Sending a byte now and then does not extend the time that a body may take.
fn body_too_late(node: &Node) {
    let start = Instant::now();
    let mut connection = open_with_long_timeout(node);
    connection.send_head("PUT /v1/calls/late", "", 3);
    assert_ends_after(BODY, start, || {
        std::thread::sleep(BODY / 2);
        assert_eq!(connection.send("{").status(), 408);
    });
}

fn refused_body(node: &Node, is_in_time: bool) {
    let start = Instant::now();
    let mut connection = open_with_long_timeout(node);
    assert_eq!(connection.send_head("PUT /nowhere", "", 1).status(), 404);
    if is_in_time {
        std::thread::sleep(BODY - MARGIN);
        assert_eq!(connection.send(" ").get("/healthz", ""), 200);
    } else {
        assert_ends_after(BODY, start, || connection.assert_closed());
    }
}

/// Sends a request with a very large reply, and reads only the reply's head. Returns the connection and the length of
/// the body.
fn ask_for_much(node: &Node) -> (Connection, usize) {
    let mut connection = Connection::open(node);
    let body = batch_with_long_reply();
    let (_, length) = connection.send_head("POST /v1/batch", "", body.len()).send(body).head().unwrap();
    (connection, length)
}

/// The reader takes longer in total than the time-out, but none of its pauses is that long.
fn slow_reader(node: &Node) {
    let (mut connection, length) = ask_for_much(node);
    for (pause, bytes) in [(WRITE - MARGIN, length / 4), (MARGIN + Duration::from_secs(1), length - length / 4)] {
        std::thread::sleep(pause);
        connection.skip(bytes);
    }
}

fn unread_reply(node: &Node) {
    let start = Instant::now();
    let (connection, _) = ask_for_much(node);
    assert_ends_after(WRITE, start, || await_reset(&connection));
}

fn unread_reply_with_tls(node: &Node, trusted: &str) {
    let body = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&body, batch_with_long_reply()).unwrap();
    let (_process, client) = curl(trusted, "/v1/batch", &["--data-binary", &format!("@{}", body.path().display())]);
    let start = Instant::now();
    let connection = Connection::open(node);
    relay(&client, &connection, 16 << 10);
    // Writing bytes that are not TLS would make the node close the connection for another reason. So `ss` is used to
    // see whether the node still holds its socket.
    let filter =
        format!("src {} dst {}", connection.stream().peer_addr().unwrap(), connection.stream().local_addr().unwrap());
    let is_open = || Process::output(tool("ss").args(["-Htnp", &filter])).contains("pid=");
    assert_ends_after(WRITE, start, || {
        std::thread::sleep((WRITE - Duration::from_secs(1)).saturating_sub(start.elapsed()));
        wait_until("the node to close its socket", || !is_open());
    });
}

fn unread_events(node: &Node) {
    let call = node.call("fire", json!({}));
    let [console, _recorder] = ["console", "recorder"].map(|name| call.add(name, json!({"floor": null})));
    let mut connection = Connection::open(node);
    assert_eq!(connection.get("/v1/events", ""), 200);
    let start = Instant::now();
    call.act("request", &console);
    crate::events::flood(node);
    assert_ends_after(WRITE, start, || await_reset(&connection));
}

/// A connection that has sent only part of a request's head still counts as idle.
fn idle(node: &Node, is_in_time: bool) {
    let start = Instant::now();
    let mut connection = open_with_long_timeout(node);
    assert_eq!(connection.get("/healthz", ""), 200);
    connection.send("GET /healthz HTTP/1.1\r\n");
    if is_in_time {
        std::thread::sleep(IDLE_CONNECTION - MARGIN);
        assert_eq!(connection.send("\r\n").status(), 200);
    } else {
        assert_ends_after(IDLE_CONNECTION, start, || connection.assert_closed());
    }
}

/// With `LONG_TIME_OUTS=1` this also tests idle connections, and takes two minutes.
#[test]
fn clients_are_waited_for_until_their_time_is_up() {
    let directory = tempfile::tempdir().unwrap();
    let [trusted, key] = &certificate(directory.path(), "node");
    let secure = &capped(&[("--tls-cert", trusted), ("--tls-key", key), NG]);
    let node = &capped(&[NG]);
    let is_long = std::env::var_os("LONG_TIME_OUTS").is_some();

    std::thread::scope(|scope| {
        scope.spawn(|| handshake_in_time(secure, trusted));
        scope.spawn(|| no_handshake(secure));
        scope.spawn(|| unread_reply_with_tls(secure, trusted));
        for client in [body_in_time, body_too_late, slow_reader, unread_reply, unread_events] {
            scope.spawn(move || client(node));
        }
        for is_in_time in [true, false] {
            scope.spawn(move || refused_body(node, is_in_time));
            if is_long {
                scope.spawn(move || idle(node, is_in_time));
            }
        }
    });

    [node, secure].into_iter().for_each(super::connections::assert_carries_a_call);
}
