//! SRTCP, with libsrtp2 at the clients' end, and the rate limits of a leg.

mod dumps;
mod floods;
mod indices;
mod keys;
mod messages;
pub(crate) mod outages;
mod repeats;

use std::cell::RefCell;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::LazyLock;

use crate::support::*;

static PEER: LazyLock<PathBuf> = LazyLock::new(|| Peer::compile("protection/srtp_peer.c", "srtp-peer"));

/// A program around libsrtp2, which answers each line of input with one line.
pub(crate) struct Peer(RefCell<(Child, BufReader<ChildStdout>)>);

impl Peer {
    pub(crate) fn compile(source: &str, name: &str) -> PathBuf {
        let program = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(name);
        let source = format!("{}/tests/node/{source}", env!("CARGO_MANIFEST_DIR"));
        // Tests in other processes may be running the program, so it is replaced and not overwritten.
        let built = program.with_extension(std::process::id().to_string());
        Process::output(tool("cc").args([&source, "-Wall", "-Werror", "-lsrtp2", "-o"]).arg(&built));
        std::fs::rename(built, &program).unwrap();
        program
    }

    pub(crate) fn start(program: &Path, arguments: &[&str]) -> Self {
        let mut command = Command::new(program);
        let mut child = command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let answers = BufReader::new(child.stdout.take().unwrap());
        Self(RefCell::new((child, answers)))
    }

    /// Protects (`p`) or unprotects (`u`) a packet.
    pub(crate) fn ask(&self, operation: char, packet: &[u8]) -> Result<Vec<u8>, String> {
        let (child, answers) = &mut *self.0.borrow_mut();
        let mut line = String::new();
        child.stdin.as_ref().unwrap().write_all(format!("{operation}{}\n", hex(packet)).as_bytes()).unwrap();
        answers.read_line(&mut line).unwrap();
        if line.len() <= 8 {
            return Err(format!("libsrtp2 says {line:?} to {packet:02x?}"));
        }
        Ok((0..line.len() / 2).map(|at| u8::from_str_radix(&line[2 * at..][..2], 16).unwrap()).collect())
    }
}

impl Drop for Peer {
    /// The program exits when its input is closed, which `wait` does.
    fn drop(&mut self) {
        _ = self.0.get_mut().0.wait();
    }
}

/// One client's libsrtp2, with a key that is derived from a number. It rejects an index that it has already seen.
pub(crate) struct Srtp {
    /// The key, the salt and the MKI, in hex.
    parts: [String; 3],
    peer: Peer,
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The SRTCP index of a protected message.
pub(crate) fn index_of(packet: &[u8]) -> u32 {
    u32::from_be_bytes(packet[packet.len() - 8..][..4].try_into().unwrap()) & !(1 << 31)
}

impl Srtp {
    pub(crate) fn new(number: u8) -> Self {
        let parts = [0..16, 16..28, 28..32].map(|places| hex(&places.map(|at| (at * 7) ^ number).collect::<Vec<u8>>()));
        Self { peer: Peer::start(&PEER, &[&parts.concat()]), parts }
    }

    pub(crate) fn key(&self) -> Value {
        json!({"key": self.parts[0], "salt": self.parts[1], "mki": self.parts[2]})
    }

    pub(crate) fn field(&self) -> Value {
        json!({"floor_key": self.key()})
    }

    fn view(&self) -> Value {
        json!({"mki": self.parts[2]})
    }

    #[track_caller]
    pub(crate) fn ask(&self, operation: char, packet: &[u8]) -> Vec<u8> {
        self.peer.ask(operation, packet).unwrap()
    }

    /// Decrypts a message. Returns `None` if libsrtp2 rejects it, as a client would.
    pub(crate) fn try_open(&self, packet: &[u8]) -> Option<Message> {
        self.peer.ask('u', packet).ok().map(|rtcp| Message::decode(&rtcp))
    }

    #[track_caller]
    pub(crate) fn open(&self, packet: &[u8]) -> Vec<u8> {
        self.ask('u', packet)
    }

    fn message(&self, client: &Client, subtype: u8) -> Vec<u8> {
        self.ask('p', &Message::encode(subtype, client.ssrc, &[]))
    }

    /// Sends a protected message from the client, and returns the packet.
    pub(crate) fn send(&self, client: &Client, subtype: u8) -> Vec<u8> {
        let packet = self.message(client, subtype);
        client.floor.send(&packet);
        packet
    }

    #[track_caller]
    pub(crate) fn expect(&self, client: &Client, kind: u8) -> Message {
        let message = Message::decode(&self.open(&client.floor.receive()));
        assert_eq!(message.kind(), kind, "{} got {message:?}", client.name);
        message
    }

    /// Joins a member with this key while the floor is idle.
    #[track_caller]
    pub(crate) fn join(&self, call: &Call<'_>, name: &str, settings: Value) -> Client {
        let client = call.add(name, merged(self.field(), settings));
        self.expect(&client, IDLE);
        client
    }
}
