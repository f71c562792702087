//! Admission control: which floor messages a call still accepts while its worker is overloaded, and how urgent the
//! resulting copies are.

use floorplane_wire::mcpt::{FloorIndicator, MessageType, MessageView};

use super::tree::stated_class;
use super::{Call, Context};
use crate::fanout::{Priority, Trigger};
use crate::{Class, DropReason, FloorMode, LegId};

impl Context<'_> {
    /// Notes the class of the request that the current input is about. If the class is urgent, the messages that the
    /// input causes are sent urgently too.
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
    /// Refuses a floor message if there is no room for the messages that it would cause. The client's timer repeats it.
    pub(super) fn admit(
        &mut self,
        cx: &mut Context<'_>,
        leg: LegId,
        message: &MessageView<'_>,
    ) -> Result<(), DropReason> {
        if self.is_upstream(leg) {
            return self.admit_from_upstream(cx, message);
        }
        let class = self.member(leg).participant.class;
        let track = message.track_info();
        // The class of a server's leg is only an upper limit. The server states each user's own class in Track Info.
        let stated = track.filter(|_| self.is_downstream(leg)).and_then(stated_class);
        cx.note_class(stated.map_or(class, |stated| class.min(stated)));

        // These messages are accepted even beyond the call's share, because they cause no reply or they end a request
        // that was admitted earlier.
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

    /// A phone's request is admitted as its Floor Request would be.
    pub(super) fn admit_from_phone(&self, cx: &mut Context<'_>, leg: LegId) -> Result<(), DropReason> {
        cx.note_class(self.member(leg).participant.class);
        refuse_unless(cx.admits_message())
    }

    /// All messages in a relay concern one user, so they get the higher class of the two legs.
    pub(super) fn admit_relayed(&self, cx: &mut Context<'_>) -> Result<(), DropReason> {
        self.members.values().for_each(|member| cx.note_class(member.participant.class));
        refuse_unless(cx.admits_message())
    }

    /// Admits most messages from the upstream, because it does not repeat its decisions.
    ///
    /// Its answers belong to requests that were already admitted, and on a single-talker floor each Floor Taken or
    /// Floor Idle replaces the previous one. Only its other announcements can pile up, so only those are limited.
    fn admit_from_upstream(&mut self, cx: &mut Context<'_>, message: &MessageView<'_>) -> Result<(), DropReason> {
        let is_whole_state = matches!(message.message_type(), MessageType::Taken | MessageType::Idle)
            && self.mode() != FloorMode::MultiTalker;
        let is_admitted = cx.fanout.has_room(Trigger::Input)
            && (message.track_info().is_some()
                || is_whole_state
                || cx.fanout.admits_announcement(cx.now, cx.call, Priority::Ordinary));
        if !is_admitted {
            self.request_upstream_state();
        }
        refuse_unless(is_admitted)
    }

    /// Returns whether the call follows an emergency or imminent peril upstream, or `None` if that has not changed
    /// since the last poll.
    pub(crate) fn poll_follows_urgent(&mut self) -> Option<bool> {
        let follows_urgent = self.upstream_indicator().is_some_and(|bits| {
            bits.contains(FloorIndicator::EMERGENCY) || bits.contains(FloorIndicator::IMMINENT_PERIL)
        });
        (std::mem::replace(&mut self.follows_urgent, follows_urgent) != follows_urgent).then_some(follows_urgent)
    }
}
