//! What must hold of every datagram that leaves.

use floorplane_engine::{Channel, Port, Transmit};
use floorplane_wire::{Content, MAX_DATAGRAM_BYTES, Rtcp, mb2u};

use crate::config::address;
use crate::node::Member;

#[derive(Debug, Default)]
pub(crate) struct Watch {}

impl Watch {
    pub(crate) fn check(&mut self, members: &[Member], transmit: &Transmit<'_>) {
        let &Transmit { port, to, bytes, .. } = transmit;
        if port.block == Port::BEARER_BLOCK {
            return assert!(bytes.len() <= mb2u::MAX_PACKET_BYTES);
        }
        assert!(bytes.len() <= MAX_DATAGRAM_BYTES);
        let member = (0..members.len()).find(|&member| address(member, 0).ip() == to.ip());
        member.expect("nothing goes to a stranger");
        match port.channel {
            Channel::Media => _ = Content::parse_protected(bytes).expect("media is RTP or RTCP"),
            Channel::Floor => _ = Rtcp::parse_protected(bytes).expect("a control message is RTCP"),
        }
    }
}
