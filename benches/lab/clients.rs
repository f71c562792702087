//! The clients of many equal calls. Each call has a talker, and two listeners with real sockets.

use floorplane_test_kit::wait::join;
use std::io::ErrorKind;
use std::mem::MaybeUninit;
use std::net::{SocketAddr, UdpSocket};
use std::num::NonZeroU64;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use floorplane_handset::amr::FRAME_TIME;
use floorplane_runtime::Distribution;
use floorplane_wire::mcpt::{Message, MessageType, MessageView};
use floorplane_wire::{MAX_DATAGRAM_BYTES, RtpView, Ssrc};
use rustix::event::{Timespec, epoll};
use rustix::io::Errno;

use crate::interrupt;
use crate::lab::Lab;
use crate::plan::{Member, Shape};

/// The size of an RTP header and one AMR-WB frame at 12.65 kbit/s in the bandwidth-efficient format (RFC 4867 §4.3).
const PACKET_BYTES: usize = 45;
pub(crate) const SAMPLES_PER_FRAME: u32 = 320;
/// A copy that has not arrived this long after the last send counts as lost. The wait is much shorter than T1, so the
/// talkers keep the floor.
const COPY_TIMEOUT: Duration = Duration::from_secs(1);
/// How often the listening thread checks whether it should stop, while nothing arrives.
const LISTENER_TICK: Timespec = Timespec { tv_sec: 0, tv_nsec: 20_000_000 };
const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(crate) struct Sockets {
    pub(crate) media: UdpSocket,
    /// Listeners never read this socket. It is bound so that the node's floor messages cause no ICMP errors.
    pub(crate) floor: UdpSocket,
}

impl Sockets {
    pub(crate) fn bind(member: Member) -> anyhow::Result<Self> {
        let bind = |address| UdpSocket::bind(address).with_context(|| format!("{address} cannot be bound"));
        Ok(Self { media: bind(member.media)?, floor: bind(member.floor)? })
    }

    pub(crate) fn take_floor(&self, call: usize, server: SocketAddr) -> anyhow::Result<()> {
        self.ask(call, server, MessageType::Request, MessageType::Granted)
    }

    /// Sends a floor message to the call's server, and waits for its answer.
    pub(crate) fn ask(
        &self,
        call: usize,
        server: SocketAddr,
        message: MessageType,
        answer: MessageType,
    ) -> anyhow::Result<()> {
        let mut buffer = [0; MAX_DATAGRAM_BYTES];
        self.floor.set_read_timeout(Some(ANSWER_TIMEOUT))?;
        self.floor.send_to(Message::new(message, ssrc(call)).as_bytes(), server)?;
        loop {
            let len = self.floor.recv(&mut buffer).with_context(|| format!("call {call} got no {answer:?}"))?;
            // The Floor Idle that the member was sent when it joined may arrive before the answer.
            match MessageView::parse_first(&buffer[..len])?.message_type() {
                got if got == answer => return Ok(()),
                other => ensure!(other == MessageType::Idle, "call {call} sent {message:?} and got {other:?}"),
            }
        }
    }
}

#[derive(Debug)]
pub(crate) struct Clients {
    shape: Shape,
    talkers: Vec<Sockets>,
    /// The listeners with real sockets, two for each call.
    probes: Vec<Sockets>,
    /// Counts each talker's frames so far, so that the RTP streams continue from one interval to the next.
    frames_sent: u32,
}

/// The result of one interval of speech.
#[derive(Debug)]
pub(crate) struct Received {
    /// The total of all talkers.
    pub(crate) packets_sent: u64,
    /// The time from each send to the later of its two real copies. Packets with a missing copy are left out.
    pub(crate) delays: Distribution,
    /// Copies that a real listener did not get.
    pub(crate) missed: u64,
}

impl Clients {
    pub(crate) fn new(lab: &Lab, shape: Shape) -> anyhow::Result<Self> {
        lab.as_client(|| {
            let talkers = (0..shape.calls).map(|call| Sockets::bind(shape.talker(call))).collect::<Result<_, _>>()?;
            let probes = (0..shape.calls).flat_map(|call| shape.probes(call)).map(Sockets::bind);
            Ok(Self { shape, talkers, probes: probes.collect::<Result<_, _>>()?, frames_sent: 0 })
        })
    }

    pub(crate) fn shape(&self) -> Shape {
        self.shape
    }

    pub(crate) fn take_floor(&self, call: usize, server: SocketAddr) -> anyhow::Result<()> {
        self.talkers[call].take_floor(call, server)
    }

