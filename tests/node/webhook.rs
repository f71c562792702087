//! Events that the node posts to a controller's webhook.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use crate::support::node::command;
use crate::support::*;

/// A webhook receiver that answers only when the test tells it to.
struct Receiver {
    listener: TcpListener,
    connection: Option<BufReader<TcpStream>>,
}

struct Post {
    /// The headers by their names in lower case. The request line is stored under the empty name.
    headers: HashMap<String, String>,
    event: Value,
}

impl Receiver {
    fn start() -> (Self, Node) {
        Self::start_with(&[])
    }

    fn start_with(options: &[(&str, &str)]) -> (Self, Node) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let url = format!("http://{}/events?key=secret", listener.local_addr().unwrap());
        (Self { listener, connection: None }, Node::start_with(&[&[("--webhook", &*url)], options].concat()))
    }

    fn next(&mut self) -> Post {
        // The node closes a connection when it has waited too long for a reply, and opens a new one.
        self.connection.take_if(|connection| connection.fill_buf().expect("a request").is_empty());
        let connection = self.connection.get_or_insert_with(|| {
            let (stream, _) = wait_for("a connection", || self.listener.accept().ok());
            stream.set_read_timeout(Some(TIMEOUT)).unwrap();
            BufReader::new(stream)
        });
        let lines = connection.lines().map(Result::unwrap).take_while(|line| !line.is_empty());
        let header = |line: String| {
            let (name, value) = line.split_once(": ").unwrap_or(("", &line));
            (name.to_lowercase(), value.to_owned())
        };
        let headers: HashMap<_, _> = lines.map(header).collect();
        let body = connection.take(headers["content-length"].parse().unwrap());
        Post { event: serde_json::from_reader(body).unwrap(), headers }
    }

    fn reply(&mut self, status: u16) {
        let reply = format!("HTTP/1.1 {status} X\r\nContent-Length: 2\r\n\r\n{{}}");
        self.connection.as_mut().unwrap().get_mut().write_all(reply.as_bytes()).unwrap();
    }

    fn take(&mut self) -> Post {
        let post = self.next();
        self.reply(200);
        post
    }
}

#[test]
fn each_event_is_posted_in_order_until_it_is_taken() {
    let (mut receiver, node) = Receiver::start();
    let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);
    let mut stream = node.api.events("", None);
    alice.burst(&[&bob]);

    let first = receiver.next();
    // The call is not held up while the receiver has not answered.
    bob.burst(&[&alice]);
    receiver.reply(503);
    assert_eq!(receiver.next().event, first.event);
    receiver.connection = None;

    for _ in 0..6 {
        let post = receiver.take();
        assert_eq!(post.event, stream.next());
        assert_eq!(post.headers["floorplane-event-id"], stream.last_id.to_string());
    }
    assert_eq!(first.headers[""], "POST /events?key=secret HTTP/1.1");
    assert_eq!(first.headers["content-type"], "application/json");
    assert_eq!(first.headers["floorplane-boot-id"], node.api.read("/v1/node")["boot_id"]);
    wait_until("six deliveries", || node.metric("webhook_attempts_total", "delivered") == 6);
    assert!(node.metric("webhook_attempts_total", "failed") >= 2);
    node.await_log("takes events again");
    assert!(!node.process.stderr().contains("secret"));
}

#[test]
fn an_event_that_is_refused_does_not_hold_up_the_rest() {
    let (mut receiver, node) = Receiver::start();
    let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);
    alice.burst(&[&bob]);

    assert_eq!(receiver.next().event["type"], "floor.granted");
    receiver.reply(400);

    assert_eq!(receiver.take().event["type"], "floor.released");
    assert_eq!(node.metric("webhook_attempts_total", "refused"), 1);
}

