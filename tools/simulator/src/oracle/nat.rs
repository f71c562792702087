//! Which ports of a member's NAT the node should be using.

use std::net::SocketAddr;
use std::time::Duration;

use floorplane_engine::{Channel, Instant};

use crate::network::{MAX_DELAY, Packet};

const RELEARN_AFTER: Duration = Duration::from_secs(30);
const MOVE_AFTER: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, Default)]
struct NatPort {
    /// The member's address behind its NAT, and when a packet last came from it.
    learned: Option<(SocketAddr, Instant)>,
    /// The address that the member had before it last moved, and when it moved.
    previous: Option<(SocketAddr, Instant)>,
    /// The SSRC of the latest packet, and its sequence number if it was RTP.
    latest: Option<([u8; 4], Option<u16>)>,
    /// The other port has moved since this one was heard.
    may_follow: bool,
}

/// Indexed by [`Channel`].
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct NatPorts([NatPort; 2]);

impl NatPorts {
    pub(super) fn learned(&self, channel: Channel) -> Option<SocketAddr> {
        self.0[channel as usize].learned.map(|(at, _)| at)
    }

    /// The controller has changed the member's addresses.
    pub(super) fn note_change(&mut self, now: Instant, channel: Channel, keeps_port: bool) {
        let port = &mut self.0[channel as usize];
        port.previous = port.learned.map(|(at, _)| (at, now)).or(port.previous);
        if !keeps_port {
            *port = NatPort { previous: port.previous, ..NatPort::default() };
        }
    }

    /// The member's port is the first one seen. Another replaces it on proof, after a long silence, or if it was seen only
    /// in delayed packets from before a move.
    pub(super) fn accepts(&mut self, now: Instant, packet: &Packet) -> bool {
        let channel = packet.port.channel as usize;
        let port = self.0[channel];
        let fields = fields_of(packet);
        if let Some((at, heard)) = port.learned.filter(|&(at, _)| at != packet.remote) {
            let is_late = |from, time: Instant| {
                port.previous.is_some_and(|(old, moved)| old == from && time.since(moved) < MAX_DELAY)
            };
            let is_proof = fields.is_some_and(|(ssrc, sequence)| match (port.latest, sequence) {
                (Some((own, Some(last))), Some(next)) => own == ssrc && (1..=1500).contains(&next.wrapping_sub(last)),
                _ => {
                    self.0.iter().any(|port| port.latest.is_some_and(|(own, _)| own == ssrc))
                        && !is_late(packet.remote, now)
                }
            });
            let silence = now.since(heard);
            if is_proof && silence >= MOVE_AFTER {
                self.0[1 - channel].may_follow |= !port.may_follow;
                self.0[channel].previous = Some((at, now));
            } else if is_late(at, heard) || silence >= if port.may_follow { MOVE_AFTER } else { RELEARN_AFTER } {
                self.0[channel].latest = None;
            } else {
                return false;
            }
        }
        let port = &mut self.0[channel];
        port.learned = Some((packet.remote, now));
        port.latest = fields.or(port.latest);
        port.may_follow = false;
        true
    }
}

fn fields_of(packet: &Packet) -> Option<([u8; 4], Option<u16>)> {
    match (packet.port.channel, &packet.bytes[..]) {
        (Channel::Media, &[0x80..=0xbf, _, high, low, _, _, _, _, a, b, c, d, ..]) => {
            Some(([a, b, c, d], Some(u16::from_be_bytes([high, low]))))
        }
        (Channel::Floor, &[0x80..=0xbf, _, _, _, a, b, c, d, ..]) => Some(([a, b, c, d], None)),
        _ => None,
    }
}
