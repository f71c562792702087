//! Tells a phone by a tone what a floor message would tell an MCPTT client. The codec thread makes the tone's frames.

use super::{Call, Context};
use crate::{DequeueReason, DropReason, Encoding, EndReason, EventKind, LegId, Ptt, ToMixer, ToPhones, Tone};

impl Call {
    /// Plays the tone for an event of this leg, if the leg is a phone and the event has one.
    pub(super) fn play_tone_for(&self, cx: &mut Context<'_>, leg: LegId, event: EventKind) {
        let tone = match (self.ptt_of(leg), event) {
            (Ptt::Api, _) => return,
            (_, EventKind::Granted { .. }) => Tone::Granted,
            (_, EventKind::Denied(_) | EventKind::Dequeued(DequeueReason::Cancelled | DequeueReason::TimedOut)) => {
                Tone::Denied
            }
            (_, EventKind::Revoked(_)) | (Ptt::Dtmf, EventKind::Released(EndReason::Silence)) => Tone::CutOff,
            _ => return,
        };
        self.play_tone(cx, leg, tone);
    }

    pub(super) fn play_tone(&self, cx: &mut Context<'_>, leg: LegId, tone: Tone) {
        let Some(encoding) = self.format_of(leg).encoding() else { return };
        let play = ToMixer::Phones(ToPhones::Play { call: cx.call, leg, tone, encoding, modes: self.plan().modes });
        let taps = &mut cx.fanout.taps;
        let taken = taps.mixer.as_ref().is_some_and(|mixer| mixer.tap.takes_packets(cx.now) && mixer.tap.push(play));
        taps.fed |= taken;
        cx.counters.count_drops(DropReason::CodecOverload, (!taken).into());
    }

    /// Whether a frame of a tone is still to be sent. The silence after a tone must not keep speech from the phone.
    pub(super) fn wants_tone(&self, leg: LegId, encoding: Encoding, is_padding: bool) -> bool {
        self.format_of(leg).encoding() == Some(encoding)
            && !(is_padding && self.talkers.iter().any(|talker| talker.leg() != leg))
    }
}
