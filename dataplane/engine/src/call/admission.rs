//! A call on a worker that is behind: which floor messages it still takes, and how urgent its copies are.

use floorplane_wire::mcpt::{FloorIndicator, MessageType, MessageView};

use super::tree::stated_class;
use super::{Call, Context};
use crate::fanout::{Priority, Trigger};
use crate::{Class, DropReason, FloorMode, LegId};

impl Context<'_> {
    /// The input at hand concerns a request of this class. If that is urgent, so are the messages that follow.
    pub(super) fn note_class(&mut self, class: Class) {
        if class.is_urgent() {
            self.fanout.input_priority = Priority::UrgentRequest;
        }
    }

    fn admits_message(&self) -> bool {
        self.fanout.admits_message(self.now, self.call, self.fanout.input_priority)
    }
}

fn refuse_unless(is_admitted: bool) -> Result<(), DropReason> {
    is_admitted.then_some(()).ok_or(DropReason::Overload)
}

impl Call {
    /// Refuses a message for whose consequences there is no room. The client repeats it.
    pub(super) fn admit(
        &mut self,
        cx: &mut Context<'_>,
        leg: LegId,
        message: &MessageView<'_>,
    ) -> Result<(), DropReason> {
        if self.is_upstream(leg) {
            return self.admit_from_upstream(cx, message);
        }
        let (class, track) = (self.member(leg).participant.class, message.track_info());
        // The class of a server's leg is only the most that its users have.
        let stated = track.filter(|_| self.is_downstream(leg)).and_then(stated_class);
        cx.note_class(stated.map_or(class, |stated| class.min(stated)));

        // These cost nothing, or complete what has been admitted before.
        let is_owed = || match message.message_type() {
            MessageType::Release => {
                let party = self.sender(leg, track);
                self.talker_index(party).is_some() || self.waiting().any(|request| request.party() == party)
            }
            MessageType::Ack | MessageType::UnicastMediaFlowControl => !message.asks_ack(),
            _ => false,
        };
        refuse_unless(cx.admits_message() || (is_owed() && cx.fanout.has_room(Trigger::Input)))
    }

    /// A relay's messages are all for one user, whose class is that of either leg.
    pub(super) fn admit_relayed(&self, cx: &mut Context<'_>) -> Result<(), DropReason> {
        self.members.values().for_each(|member| cx.note_class(member.participant.class));
        refuse_unless(cx.admits_message())
    }

    /// The upstream does not repeat what it has decided. Its answers are for requests that have been admitted, and
    /// the states of a floor with one talker replace each other, so only its other announcements can pile up.
    fn admit_from_upstream(&mut self, cx: &mut Context<'_>, message: &MessageView<'_>) -> Result<(), DropReason> {
        let is_whole_state = matches!(message.message_type(), MessageType::Taken | MessageType::Idle)
            && self.mode() != FloorMode::MultiTalker;
        let is_admitted = cx.fanout.has_room(Trigger::Input)
            && (message.track_info().is_some()
                || is_whole_state
                || cx.fanout.admits_announcement(cx.now, cx.call, Priority::Ordinary));
        if !is_admitted {
            self.doubt_upstream();
        }
        refuse_unless(is_admitted)
    }

    /// Whether the call follows an upstream that is urgent, if that has changed since this was last asked.
    pub(crate) fn poll_follows_urgent(&mut self) -> Option<bool> {
        let follows_urgent = self.upstream_indicator().is_some_and(|bits| {
            bits.contains(FloorIndicator::EMERGENCY) || bits.contains(FloorIndicator::IMMINENT_PERIL)
        });
        (std::mem::replace(&mut self.follows_urgent, follows_urgent) != follows_urgent).then_some(follows_urgent)
    }
}
