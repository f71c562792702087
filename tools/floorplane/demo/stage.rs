//! Runs the radios against the node, tells what happens as it happens, and takes the times.

use std::collections::HashMap;
use std::fmt::Display;
use std::io::{self, Write};
use std::ops::RangeInclusive;
use std::time::Duration;

use anyhow::{Context, ensure};
use floorplane_control_api::Node;
use floorplane_handset::{Instant, Notice, State};
use floorplane_runtime::Distribution;
use floorplane_wire::mcpt::{DenyCause, MessageType, MessageView, RevokeCause};
use floorplane_wire::{MAX_DATAGRAM_BYTES, RtpView, Ssrc};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde_json::{Value, json};

use super::capture::Capture;
use super::radio::{Line, Radio};

const CALL: &str = "/v1/calls/fireground";
/// With no packet for so long, what the story waits for is not going to happen.
const PATIENCE: Duration = Duration::from_secs(10);

pub(super) struct Stage<'a> {
    node: &'a Node,
    http: ureq::Agent,
    started: std::time::Instant,
    ports: RangeInclusive<u16>,
    capture: Option<Capture>,
    pub(super) radios: Vec<Radio>,
    /// When each RTP packet was sent, by SSRC and sequence number.
    sent: HashMap<(Ssrc, u16), Instant>,
    last_packet: Instant,
    /// Whether the last that was told of the floor is that it is idle.
    told_idle: bool,
    pub(super) copies_expected: usize,
    /// From a press of the button to the first answer.
    pub(super) answer: Distribution,
    /// From a talker's send to a listener's receive.
    pub(super) media: Distribution,
    pub(super) join: Distribution,
}

impl<'a> Stage<'a> {
    pub(super) fn new(node: &'a Node, ports: RangeInclusive<u16>, capture: Option<Capture>) -> Self {
        Self {
            node,
            http: ureq::Agent::config_builder().proxy(None).timeout_global(Some(PATIENCE)).build().into(),
            started: std::time::Instant::now(),
            ports,
            capture,
            radios: Vec::new(),
            sent: HashMap::new(),
            last_packet: Instant::default(),
            told_idle: true,
            copies_expected: 0,
            answer: Distribution::default(),
            media: Distribution::default(),
            join: Distribution::default(),
        }
    }

    pub(super) fn now(&self) -> Instant {
        Instant::default() + self.started.elapsed()
    }

    pub(super) fn radio(&self, name: &str) -> &Radio {
        &self.radios[self.index(name)]
    }

    pub(super) fn get(&self, path: &str) -> anyhow::Result<Value> {
        Ok(self.http.get(self.node.url() + path).call()?.body_mut().read_to_string()?.parse()?)
    }

    pub(super) fn create_call(&mut self, call: &Value) -> anyhow::Result<()> {
        let runtime = self.node.runtime();
        let (workers, io, url) = (runtime.links().len(), runtime.io().name(), self.node.url());
        writeln!(io::stdout(), "A node is running at {url} (workers: {workers}, I/O: {io}). A group call begins.\n")?;
        self.put(CALL, call).map(drop)
    }

    pub(super) fn join(&mut self, name: &'static str, mut leg: Value) -> anyhow::Result<()> {
        let mut radio = Radio::new(name, Ssrc(0x5eed_0001 + self.radios.len() as u32), &self.ports)?;
        leg["user"] = json!(format!("sip:{name}@fire.example"));
        (leg["media"], leg["floor"]) = (json!(radio.media.local), json!(radio.floor.local));
        let asked = self.now();
        let reply = self.put(&format!("{CALL}/legs/{name}"), &leg)?;
        self.join.record(self.now().since(asked));
        radio.media.connect(serde_json::from_value(reply["local"]["media"].clone())?)?;
        radio.floor.connect(serde_json::from_value(reply["local"]["floor"].clone())?)?;
        self.radios.push(radio);
        Ok(self.tell(name, if self.told_idle { "joins" } else { "joins late, and hears the burst from here on" })?)
    }

    pub(super) fn press(&mut self, name: &str, speech: Vec<Vec<u8>>, story: &str) -> anyhow::Result<()> {
        self.tell(name, story)?;
        let (index, now) = (self.index(name), self.now());
        self.radios[index].press(now, speech);
        self.speak(index)
    }

    pub(super) fn run_for(&mut self, duration: Duration) -> anyhow::Result<()> {
        let end = self.now() + duration;
        while self.now() < end {
            self.step(end)?;
        }
        Ok(())
    }

    pub(super) fn run_until_state(&mut self, name: &str, state: State) -> anyhow::Result<()> {
        while self.radio(name).handset.state() != state {
            ensure!(self.now().since(self.last_packet) < PATIENCE, "{name} waited in vain for the state {state:?}");
            self.step(self.last_packet + PATIENCE)?;
        }
        Ok(())
    }

    pub(super) fn finish(self) -> anyhow::Result<()> {
        self.capture.map_or(Ok(()), Capture::finish).context("--pcap")
    }

