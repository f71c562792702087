//! Clients that are just in time and clients that are too late, all side by side.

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
/// How much sooner than a limit a client acts, and how much later the node may, on a machine that is very busy.
const MARGIN: Duration = Duration::from_secs(5);

/// Runs `wait`, which must end `limit` after some moment between `earliest` and now.
#[track_caller]
fn assert_ends_after(limit: Duration, earliest: Instant, wait: impl FnOnce()) {
    let latest = Instant::now();
    wait();
    let (most, least) = (earliest.elapsed(), latest.elapsed());
    assert!(most >= limit && least < limit + MARGIN, "it took {least:?} to {most:?}, not {limit:?}");
}

fn patient(node: &Node) -> Connection {
    let connection = Connection::open(node);
    connection.stream().set_read_timeout(Some(IDLE_CONNECTION + TIMEOUT)).unwrap();
    connection
}

/// Waits without reading. A socket that has been closed answers more input with a reset.
fn await_reset(connection: &Connection) {
    let deadline = Instant::now() + WRITE + TIMEOUT;
    while connection.stream().write(b"\n").is_ok() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(100));
    }
}

/// Has curl start on a request, and returns its end of a relay that the test is to carry.
fn curl(trusted: &str, path: &str, arguments: &[&str]) -> (Process, TcpStream) {
    let relay = TcpListener::bind("127.0.0.1:0").unwrap();
    relay.set_nonblocking(true).unwrap();
    let mut curl = tool("curl");
    curl.args(["-q", "--silent", "--fail", "--noproxy", "*", "--max-time", "60", "--cacert", trusted]).args(arguments);
    let process = Process::spawn(curl.arg(format!("https://{}{path}", relay.local_addr().unwrap())));
    (process, wait_for("curl to connect", || relay.accept().ok()).0)
}

/// Carries all that the client sends, and so much of what the node sends.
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
    let (start, mut connection) = (Instant::now(), patient(node));
    assert_ends_after(HANDSHAKE, start, || connection.assert_closed());
}

fn body_in_time(node: &Node) {
    let mut connection = Connection::open(node);
    connection.send_head("PUT /v1/calls/slow", "", 2).send("{");
    std::thread::sleep(BODY - MARGIN);
    assert_eq!(connection.send("}").status(), 201);
}

/// A byte now and then does not lengthen its time.
fn body_too_late(node: &Node) {
    let (start, mut connection) = (Instant::now(), patient(node));
    connection.send_head("PUT /v1/calls/late", "", 3);
    assert_ends_after(BODY, start, || {
        std::thread::sleep(BODY / 2);
        assert_eq!(connection.send("{").status(), 408);
    });
}

fn refused_body(node: &Node, is_in_time: bool) {
    let (start, mut connection) = (Instant::now(), patient(node));
    assert_eq!(connection.send_head("PUT /nowhere", "", 1).status(), 404);
    if is_in_time {
        std::thread::sleep(BODY - MARGIN);
        assert_eq!(connection.send(" ").get("/healthz", ""), 200);
    } else {
        assert_ends_after(BODY, start, || connection.assert_closed());
    }
}

/// Returns the length of the reply's body, which is unread.
fn ask_for_much(node: &Node) -> (Connection, usize) {
    let (mut connection, body) = (Connection::open(node), wordy_batch());
    let (_, length) = connection.send_head("POST /v1/batch", "", body.len()).send(body).head().unwrap();
    (connection, length)
}

/// It takes longer in all than one pause may.
fn slow_reader(node: &Node) {
    let (mut connection, length) = ask_for_much(node);
    for (pause, bytes) in [(WRITE - MARGIN, length / 4), (MARGIN + Duration::from_secs(1), length - length / 4)] {
        std::thread::sleep(pause);
        connection.skip(bytes);
    }
}

fn unread_reply(node: &Node) {
    let (start, (connection, _)) = (Instant::now(), ask_for_much(node));
    assert_ends_after(WRITE, start, || await_reset(&connection));
}

fn unread_reply_with_tls(node: &Node, trusted: &str) {
    let body = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&body, wordy_batch()).unwrap();
    let (_process, client) = curl(trusted, "/v1/batch", &["--data-binary", &format!("@{}", body.path().display())]);
    let (start, connection) = (Instant::now(), Connection::open(node));
    relay(&client, &connection, 16 << 10);
    // Input that is not TLS would end it for another reason, so the kernel is asked who has the node's socket.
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

/// Half a head counts as nothing.
fn idle(node: &Node, is_in_time: bool) {
    let (start, mut connection) = (Instant::now(), patient(node));
    assert_eq!(connection.get("/healthz", ""), 200);
    connection.send("GET /healthz HTTP/1.1\r\n");
    if is_in_time {
        std::thread::sleep(IDLE_CONNECTION - MARGIN);
        assert_eq!(connection.send("\r\n").status(), 200);
    } else {
        assert_ends_after(IDLE_CONNECTION, start, || connection.assert_closed());
    }
}

/// With `LONG_TIME_OUTS=1` it takes two minutes, and has idle connections too.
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
