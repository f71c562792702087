//! Who a handset believes is talking: what its display would show.

use floorplane_wire::Ssrc;
use floorplane_wire::mcpt::{Field, FloorIndicator, MessageView};

#[derive(Debug, Default)]
pub(crate) struct Display {
    sequence: Option<u16>,
    talkers: Vec<Ssrc>,
    /// The second stream of a dual floor.
    overriding: Option<Ssrc>,
}

impl Display {
    pub(crate) fn talkers(&self) -> impl Iterator<Item = Ssrc> {
        self.talkers.iter().copied().chain(self.overriding)
    }

    /// Whether a Floor Taken or Floor Idle is newer than the last, modulo 65536 (§8.2.3.10).
    pub(crate) fn accept(&mut self, message: &MessageView<'_>) -> bool {
        let newer = |(new, last): (u16, u16)| new.wrapping_sub(last).cast_signed() > 0;
        let accepted = message.sequence_number().zip(self.sequence).is_none_or(newer);
        if accepted {
            self.sequence = message.sequence_number();
        }
        accepted
    }

    pub(crate) fn taken(&mut self, message: &MessageView<'_>) {
        let listed = message.fields().find_map(|field| if let Field::Ssrcs(list) = field { Some(list) } else { None });
        if is_second_stream(message) {
            self.overriding = message.ssrc();
        } else {
            self.clear();
            match listed {
                Some(list) => self.talkers.extend(list.iter()),
                None => {
                    if let Some(ssrc) = message.ssrc() {
                        self.talkers.push(ssrc);
                    }
                }
            }
        }
    }

    pub(crate) fn idle(&mut self, message: &MessageView<'_>) {
        if is_second_stream(message) {
            self.overriding = None;
        } else {
            self.clear();
        }
    }

    pub(crate) fn remove(&mut self, gone: Option<Ssrc>) {
        self.talkers.retain(|&talker| Some(talker) != gone);
    }

    pub(crate) fn clear(&mut self) {
        self.talkers.clear();
        self.overriding = None;
    }
}

pub(crate) fn is_second_stream(message: &MessageView<'_>) -> bool {
    message.indicator().is_some_and(|bits| bits.contains(FloorIndicator::DUAL_FLOOR))
}