    /// Waits for a packet, a radio's deadline or `end`.
    fn step(&mut self, end: Instant) -> anyhow::Result<()> {
        let until = self.radios.iter().filter_map(Radio::deadline).fold(end, Instant::min);
        let lines = self.radios.iter().flat_map(|radio| [&radio.floor, &radio.media]);
        let mut waiting: Vec<_> = lines.map(|line| PollFd::new(&line.socket, PollFlags::IN)).collect();
        match poll(&mut waiting, Timespec::try_from(until.since(self.now())).ok().as_ref()) {
            Ok(_) | Err(rustix::io::Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        (0..self.radios.len()).try_for_each(|index| self.listen(index))?;
        (0..self.radios.len()).try_for_each(|index| self.speak(index))
    }

    fn listen(&mut self, index: usize) -> anyhow::Result<()> {
        let mut buffer = [0; MAX_DATAGRAM_BYTES];
        while let Some(datagram) = self.radios[index].floor.receive(&mut buffer) {
            let now = self.now();
            self.last_packet = now;
            record(&mut self.capture, &self.radios[index].floor, false, datagram)?;
            let message = MessageView::parse_first(datagram)?;
            self.radios[index].handset.handle_message(now, &message);
            if message.message_type() == MessageType::Idle && !std::mem::replace(&mut self.told_idle, true) {
                self.tell("", "the floor is idle")?;
            }
            while let Some(notice) = self.radios[index].handset.poll_notice() {
                self.tell_notice(now, index, notice)?;
            }
        }
        while let Some(datagram) = self.radios[index].media.receive(&mut buffer) {
            let (now, packet) = (self.now(), RtpView::parse(datagram)?);
            self.last_packet = now;
            record(&mut self.capture, &self.radios[index].media, false, datagram)?;
            let sent = self.sent.get(&(packet.ssrc(), packet.sequence())).context("a packet came that nobody sent")?;
            self.media.record(now.since(*sent));
            self.radios[index].hear(now, &packet);
        }
        Ok(())
    }

    fn speak(&mut self, index: usize) -> anyhow::Result<()> {
        let now = self.now();
        self.radios[index].handset.handle_timeout(now);
        if self.radios[index].has_finished(now) {
            self.tell(self.radios[index].name, "lets go")?;
            self.radios[index].handset.release(now);
            self.radios[index].end_burst(now);
        }
        while let Some(message) = self.radios[index].handset.poll_message() {
            record(&mut self.capture, &self.radios[index].floor, true, message.as_bytes())?;
            self.radios[index].floor.socket.send(message.as_bytes())?;
        }
        while let Some(packet) = self.radios[index].poll_packet(now) {
            let view = RtpView::parse(&packet)?;
            record(&mut self.capture, &self.radios[index].media, true, &packet)?;
            self.sent.insert((view.ssrc(), view.sequence()), self.now());
            self.copies_expected += self.radios.len() - 1;
            self.radios[index].media.socket.send(&packet)?;
        }
        Ok(())
    }

    fn tell_notice(&mut self, now: Instant, index: usize, notice: Notice) -> io::Result<()> {
        let radio = &mut self.radios[index];
        let text = match notice {
            Notice::Granted => {
                radio.bursts.push((now, None));
                self.told_idle = false;
                "is granted the floor, and talks".into()
            }
            Notice::Revoked(cause) => {
                radio.end_burst(now);
                format!("is revoked{}", if cause == RevokeCause::PRE_EMPTED { ": pre-empted" } else { "" })
            }
            // Said already: this is the answer to the handset's own polling.
            Notice::Queued { .. } if radio.pressed_at.is_none() => return Ok(()),
            Notice::Queued { position } => format!("is queued at position {position}"),
            Notice::Denied(DenyCause::ANOTHER_HAS_PERMISSION) => "is denied: another has the floor".into(),
            other => format!("is told {other:?}"),
        };
        let (name, waited) = (radio.name, radio.pressed_at.take().map(|pressed| now.since(pressed)));
        waited.iter().for_each(|&waited| self.answer.record(waited));
        let after = waited.map(|waited| format!(" ({} µs after pressing)", waited.as_micros())).unwrap_or_default();
        self.tell(name, format_args!("{text}{after}"))
    }

    fn tell(&self, name: &str, text: impl Display) -> io::Result<()> {
        writeln!(io::stdout(), "{:>7.3} s  {name:<9} {text}", self.started.elapsed().as_secs_f64())
    }

    fn put(&self, path: &str, body: &Value) -> anyhow::Result<Value> {
        let request = self.http.put(self.node.url() + path).content_type("application/json");
        Ok(request.send(body.to_string())?.body_mut().read_to_string()?.parse()?)
    }

    fn index(&self, name: &str) -> usize {
        self.radios.iter().position(|radio| radio.name == name).expect("the story names only those who have joined")
    }
}

fn record(capture: &mut Option<Capture>, line: &Line, outgoing: bool, payload: &[u8]) -> anyhow::Result<()> {
    let (from, to) = if outgoing { (line.local, line.node) } else { (line.node, line.local) };
    capture.iter_mut().try_for_each(|capture| capture.record(from.port(), to.port(), payload)).context("--pcap")
}
