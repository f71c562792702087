//! A simulated handset with real sockets, and the speech that its user will send.

use std::collections::{HashSet, VecDeque};
use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::RangeInclusive;

use anyhow::Context;
use floorplane_handset::amr::{self, Packetiser};
use floorplane_handset::{Handset, Instant, State};
use floorplane_wire::Ssrc;

/// One of a radio's two sockets, and the node's port that it talks to.
#[derive(Debug)]
pub(super) struct Line {
    pub(super) socket: UdpSocket,
    pub(super) local: SocketAddr,
    pub(super) node: SocketAddr,
}

#[derive(Debug)]
pub(super) struct Radio {
    pub(super) name: &'static str,
    pub(super) handset: Handset,
    pub(super) media: Line,
    pub(super) floor: Line,
    packetiser: Packetiser,
    /// Frames that are still to be sent.
    speech: VecDeque<Vec<u8>>,
    /// When the next frame is due, once the burst has begun.
    next_frame: Option<Instant>,
    /// When the button was pressed. It is cleared by the first answer.
    pub(super) pressed_at: Option<Instant>,
    /// The start and the end of each time that it held the floor. The last burst may have no end yet.
    pub(super) bursts: Vec<(Instant, Option<Instant>)>,
    pub(super) on_bearer: bool,
    /// The packets that it has heard, by SSRC and sequence number. One may come twice during a switch to the bearer.
    pub(super) heard: HashSet<(Ssrc, u16)>,
    first_talker: Option<Ssrc>,
    /// The frames that it heard from the first talker.
    pub(super) first_burst: Vec<u8>,
}

impl Line {
    fn bind(ports: &mut RangeInclusive<u16>) -> anyhow::Result<Self> {
        let socket = ports.step_by(2).find_map(|port| UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).ok());
        let socket = socket.context("there is no free port left for a handset")?;
        socket.set_nonblocking(true)?;
        let local = socket.local_addr()?;
        Ok(Self { socket, local, node: local })
    }

    pub(super) fn connect(&mut self, node: SocketAddr) -> io::Result<()> {
        self.node = node;
        self.socket.connect(node)
    }

    pub(super) fn receive<'a>(&self, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
        self.socket.recv(buffer).ok().map(|len| &buffer[..len])
    }
}

impl Radio {
    pub(super) fn new(name: &'static str, ssrc: Ssrc, ports: &RangeInclusive<u16>) -> anyhow::Result<Self> {
        Ok(Self {
            name,
            handset: Handset::new(ssrc),
            media: Line::bind(&mut ports.clone())?,
            floor: Line::bind(&mut ports.clone())?,
            packetiser: Packetiser::default(),
            speech: VecDeque::new(),
            next_frame: None,
            pressed_at: None,
            bursts: Vec::new(),
            on_bearer: false,
            heard: HashSet::new(),
            first_talker: None,
            first_burst: Vec::new(),
        })
    }

    pub(super) fn press(&mut self, now: Instant, speech: Vec<Vec<u8>>) {
        self.speech = speech.into();
        self.next_frame = None;
        self.pressed_at = Some(now);
        self.handset.press(now, 0);
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let frame = self.next_frame.filter(|_| self.handset.state() == State::Talking);
        [frame, self.handset.deadline()].into_iter().flatten().min()
    }

    /// Whether the last frame's 20 ms have passed, so that the user releases the button.
    pub(super) fn has_finished(&self, now: Instant) -> bool {
        self.handset.state() == State::Talking && self.speech.is_empty() && self.next_frame.is_none_or(|due| due <= now)
    }

    /// The next RTP packet, if one is due.
    pub(super) fn poll_packet(&mut self, now: Instant) -> Option<Vec<u8>> {
        let due =
            Some(self.next_frame.unwrap_or(now)).filter(|&due| due <= now && self.handset.state() == State::Talking)?;
        let frame = self.speech.pop_front()?;
        let first = self.next_frame.replace(due + amr::FRAME_TIME).is_none();
        Some(self.packetiser.packet(self.handset.audio_ssrc(), &frame, first))
    }

    /// Returns whether the packet was new, and neither a duplicate nor the radio's own packet back from the bearer.
    pub(super) fn hear(&mut self, now: Instant, packet: &floorplane_wire::RtpView<'_>) -> bool {
        if packet.ssrc() == self.handset.audio_ssrc() || !self.heard.insert((packet.ssrc(), packet.sequence())) {
            return false;
        }
        self.handset.handle_media(now);
        if *self.first_talker.get_or_insert(packet.ssrc()) == packet.ssrc() {
            self.first_burst.extend_from_slice(amr::frame_of(packet).unwrap_or_default());
        }
        true
    }

    pub(super) fn end_burst(&mut self, now: Instant) {
        self.bursts.iter_mut().for_each(|(_, end)| *end = end.or(Some(now)));
    }
}
