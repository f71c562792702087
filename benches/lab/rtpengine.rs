//! Runs rtpengine in user space, and drives it over ng. A group call is one publisher and its subscribers, and a
//! private call is an offer and an answer.

use std::net::{SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, ensure};

use crate::exchange::Connection;
use crate::lab::Lab;
use crate::plan::{Member, SERVER_IP};
use floorplane_test_kit::process::{Process, find_program};

/// The ng address, on loopback in the server's namespace.
pub(crate) const NG: &str = "127.0.0.1:2223";
const FIRST_PORT: u64 = 5000;
/// The size of the range of media ports.
pub(crate) const PORTS: u64 = 60000;

pub(crate) fn program() -> anyhow::Result<PathBuf> {
    find_program("rtpengine").context("`rtpengine` is not on PATH: install rtpengine-daemon")
}

/// Starts rtpengine without its kernel module. It has one CPU, so it gets one thread for packets and commands.
pub(crate) fn start(lab: &Lab) -> anyhow::Result<Process> {
    let mut command = Command::new(program()?);
    command.args(["--config-file=none", "--foreground", "--log-stderr", "--log-level=3", "--table=-1"]);
    // Without the timeouts, rtpengine ends a call that has been silent for a minute.
    command.args(["--num-threads=1", "--timeout=86400", "--silent-timeout=86400"]);
    command.args([format!("--port-min={FIRST_PORT}"), format!("--port-max={}", FIRST_PORT + PORTS)]);
    command.args([format!("--interface={SERVER_IP}"), format!("--listen-ng={NG}")]);
    let mut process = lab.spawn(&mut command)?;
    let socket = connect(lab)?;
    socket.set_read_timeout(Some(Duration::from_millis(100)))?;
    process
        .wait_until_ready(|_| socket.send(b"0 d7:command4:pinge").and_then(|_| socket.recv(&mut [0; 64])).is_ok())?;
    Ok(process)
}

pub(crate) fn connection(lab: &Lab, commands: Vec<Vec<u8>>) -> anyhow::Result<Connection> {
    Connection::new(connect(lab)?.into(), commands, |_| Ok(true))
}

fn connect(lab: &Lab) -> anyhow::Result<UdpSocket> {
    lab.as_controller(|| {
        // This cannot take one of rtpengine's media ports, because those are on another address.
        let socket = UdpSocket::bind("127.0.0.1:0")?;
        socket.connect(NG)?;
        Ok(socket)
    })
}

/// The commands that make a call: first one for the talker, and then two for each listener.
pub(crate) fn group(call: u32, talker: Member, listeners: impl Iterator<Item = Member>) -> Vec<Vec<u8>> {
    let command = |member, name, rest| command(call, talker, member, name, rest);
    // Without the `codec` key, rtpengine accepts only codecs that it could transcode.
    let mut commands = vec![command(talker, "publish", sdp(talker, "sendonly") + "5:codecd6:acceptl3:anyee")];
    for listener in listeners {
        let to = entry("to-tag", &tag(listener));
        commands.push(command(listener, "subscribe request", to.clone()));
        commands.push(command(listener, "subscribe answer", to + &sdp(listener, "recvonly")));
    }
    commands
}

/// The two commands that make a private call.
pub(crate) fn offer_and_answer(call: u32, caller: Member, callee: Member) -> [Vec<u8>; 2] {
    [
        command(call, caller, caller, "offer", sdp(caller, "sendrecv")),
        command(call, caller, callee, "answer", entry("to-tag", &tag(callee)) + &sdp(callee, "sendrecv")),
    ]
}

/// The command that ends a private call. Without `delete-delay`, rtpengine would keep the call for half a minute.
pub(crate) fn delete(call: u32, caller: Member) -> Vec<u8> {
    command(call, caller, caller, "delete", "12:delete-delayi0e".into())
}

/// Builds a command that concerns `member`, in the call that `first_member` has started.
fn command(call: u32, first_member: Member, member: Member, name: &str, rest: String) -> Vec<u8> {
    let call = entry("call-id", &format!("group-{call}")) + &entry("from-tag", &tag(first_member));
    // Each command needs a new cookie. Otherwise rtpengine answers it from its cache of replies.
    let cookie = format!("{}-{}", member.number(), name.replace(' ', "-"));
    format!("{cookie} d{}{call}{rest}e", entry("command", name)).into_bytes()
}

fn tag(member: Member) -> String {
    format!("unit-{}", member.number())
}

fn sdp(member: Member, direction: &str) -> String {
    let ip = member.media.ip();
    let port = member.media.port();
    let session = format!("v=0\r\no=- 1 1 IN IP4 {ip}\r\ns=-\r\nc=IN IP4 {ip}\r\nt=0 0\r\n");
    entry("sdp", &format!("{session}m=audio {port} RTP/AVP 96\r\na=rtpmap:96 AMR-WB/16000\r\na={direction}\r\n"))
}

/// Encodes one entry of a bencoded dictionary.
fn entry(key: &str, value: &str) -> String {
    format!("{}:{key}{}:{value}", key.len(), value.len())
}

pub(crate) fn check(reply: &[u8]) -> anyhow::Result<()> {
    let reply = String::from_utf8_lossy(reply);
    ensure!(reply.contains(&entry("result", "ok")), "a command was answered with {reply}");
    Ok(())
}

/// Takes the address for a talker's media from the SDP in a reply.
pub(crate) fn ingress(reply: &[u8]) -> anyhow::Result<SocketAddr> {
    let reply = String::from_utf8_lossy(reply);
    let port = reply.lines().find_map(|line| line.strip_prefix("m=audio ")?.split(' ').next()?.parse::<u16>().ok());
    Ok((SERVER_IP, port.with_context(|| format!("there is no port in {reply}"))?).into())
}
