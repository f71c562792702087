//! The AMR-WB modes that a call's members have agreed to (`mode-set`, RFC 4867 §8.1), and those that its talkers use.
//!
//! Talkers' packets pass unchanged for as long as their modes suit every member. From the first one that does not, all
//! members hear the node's stream, in a mode that does. A new process finds that out again from the next such packet.

use std::collections::BTreeMap;

use floorplane_wire::RtpView;
use floorplane_wire::amr_wb::Modes;

use super::Call;
use crate::{Codec, LegId};

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct ModeSets {
    /// The modes of each member who does not have all.
    limited: BTreeMap<LegId, Modes>,
    /// The modes that every member has.
    pub(super) common: Modes,
    /// The modes that no talker has been seen to use.
    unused: Modes,
}

impl ModeSets {
    pub(super) const UNLIMITED: Self = Self { limited: BTreeMap::new(), common: Modes::ALL, unused: Modes::ALL };

    /// Whether a talker has used a mode that some member has not agreed to.
    pub(super) fn are_exceeded(&self) -> bool {
        self.common.union(self.unused) != Modes::ALL
    }

    fn of(&self, leg: LegId) -> Modes {
        self.limited.get(&leg).copied().unwrap_or(Modes::ALL)
    }

    fn set(&mut self, leg: LegId, modes: Modes) {
        let old = self.of(leg);
        self.limited.remove(&leg);
        if modes != Modes::ALL {
            self.limited.insert(leg, modes);
        }
        self.common = self.common.intersection(modes);
        if modes.is_within(old) {
            return;
        }
        let mut common = Modes::ALL;
        for &modes in self.limited.values() {
            common = common.intersection(modes);
            // The other members cannot take away any mode that all had in common before.
            if common == self.common {
                return;
            }
        }
        self.common = common;
        self.unused = Modes::ALL;
    }
}

impl Call {
    /// Sets the modes of a member who joins or changes. A member who leaves is given all.
    pub(super) fn set_modes(&mut self, leg: LegId, modes: Modes) {
        if self.stream.details.modes.of(leg) != modes {
            self.stream.details.modes.set(leg, modes);
        }
    }

    /// Notes the modes in a talker's packet, if a member has limited them. Buffered speech is for a member who has not
    /// joined yet, and who may do so.
    pub(super) fn note_modes(&mut self, leg: LegId, packet: &[u8]) {
        if self.stream.details.modes.common == Modes::ALL && self.config.buffer.is_zero() {
            return;
        }
        let format = self.format_of(leg);
        if let Some(packing) = format.codec.and_then(Codec::packing)
            && let Ok(rtp) = RtpView::parse(packet)
            && let Ok(payload) = rtp.payload()
            && format.is_for_codec(rtp.payload_type())
        {
            self.stream.details.modes.unused.0 &= !Modes::in_payload(payload, packing).0;
        }
    }
}
