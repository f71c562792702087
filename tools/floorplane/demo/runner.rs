//! Runs the radios against the node, and measures the delays.

use std::collections::HashMap;
use std::io::{self, Write};
use std::ops::RangeInclusive;
use std::time::Duration;

use anyhow::{Context, ensure};
use floorplane_client::{Client, Credentials, Request};
use floorplane_control_api::Node;
use floorplane_handset::{Instant, Notice, State};
use floorplane_load::Capture;
use floorplane_runtime::Distribution;
use floorplane_wire::mcpt::{MessageType, MessageView};
use floorplane_wire::{RtpView, Ssrc, mb2u, mcmc};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde_json::{Value, json};

use super::cell::{Broadcast, Cell};
use super::narrator::Narrator;
use super::radio::{Line, Radio};

const CALL: &str = "/v1/calls/fireground";
/// The demo fails if no packet comes for this long while it waits for something.
const TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Runner<'a> {
    node: &'a Node,
    pub(super) api: Client,
    narrator: Narrator,
    cell: Cell,
    /// Whether the handsets have received Map Group To Bearer.
    mapped: bool,
    ports: RangeInclusive<u16>,
    capture: Option<Capture>,
    pub(super) radios: Vec<Radio>,
    /// When each RTP packet was sent, by SSRC and sequence number.
    sent: HashMap<(Ssrc, u16), Instant>,
    last_packet: Instant,
    pub(super) copies_expected: usize,
    /// From a press of the button to the first answer.
    pub(super) answer: Distribution,
    /// From a talker's send to a listener's receive.
    pub(super) media: Distribution,
    pub(super) join: Distribution,
}

impl<'a> Runner<'a> {
    pub(super) fn new(node: &'a Node, ports: RangeInclusive<u16>, capture: Option<Capture>) -> anyhow::Result<Self> {
        Ok(Self {
            node,
            api: Client::new(&node.url(), &Credentials::default())?,
            narrator: Narrator::new(),
            cell: Cell::new(&ports)?,
            mapped: false,
            ports,
            capture,
            radios: Vec::new(),
            sent: HashMap::new(),
            last_packet: Instant::default(),
            copies_expected: 0,
            answer: Distribution::default(),
            media: Distribution::default(),
            join: Distribution::default(),
        })
    }

    pub(super) fn now(&self) -> Instant {
        self.narrator.now()
    }

    pub(super) fn radio(&self, name: &str) -> &Radio {
        &self.radios[self.index(name)]
    }

    pub(super) fn create_call(&mut self, call: &Value) -> anyhow::Result<()> {
        let runtime = self.node.runtime();
        let workers = runtime.links().len();
        let io = runtime.io().name();
        let url = self.node.url();
        writeln!(io::stdout(), "A node is running at {url} (workers: {workers}, I/O: {io}). A group call begins.\n")?;
        self.put(CALL, call).map(drop)
    }

    pub(super) fn join(&mut self, name: &'static str, mut leg: Value) -> anyhow::Result<()> {
        let mut radio = Radio::new(name, Ssrc(0x5eed_0001 + self.radios.len() as u32), &self.ports)?;
        leg["user"] = json!(format!("sip:{name}@fire.example"));
        leg["media"] = json!(radio.media.local);
        leg["floor"] = json!(radio.floor.local);
        let asked = self.now();
        let reply = self.put(&format!("{CALL}/legs/{name}"), &leg)?;
        self.join.record(self.now().since(asked));
        radio.media.connect(serde_json::from_value(reply["local"]["media"].clone())?)?;
        radio.floor.connect(serde_json::from_value(reply["local"]["floor"].clone())?)?;
        self.radios.push(radio);
        Ok(self.narrator.tell(
            name,
            if self.narrator.told_idle { "joins" } else { "joins late, and hears the burst from here on" },
        )?)
    }

    /// Maps the call to a bearer. Once the handsets have received the Map, it sets their legs' `bearer`.
    pub(super) fn move_to_bearer(&mut self) -> anyhow::Result<()> {
        self.put("/v1/bearers/cell-1", &self.cell.bearer()?)?;
        self.put(&format!("{CALL}/bearers/cell-1"), &json!({}))?;
        self.narrator.tell("", "the call is mapped to an MBMS bearer")?;
        let give_up = self.now() + TIMEOUT;
        while !self.mapped {
            ensure!(self.now() < give_up, "no Map Group To Bearer came");
            self.step(give_up)?;
        }
        for index in 0..self.radios.len() {
            self.radios[index].on_bearer = true;
            let leg = format!("{CALL}/legs/{}", self.radios[index].name);
            self.api.send(&Request::patch(leg, json!({"bearer": "cell-1"})))?;
        }
        Ok(self.narrator.tell("everyone", "listens on the bearer: one copy now serves them all")?)
    }

