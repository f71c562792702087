//! Checks every datagram that the workers send.

use std::collections::BTreeSet;

use floorplane_engine::{Channel, Port};
use floorplane_simulator::worker::OwnedDatagram;
use floorplane_wire::srtcp::Protected;
use floorplane_wire::{Content, MAX_DATAGRAM_BYTES, Rtcp, mb2u};

use crate::config::{MEMBERS, address, has_key};

#[derive(Debug, Default)]
pub(crate) struct OutputCheck {
    /// The last SRTCP index that a member has sent with.
    pub(crate) index: u32,
    /// Each SRTCP index that the node has used, with the member that it was sent to.
    used: BTreeSet<(usize, u32)>,
}

impl OutputCheck {
    pub(crate) fn check(&mut self, sent: &OwnedDatagram) {
        let OwnedDatagram { port, remote: to, bytes, .. } = sent;
        if port.block == Port::BEARER_BLOCK {
            return assert!(bytes.len() <= mb2u::MAX_PACKET_BYTES);
        }
        let member = (0..MEMBERS).find(|&member| address(member, 0).ip() == to.ip());
        let member = member.expect("nothing goes to a stranger");
        let mut buffer = [0; MAX_DATAGRAM_BYTES];
        let bytes = if port.channel == Channel::Floor && has_key(member) {
            let packet = Protected::parse(bytes).expect("a protected leg gets nothing in clear");
            assert!(self.used.insert((member, packet.index())), "an index is used twice");
            let key = crate::packet::master_key(member as u8).session_key();
            key.open(&packet, &mut buffer).expect("it is under the leg's key")
        } else {
            bytes
        };
        assert!(bytes.len() <= MAX_DATAGRAM_BYTES);
        match port.channel {
            Channel::Media => _ = Content::parse_protected(bytes).expect("media is RTP or RTCP"),
            Channel::Floor => _ = Rtcp::parse_protected(bytes).expect("a control message is RTCP"),
        }
    }
}