    /// Has all talkers talk for `duration`. Returns when the real listeners have every copy, or have timed out.
    pub(crate) fn talk(&mut self, lab: &Lab, ingress: &[SocketAddr], duration: Duration) -> anyhow::Result<Received> {
        let packets = (duration.as_nanos() / FRAME_TIME.as_nanos()) as usize * self.talkers.len();
        let sending_ended = OnceLock::new();
        let (sends, arrivals) = lab.as_client(|| {
            std::thread::scope(|scope| {
                let listener = scope.spawn(|| self.listen(packets, &sending_ended));
                let sends = self.send(ingress, packets);
                sending_ended.get_or_init(Instant::now);
                Ok((sends?, join(listener)?))
            })
        })?;
        self.frames_sent += (packets / self.talkers.len()) as u32;

        let mut heard = Received { packets_sent: packets as u64, delays: Distribution::default(), missed: 0 };
        for (sent, copies) in sends.into_iter().zip(arrivals) {
            match copies {
                [Some(first), Some(last)] => heard.delays.record(first.max(last) - sent),
                _ => heard.missed += copies.iter().filter(|copy| copy.is_none()).count() as u64,
            }
        }
        Ok(heard)
    }

    /// Sends the talkers' packets, evenly spread over each frame time. Returns when each packet was sent.
    fn send(&self, ingress: &[SocketAddr], packets: usize) -> anyhow::Result<Vec<Instant>> {
        // The default timer slack of 50 µs would disturb the even spacing of the sends.
        rustix::thread::set_current_timer_slack(NonZeroU64::new(1))?;
        let calls = self.talkers.len();
        let mut sends = Vec::with_capacity(packets);
        let start = Instant::now() + FRAME_TIME;
        for number in 0..packets {
            interrupt::check()?;
            let call = number % calls;
            let packet = speech(call, self.frames_sent + (number / calls) as u32);
            let due = start + FRAME_TIME * number as u32 / self.shape.calls;
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            sends.push(Instant::now());
            self.talkers[call].media.send_to(&packet, ingress[call]).context("a talker cannot send")?;
        }
        Ok(sends)
    }

    /// Returns when each packet reached its call's two real listeners, in the order in which the packets were sent.
    fn listen(&self, packets: usize, sending_ended: &OnceLock<Instant>) -> anyhow::Result<Vec<[Option<Instant>; 2]>> {
        let poller = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        for (index, probe) in (0..).zip(&self.probes) {
            probe.media.set_nonblocking(true)?;
            epoll::add(&poller, &probe.media, epoll::EventData::new_u64(index), epoll::EventFlags::IN)?;
        }
        let mut arrivals = vec![[None; 2]; packets];
        let mut awaited = 2 * packets;
        let mut events = [MaybeUninit::uninit(); 64];
        let mut buffer = [0; MAX_DATAGRAM_BYTES];
        while awaited > 0 && sending_ended.get().is_none_or(|end| end.elapsed() < COPY_TIMEOUT) {
            let ready = match epoll::wait(&poller, &mut events, Some(&LISTENER_TICK)) {
                Err(Errno::INTR) => continue,
                outcome => outcome?.0,
            };
            for probe in ready.iter().map(|event| event.data.u64() as usize) {
                let copy = match self.probes[probe].media.recv(&mut buffer) {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
                    outcome => &buffer[..outcome?],
                };
                let now = Instant::now();
                let call = probe / 2;
                let frame = RtpView::parse(copy)?.timestamp() / SAMPLES_PER_FRAME;
                ensure!(copy == speech(call, frame), "a listener of call {call} got what its talker did not send");
                // A copy from an earlier interval is ignored, because that interval has already counted it as missed.
                let Some(frame) = frame.checked_sub(self.frames_sent) else { continue };
                let copies = arrivals.get_mut(frame as usize * self.talkers.len() + call);
                let arrival = &mut copies.context("a copy came of a packet that was not sent")?[probe % 2];
                ensure!(arrival.replace(now).is_none(), "a listener of call {call} got a packet twice");
                awaited -= 1;
            }
        }
        Ok(arrivals)
    }
}

pub(crate) fn ssrc(call: usize) -> Ssrc {
    Ssrc(0x7a1c_0000 + call as u32)
}

pub(crate) fn speech(call: usize, frame: u32) -> [u8; PACKET_BYTES] {
    let mut packet = [0; PACKET_BYTES];
    packet[..2].copy_from_slice(&[0x80, u8::from(frame == 0) << 7 | 96]);
    packet[2..4].copy_from_slice(&(frame as u16).to_be_bytes());
    packet[4..8].copy_from_slice(&(frame * SAMPLES_PER_FRAME).to_be_bytes());
    packet[8..12].copy_from_slice(&ssrc(call).0.to_be_bytes());
    // The payload starts with no codec mode request, and the table of contents for one good frame of type 2.
    packet[12..14].copy_from_slice(&[0xf1, 0x40]);
    packet
}