    pub(super) fn press(&mut self, name: &str, speech: Vec<Vec<u8>>, story: &str) -> anyhow::Result<()> {
        self.narrator.tell(name, story)?;
        let index = self.index(name);
        let now = self.now();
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
            ensure!(self.now().since(self.last_packet) < TIMEOUT, "{name} waited in vain for the state {state:?}");
            self.step(self.last_packet + TIMEOUT)?;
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
        let mut waiting: Vec<_> = lines
            .map(|line| &line.socket)
            .chain([&self.cell.socket])
            .map(|socket| PollFd::new(socket, PollFlags::IN))
            .collect();
        match poll(&mut waiting, Timespec::try_from(until.since(self.now())).ok().as_ref()) {
            Ok(_) | Err(rustix::io::Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        (0..self.radios.len()).try_for_each(|index| self.listen(index))?;
        self.listen_to_cell()?;
        (0..self.radios.len()).try_for_each(|index| self.speak(index))
    }

    fn listen(&mut self, index: usize) -> anyhow::Result<()> {
        let mut buffer = [0; mb2u::MAX_PACKET_BYTES];
        while let Some(datagram) = self.radios[index].floor.receive(&mut buffer) {
            record(&mut self.capture, &self.radios[index].floor, false, datagram);
            self.hear_message(index, datagram)?;
        }
        while let Some(datagram) = self.radios[index].media.receive(&mut buffer) {
            record(&mut self.capture, &self.radios[index].media, false, datagram);
            self.hear_media(index, datagram)?;
        }
        Ok(())
    }

    fn listen_to_cell(&mut self) -> anyhow::Result<()> {
        let mut buffer = [0; mb2u::MAX_PACKET_BYTES];
        while let Some(packet) = self.cell.receive(&mut buffer) {
            if let Some(capture) = &mut self.capture {
                capture.record_packet(packet);
            }
            let broadcast = Broadcast::open(packet)?;
            for index in 0..self.radios.len() {
                match broadcast {
                    Broadcast::Control(datagram) => {
                        self.mapped |=
                            matches!(mcmc::Message::parse(datagram)?, mcmc::Message::MapGroupToBearer { .. });
                    }
                    _ if !self.radios[index].on_bearer => {}
                    Broadcast::Media(datagram) => self.hear_media(index, datagram)?,
                    Broadcast::Floor(datagram) => self.hear_message(index, datagram)?,
                }
            }
        }
        Ok(())
    }

    fn hear_message(&mut self, index: usize, datagram: &[u8]) -> anyhow::Result<()> {
        let now = self.now();
        let message = MessageView::parse_first(datagram)?;
        self.last_packet = now;
        let radio = &mut self.radios[index];
        radio.handset.handle_message(now, &message);
        if message.message_type() == MessageType::Idle {
            self.narrator.tell_idle()?;
        }
        while let Some(notice) = radio.handset.poll_notice() {
            match notice {
                Notice::Granted => radio.bursts.push((now, None)),
                Notice::Revoked(_) => radio.end_burst(now),
                _ => {}
            }
            let waited = radio.pressed_at.take().map(|pressed| now.since(pressed));
            if let Some(waited) = waited {
                self.answer.record(waited);
            }
            self.narrator.tell_notice(radio.name, notice, waited)?;
        }
        Ok(())
    }

    fn hear_media(&mut self, index: usize, datagram: &[u8]) -> anyhow::Result<()> {
        let now = self.now();
        let packet = RtpView::parse(datagram)?;
        self.last_packet = now;
        let sent = self.sent.get(&(packet.ssrc(), packet.sequence())).context("a packet came that nobody sent")?;
        if self.radios[index].hear(now, &packet) {
            self.media.record(now.since(*sent));
        }
        Ok(())
    }

    fn speak(&mut self, index: usize) -> anyhow::Result<()> {
        let now = self.now();
        self.radios[index].handset.handle_timeout(now);
        if self.radios[index].has_finished(now) {
            self.narrator.tell(self.radios[index].name, "lets go")?;
            self.radios[index].handset.release(now);
            self.radios[index].end_burst(now);
        }
        while let Some(message) = self.radios[index].handset.poll_message() {
            record(&mut self.capture, &self.radios[index].floor, true, message.as_bytes());
            self.radios[index].floor.socket.send(message.as_bytes())?;
        }
        while let Some(packet) = self.radios[index].poll_packet(now) {
            let view = RtpView::parse(&packet)?;
            record(&mut self.capture, &self.radios[index].media, true, &packet);
            self.sent.insert((view.ssrc(), view.sequence()), self.now());
            self.copies_expected += self.radios.len() - 1;
            self.radios[index].media.socket.send(&packet)?;
        }
        Ok(())
    }

    fn put(&self, path: &str, body: &Value) -> anyhow::Result<Value> {
        self.api.send(&Request::put(path, body.clone()))
    }

    fn index(&self, name: &str) -> usize {
        self.radios.iter().position(|radio| radio.name == name).expect("the story names only those who have joined")
    }
}

fn record(capture: &mut Option<Capture>, line: &Line, outgoing: bool, payload: &[u8]) {
    let (from, to) = if outgoing { (line.local, line.node) } else { (line.node, line.local) };
    if let Some(capture) = capture {
        capture.record(from, to, payload);
    }
}