#[test]
fn a_reply_whose_body_never_ends_has_taken_its_event() {
    let (mut receiver, node) = Receiver::start();
    let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);
    alice.burst(&[&bob]);

    for (event, headers) in [("floor.granted", ""), ("floor.released", "Content-Length: 9\r\n")] {
        assert_eq!(receiver.next().event["type"], event);
        write!(receiver.connection.as_mut().unwrap().get_mut(), "HTTP/1.1 200 OK\r\n{headers}\r\n").unwrap();
    }

    assert_eq!(receiver.take().event["type"], "floor.idle");
}

#[test]
fn a_receiver_that_is_too_far_behind_is_told_so() {
    let (mut receiver, node) = Receiver::start();
    let call = node.call("fire", json!({}));
    let [console, _recorder] = ["console", "recorder"].map(|name| call.add(name, json!({"floor": null})));
    call.act("request", &console);
    let first = receiver.next();

    crate::events::flood(&node);

    receiver.connection = None;
    assert_eq!(receiver.take().event, first.event);
    assert_eq!(receiver.take().event["type"], "events.lost");
    assert_eq!(receiver.take().event["call"], "fire");
}

#[test]
fn https_needs_a_certificate_that_is_trusted() {
    isolated(|| {
        let directory = tempfile::tempdir().unwrap();
        let [ours, other] = ["ours", "other"].map(|name| crate::credentials::certificate(directory.path(), name));
        let script = "require('https').createServer(
            {cert: fs.readFileSync(process.argv[1]), key: fs.readFileSync(process.argv[2])},
            (request, reply) => request.on('data', body => console.log(`${body}`)).on('end', () => reply.end()),
        ).listen(8443, '127.0.0.1', () => console.log('listening'))";
        let server = Process::spawn(tool("node").args(["-e", script]).args(&ours));
        wait_until("the receiver", || server.stdout().contains("listening"));
        let trusting = |file: &str| {
            let mut serve = command("serve", &[("--webhook", "https://127.0.0.1:8443")]);
            serve.env("SSL_CERT_FILE", file).env_remove("SSL_CERT_DIR");
            serve
        };
        let [deceived, _node] = [("deceived", &other[0]), ("trusted", &ours[0])].map(|(call, file)| {
            let node = Node::spawn(trusting(file));
            let [alice, bob] = node.call(call, json!({})).members(["alice", "bob"]);
            alice.take_floor(&[&bob]);
            node
        });

        deceived.await_log("certificate");
        wait_until("the event", || server.stdout().contains("trusted"));
        assert!(!server.stdout().contains("deceived"));
        Process::run(&mut trusting("/dev/null")).assert_refused(&["--webhook", "SSL_CERT_FILE"]);
    });
}

#[test]
fn a_bad_url_is_refused() {
    for url in ["127.0.0.1:9", "ftp://127.0.0.1/", "http://a:b@127.0.0.1:9/", "http://127.0.0.1:99999/", "http:///x"] {
        Process::run(&mut command("check", &[("--webhook", url)])).assert_refused(&["--webhook"]);
    }
}

#[test]
fn no_event_is_lost_or_posted_twice_in_a_take_over() {
    let state = tempfile::tempdir().unwrap();
    let (mut receiver, mut node) = Receiver::start_with(&[("--state", state.path().to_str().unwrap())]);
    let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);
    alice.burst(&[&bob]);
    let first = receiver.next();

    let mut old = node.replace(node.start_again(&[], &["--take-over"]));
    wait_until("the take-over", || old.stderr().contains("stopping"));
    bob.take_floor(&[&alice]);
    receiver.reply(200);
    old.succeed();

    let rest = [(); 3].map(|()| receiver.take());
    assert_eq!(rest.each_ref().map(|post| &post.event["type"]), ["floor.released", "floor.idle", "floor.granted"]);
    assert_eq!(rest[2].headers["floorplane-boot-id"], first.headers["floorplane-boot-id"]);

    node.kill_and_restart();
    receiver.connection = None;
    assert_eq!(receiver.take().event["type"], "events.lost");
}
