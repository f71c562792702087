//! A SIP proxy's end of the ng protocol. Its bencode is independent of the product's, so that a fault in that one is
//! detected.

use std::net::{SocketAddr, UdpSocket};

use super::arrival::receive_datagram;
use super::{Node, Setup, TIMEOUT, Value, assert_mentions, host, json, merged, own_loopback};

/// The option that turns on ng, on any free port.
pub(crate) const NG: (&str, &str) = ("--ng", "127.0.0.1:0");

pub(crate) struct Ng {
    pub(crate) socket: UdpSocket,
}

impl Setup {
    /// Starts a node with ng, on an address that also works across the veth pair of [`Setup::Xdp`].
    pub(crate) fn start_with_ng(self) -> Node {
        let ip = own_loopback();
        self.start_with(&[("--media-ip", &ip.to_string()), ("--ng", &format!("{ip}:0"))])
    }
}

impl Node {
    pub(crate) fn ng_address(&self) -> SocketAddr {
        self.ready["ng"].as_str().expect("the node has --ng").parse().unwrap()
    }

    pub(crate) fn ng(&self) -> Ng {
        self.ng_from(&own_loopback().to_string())
    }

    pub(crate) fn ng_from(&self, ip: &str) -> Ng {
        let socket = UdpSocket::bind((ip, 0)).unwrap();
        socket.connect(self.ng_address()).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        Ng { socket }
    }

    #[track_caller]
    pub(crate) fn assert_holds(&self, calls: usize, legs: usize) {
        super::assert_has(&self.api.read("/v1/node"), json!({"calls": calls, "legs": legs}));
        assert_eq!(self.metric("legs", ""), legs as u64, "legs on the workers");
        assert!(self.metric("port_blocks_in_use", "") <= legs as u64);
    }
}

impl Ng {
    /// Sends a raw datagram, and returns the decoded reply. Checks that the reply has the same cookie and is not too
    /// long.
    #[track_caller]
    pub(crate) fn raw(&self, datagram: impl AsRef<[u8]>) -> Value {
        let datagram = datagram.as_ref();
        let mut buffer = vec![0; 1 << 16];
        self.socket.send(datagram).unwrap();
        let length = receive_datagram(&self.socket, &mut buffer).expect("an ng reply");
        let cookie = &datagram[..=datagram.iter().position(|&byte| byte == b' ').unwrap()];
        let mut rest = str::from_utf8(buffer[..length].strip_prefix(cookie).expect("the request's cookie")).unwrap();
        let reply = decode(&mut rest);
        assert!(rest.is_empty() && (reply["sdp"].is_string() || length <= 1400), "{length} bytes: {reply}");
        reply
    }

    #[track_caller]
    pub(crate) fn send(&self, command: &str, keys: Value) -> Value {
        self.raw(datagram(command, keys))
    }

    /// Sends an offer or an answer that must succeed, and returns the reply's SDP.
    #[track_caller]
    pub(crate) fn sdp(&self, command: &str, keys: Value) -> String {
        let reply = self.send(command, keys);
        assert_eq!(reply["result"], "ok", "{reply}");
        reply["sdp"].as_str().unwrap().into()
    }

    #[track_caller]
    pub(crate) fn refused(&self, command: &str, keys: Value, words: &[&str]) {
        let reply = self.send(command, keys.clone());
        assert_eq!(reply["result"], "error", "{keys} got {reply}");
        assert_mentions(reply["error-reason"].as_str().unwrap(), words);
    }

    /// Sends a `delete` command, and returns whether it deleted anything.
    #[track_caller]
    pub(crate) fn delete(&self, keys: Value) -> bool {
        let reply = self.send("delete", keys);
        assert_eq!(reply["result"], "ok", "{reply}");
        reply["warning"].is_null()
    }
}

/// Encodes a command as a datagram with a new cookie.
pub(crate) fn datagram(command: &str, keys: Value) -> String {
    format!("0_{} {}", host::serial(), encode(&merged(keys, json!({"command": command}))))
}

/// Encodes JSON as bencode. Members that are null are left out.
fn encode(value: &Value) -> String {
    match value {
        Value::String(text) => format!("{}:{text}", text.len()),
        Value::Array(items) => format!("l{}e", items.iter().map(encode).collect::<String>()),
        Value::Object(entries) => {
            let entries = entries.iter().filter(|(_, value)| !value.is_null());
            format!("d{}e", entries.map(|(key, value)| encode(&json!(key)) + &encode(value)).collect::<String>())
        }
        number => format!("i{number}e"),
    }
}

/// Decodes bencode as JSON, and checks that the keys of each dictionary are sorted.
fn decode(rest: &mut &str) -> Value {
    let kind = rest.as_bytes()[0];
    if kind.is_ascii_digit() {
        let (length, tail) = rest.split_once(':').unwrap();
        let text;
        (text, *rest) = tail.split_at(length.parse().unwrap());
        return text.into();
    }
    *rest = &rest[1..];
    if kind == b'i' {
        let number;
        (number, *rest) = rest.split_once('e').unwrap();
        return number.parse::<i64>().unwrap().into();
    }
    let items: Vec<_> = std::iter::from_fn(|| (!rest.starts_with('e')).then(|| decode(rest))).collect();
    *rest = &rest[1..];
    if kind == b'l' {
        return items.into();
    }
    let entries: Vec<_> = items.chunks(2).map(|pair| (pair[0].as_str().unwrap(), pair[1].clone())).collect();
    assert!(kind == b'd' && entries.is_sorted_by(|one, other| one.0 < other.0), "{entries:?}");
    entries.into_iter().collect()
}
