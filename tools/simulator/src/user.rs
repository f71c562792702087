//! A handset and the person who uses it.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use floorplane_engine::{Channel, Instant, Ssrc};
use floorplane_handset::amr::{Packetiser, filler_frame};
use floorplane_handset::{Handset, Notice, State};
use floorplane_wire::mcpt::{Field, ListBuf, Message, MessageType, MessageView, Purpose};
use floorplane_wire::{Content, RtpView};

use crate::rng::Rng;

/// Packets are sent far less often than real speech. Floor control does not depend on the rate, and runs are much
/// shorter.
const PACKET_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Debug)]
pub(crate) struct User {
    member: usize,
    ip: IpAddr,
    /// `false` for a user on a pre-established session that has not received Connect yet.
    pub(crate) in_call: bool,
    pub(crate) handset: Handset,
    /// The ports that the user's packets come from. Behind a NAT they differ from the signalled ones.
    pub(crate) ports: [u16; 2],
    packetiser: Packetiser,
    packets: u32,
    /// How long the user will talk once it is granted the floor.
    talk_duration: Duration,
    stops_at: Option<Instant>,
    next_packet: Option<Instant>,
    /// Until this time the user sends media whether or not it may, like a faulty handset or a console without floor
    /// control.
    pub(crate) sends_until: Instant,
    /// Until this time no packet gets to the user or from it.
    pub(crate) out_of_coverage_until: Instant,
    /// What the handset has told the user since the last press.
    pub(crate) notices: Vec<Notice>,
    pub(crate) outbox: Vec<(Channel, Vec<u8>)>,
}

/// Returns the tag that makes an RTP packet unique in a run: its sender, and that sender's count of packets.
pub(crate) fn tag_of(packet: &RtpView<'_>) -> (usize, u32) {
    let number = u32::from_be_bytes(*packet.body()[2..].first_chunk().expect("a filler frame holds a number"));
    ((number >> 16) as usize, number & 0xffff)
}

impl User {
    pub(crate) fn new(member: usize, ssrc: Ssrc, ip: IpAddr) -> Self {
        Self {
            member,
            handset: Handset::new(ssrc),
            ip,
            in_call: true,
            ports: [0, 0],
            packetiser: Packetiser::default(),
            packets: 0,
            talk_duration: Duration::from_secs(1),
            stops_at: None,
            next_packet: None,
            sends_until: Instant::default(),
            out_of_coverage_until: Instant::default(),
            notices: Vec::new(),
            outbox: Vec::new(),
        }
    }

    pub(crate) fn address(&self, channel: Channel) -> SocketAddr {
        SocketAddr::new(self.ip, self.ports[channel as usize])
    }

    pub(crate) fn press(&mut self, now: Instant, priority: u8, talk_for: Duration) {
        self.talk_duration = talk_for;
        self.notices.clear();
        self.handset.press(now, priority);
    }

    pub(crate) fn keep_alive(&mut self) {
        self.outbox.extend([(Channel::Media, Vec::new()), (Channel::Floor, Vec::new())]);
    }

    /// Sends a message that the handset's state machine never sends by itself. `other` is a user in the same call.
    pub(crate) fn send_odd_message(&mut self, other: &str, rng: &mut Rng) {
        let mut list = ListBuf::default();
        let cancel = Field::Purpose(Purpose::CANCEL_REQUEST);
        let (message_type, fields) = match rng.range(0..5) {
            0 => (MessageType::QueuedFloorRequests, vec![cancel]),
            1 => (
                MessageType::QueuedFloorRequests,
                vec![cancel, Field::QueuedUsers(list.uris([other]).expect("one fits"))],
            ),
            2 => (MessageType::RevokeRequest, vec![Field::RevokeUserId(other)]),
            3 => (MessageType::UnicastMediaFlowControl, vec![Field::MediaFlow(rng.percent(60))]),
            _ => (MessageType::QueuePositionRequest, vec![]),
        };
        let mut message = Message::new(message_type, self.handset.audio_ssrc());
        for field in fields {
            message.push(field).expect("a short field fits");
        }
        if rng.percent(30) {
            message.ask_ack();
        }
        self.outbox.push((Channel::Floor, message.as_bytes().into()));
    }

    pub(crate) fn receive(&mut self, now: Instant, bytes: &[u8]) {
        match Content::parse(bytes) {
            _ if !self.in_call => {}
            // The user's own speech has come back on a bearer.
            Ok(Content::Rtp(packet)) if tag_of(&packet).0 == self.member => {}
            Ok(Content::Rtp(_)) => self.handset.handle_media(now),
            _ => {
                if let Ok(message) = &MessageView::parse_first(bytes) {
                    self.handset.handle_message(now, message);
                }
            }
        }
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        [self.handset.deadline(), self.stops_at, self.next_packet].into_iter().flatten().min()
    }

    /// Does what is due, and fills the outbox.
    pub(crate) fn act(&mut self, now: Instant) {
        self.handset.handle_timeout(now);
        if self.handset.state() != State::Talking {
            self.stops_at = None;
        } else if *self.stops_at.get_or_insert(now + self.talk_duration) <= now {
            self.stops_at = None;
            self.handset.release(now);
        }
        if self.handset.state() != State::Talking && self.sends_until <= now {
            self.next_packet = None;
        } else if self.next_packet.is_none_or(|due| due <= now) {
            self.next_packet = Some(now + PACKET_INTERVAL);
            self.packets += 1;
            let frame = filler_frame((self.member as u32) << 16 | self.packets);
            self.outbox.push((Channel::Media, self.packetiser.packet(self.handset.audio_ssrc(), &frame, false)));
        }
        while let Some(message) = self.handset.poll_message() {
            self.outbox.push((Channel::Floor, message.as_bytes().into()));
        }
        self.notices.extend(std::iter::from_fn(|| self.handset.poll_notice()));
    }
}
