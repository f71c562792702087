//! The SSRC that Floor Taken names, which is the one that each listener will get. Some clients drop speech that has any
//! other.

use floorplane_wire::Ssrc;
use serde::{Deserialize, Serialize};

use super::burst::Talker;
use super::media::LATE_PACKET_TIME;
use super::{Call, Context};
use crate::fanout::{Coded, OtherSsrc, Payload, Priority, Trigger};
use crate::{Encoding, FloorMode, LegId};

/// How often Floor Taken is sent again in one burst. Without a limit, each packet could cause an announcement.
const MAX_CORRECTIONS: u8 = 8;

/// Which listeners hear a talker in the node's stream. Those whose codec is not known never do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum InStream {
    #[default]
    Nobody,
    AllButAmrWb,
    All,
}

impl InStream {
    /// The result for an AMR-WB talker does not depend on whether others have another codec, so that the first member
    /// who joins with one causes no announcement.
    pub(super) fn of(payload: Payload) -> Self {
        match payload {
            Payload::Coded(_, Coded::Source(None), _) => Self::All,
            Payload::Rtp(format) | Payload::Coded(format, ..) if format.encoding() == Some(Encoding::AmrWb) => {
                Self::AllButAmrWb
            }
            _ => Self::Nobody,
        }
    }
}

impl Call {
    /// For a talker who sends with the SSRC `own`, returns the SSRC that AMR-WB listeners, bearers and links get, and the
    /// one that other listeners get instead.
    pub(super) fn heard_ssrcs(&self, leg: LegId, own: Ssrc) -> (Ssrc, OtherSsrc) {
        let stream = self.config.stream_ssrc();
        match InStream::of(self.payload_of(leg)) {
            InStream::Nobody => (own, OtherSsrc::NONE),
            InStream::AllButAmrWb => {
                (own, OtherSsrc::new(stream, |codec| codec.is_some_and(|codec| codec != Encoding::AmrWb)))
            }
            InStream::All => (stream, OtherSsrc::new(own, |codec| codec.is_none())),
        }
    }

    /// The SSRC of a client's last packet, if it is likely to keep that in place of the `granted` one. A client that
    /// ignores its signalled SSRC would otherwise be announced twice in every burst.
    ///
    /// With several talkers nothing is guessed, because a client knows its own Floor Release Multi Talker by the SSRC.
    pub(super) fn expected_ssrc(&self, leg: LegId, granted: Ssrc) -> Option<Ssrc> {
        let member = self.member(leg);
        let last = member.rtp_ssrc.filter(|&last| last != granted && member.ignores_granted_ssrc)?;
        let is_client = !self.is_upstream(leg) && !self.is_downstream(leg);
        let is_free = self.talkers.iter().all(|talker| !talker.has_ssrc(last));
        (is_client && is_free && self.mode() != FloorMode::MultiTalker).then_some(last)
    }

    /// Sends Floor Taken again, ahead of a talker's packet, if its listeners have been told to expect another SSRC.
    pub(super) fn check_announced_ssrc(&mut self, cx: &mut Context<'_>, index: usize, ssrc: Ssrc, payload: Payload) {
        let talker = &self.talkers[index];
        if (talker.sent_ssrc(), talker.in_stream) != (ssrc, InStream::of(payload))
            && talker.corrections < MAX_CORRECTIONS
        {
            self.correct_taken(cx, index, ssrc, payload);
        }
    }

    #[cold]
    fn correct_taken(&mut self, cx: &mut Context<'_>, index: usize, ssrc: Ssrc, payload: Payload) {
        let before = self.talkers[index];
        let mut after = before;
        after.in_stream = InStream::of(payload);
        if self.may_rename(cx, &before, ssrc) {
            after.rtp_ssrc = Some(ssrc);
        }
        let is_own_named =
            after.in_stream != InStream::All || self.has_plain_members() || self.mode() == FloorMode::MultiTalker;
        let is_stream_named = before.in_stream == InStream::All || matches!(payload, Payload::Coded(..));
        let is_outdated = (is_own_named && after.sent_ssrc() != before.sent_ssrc())
            || (is_stream_named && after.in_stream != before.in_stream);
        if !is_outdated {
            self.talkers[index] = after;
            return;
        }
        // If there is no room, the talker's next packet tries again.
        if !cx.fanout.has_room(Trigger::Input) || !cx.fanout.admits_announcement(cx.now, cx.call, Priority::Ordinary) {
            return;
        }
        after.corrections += 1;
        self.talkers[index] = after;
        self.announce_taken(cx, index, self.audience_of(index));
        // A client takes the holder's Floor Taken for the end of a dual floor, unless the other talker's follows.
        if index == 0 && self.overriding_pair().is_some() {
            self.announce_taken(cx, 1, self.audience_of(1));
        }
        // The talker may have a list of talkers too, from which Floor Release Multi Talker will remove it by its SSRC.
        if self.mode() == FloorMode::MultiTalker
            && after.sent_ssrc() != before.sent_ssrc()
            && !self.member(after.leg()).participant.legacy
        {
            self.send_other_talkers(cx, after.leg());
        }
    }

    /// Whether a packet with this SSRC is surely the talker's, and the talker may be known by it.
    fn may_rename(&mut self, cx: &Context<'_>, talker: &Talker, ssrc: Ssrc) -> bool {
        let leg = talker.leg();
        if self.talkers.iter().any(|other| other.party() != talker.party() && other.has_ssrc(ssrc)) {
            return false;
        }
        if !self.is_upstream(leg) && !self.is_downstream(leg) {
            return true;
        }
        // Servers tell simultaneous talkers apart by the SSRCs that they have agreed on. And on a network, the last
        // packets of a server's previous talker may come late.
        let follows_burst = self.recent.of(leg).is_some_and(|burst| cx.now.since(burst.ended) < LATE_PACKET_TIME);
        self.mode() != FloorMode::MultiTalker && (self.member(leg).is_link || !follows_burst)
    }
}
