//! Each limit in `docs/running.md`, from just below and just above, on a node whose memory is capped.

mod batches;
mod connections;
mod ng;
mod packets;
mod probes;
mod reply_memory;
mod requests;
mod resources;
mod time_outs;

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use crate::support::node::command;
use crate::support::process::without_options;
use crate::support::*;

/// The cap on all memory that the node has mapped for writing, whether it is used or not. An idle node has about
/// 100 MiB, most of it only reserved. The cap leaves room for 1,024 full connections.
const CAP_BYTES: usize = 416 << 20;

fn capped_at(cap_bytes: usize, options: &[(&str, &str)]) -> Node {
    let serve = command("serve", options);
    let mut prlimit = without_options(tool("prlimit"));
    prlimit.args([&format!("--data={cap_bytes}"), "--core=0"]).arg(serve.get_program()).args(serve.get_args());
    Node::spawn(prlimit)
}

fn capped(options: &[(&str, &str)]) -> Node {
    capped_at(CAP_BYTES, options)
}

/// Runs `test` on a capped node, and checks that a call which was set up beforehand still works afterwards.
fn with_node(options: &[(&str, &str)], test: impl FnOnce(&Node)) {
    let node = capped(options);
    let [alice, bob] = node.call("bystander", json!({})).members(["alice", "bob"]);
    test(&node);
    alice.burst(&[&bob]);
}

fn request(method: &str, path: &str, body: Value) -> Value {
    json!({"method": method, "path": path, "body": body})
}

fn batch(requests: impl IntoIterator<Item = Value>) -> Value {
    json!({"requests": Vec::from_iter(requests)})
}

#[track_caller]
fn statuses(node: &Node, requests: impl IntoIterator<Item = Value>) -> Vec<u64> {
    crate::batch::statuses(&node.api.post("/v1/batch", batch(requests)).expect(200))
}

/// A batch that is quick to run, but whose reply of several megabytes does not fit in the sockets' buffers.
fn batch_with_long_reply() -> String {
    batch(vec![request("GET", &"/x".repeat(300), Value::Null); 3000]).to_string()
}

/// An SDP offer that is `bytes` long.
fn long_sdp(bytes: usize) -> String {
    let sdp = Client::bind("long", own_loopback()).sdp("") + "a=x:";
    format!("{sdp}{}\r\n", "y".repeat(bytes - sdp.len() - 2))
}

fn with_sdp(sdp: &str) -> Value {
    json!({"user": "sip:long@example.org", "sdp": sdp})
}

/// A raw connection to the API, which sends and reads only when the test tells it to.
struct Connection(BufReader<TcpStream>);

impl Connection {
    fn open(node: &Node) -> Self {
        let stream = TcpStream::connect(node.api.url.split_once("://").unwrap().1).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        stream.set_write_timeout(Some(TIMEOUT)).unwrap();
        stream.set_nodelay(true).unwrap();
        socket2::SockRef::from(&stream).set_recv_buffer_size(64 << 10).unwrap();
        Self(BufReader::new(stream))
    }

    fn stream(&self) -> &TcpStream {
        self.0.get_ref()
    }

    #[track_caller]
    fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.stream().write_all(bytes.as_ref()).unwrap();
        self
    }

    /// Sends a request line and headers. `target` is a method and a path. Each line in `headers` must end with CRLF.
    #[track_caller]
    fn send_head(&mut self, target: &str, headers: &str, body_bytes: usize) -> &mut Self {
        self.send(format!("{target} HTTP/1.1\r\n{headers}Content-Length: {body_bytes}\r\n\r\n"))
    }

    /// Reads the head of the next reply, and returns its status and the length of its body. Returns `None` if the
    /// connection is closed instead.
    fn head(&mut self) -> Option<(u16, usize)> {
        let lines: Vec<_> = (&mut self.0).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
        let length = lines.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        Some((lines.first()?.split(' ').nth(1)?.parse().ok()?, length.unwrap_or(0)))
    }

    #[track_caller]
    fn skip(&mut self, bytes: usize) {
        self.0.read_exact(&mut vec![0; bytes]).unwrap();
    }

    /// Reads a whole reply, and returns its status.
    #[track_caller]
    fn status(&mut self) -> u16 {
        let (status, length) = self.head().expect("a reply");
        self.skip(length);
        status
    }

    #[track_caller]
    fn get(&mut self, path: &str, headers: &str) -> u16 {
        self.send_head(&format!("GET {path}"), headers, 0).status()
    }

    /// Checks that for a while the node neither sends anything nor closes the connection.
    #[track_caller]
    fn assert_waits(&mut self) {
        self.stream().set_read_timeout(Some(Duration::from_millis(300))).unwrap();
        assert_eq!(self.0.fill_buf().map_err(|error| error.kind()), Err(ErrorKind::WouldBlock));
        self.stream().set_read_timeout(Some(TIMEOUT)).unwrap();
    }

    /// Checks that the node closes the connection without sending anything more.
    #[track_caller]
    fn assert_closed(&mut self) {
        let next = self.0.read_exact(&mut [0]).map_err(|error| error.kind());
        assert!(matches!(next, Err(ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset)), "{next:?}");
    }
}
