//! Finds the leg that a datagram is from. A datagram that could be from either of two legs is dropped.

use floorplane_wire::rtcp_sender;

use super::Datagram;
use crate::leg::{Ambiguity, Path, Sender, Signalling, Source};
use crate::{Engine, Instant, LegId};

impl Engine {
    /// Notes that the leg's client may send to its ports from an address other than the one that the leg has.
    pub fn note_signalling(&mut self, now: Instant, id: LegId, signalling: Signalling) {
        if let Some(leg) = self.legs.get(id).filter(|leg| leg.session.is_none()) {
            self.other_senders.note_signalling(now, id, leg, signalling);
        }
    }

    /// Finds the leg by the sender's address alone, and then decides whether the leg may use that address.
    pub(super) fn identify(&mut self, now: Instant, path: Path, datagram: &Datagram<'_>) -> Option<(LegId, Sender)> {
        let (block, from) = (datagram.port.block, datagram.from);
        // The best match so far, with its leg unless two legs match equally well.
        let mut best: Option<(Source, Option<LegId>)> = None;
        for id in self.routes.find(block, path, from) {
            let Some(source) = self.legs.get(id).and_then(|leg| leg.paths.source(path, from)) else { continue };
            match best {
                _ if source == Source::Own => return Some((id, Sender::Known)),
                Some((other, leg)) if other > source || (other == source && leg == Some(id)) => {}
                Some((other, _)) if other == source => best = Some((source, None)),
                _ => best = Some((source, Some(id))),
            }
        }
        let Some((source, id)) = best else {
            self.other_senders.note_stray(now, block, from.ip());
            return None;
        };
        let id = id?;
        if source < Source::Nat && self.other_senders.is_scanner(now, from.ip()) {
            return None;
        }
        if source == Source::Anywhere
            && (!self.routes.is_alone(block, id) || self.other_senders.has_invited_besides(block, id))
        {
            return None;
        }
        let names_its_call = path == Path::Floor && self.leg_named_by(id, datagram.bytes).is_some();
        let leg = self.legs.get_mut(id)?;
        if let Some(ssrc) = rtcp_sender(datagram.bytes).filter(|_| names_its_call) {
            leg.paths.expect_floor_ssrc(ssrc);
        }
        if source == Source::Anywhere && path == Path::Media && leg.paths.given(path).is_none() {
            let is_late = self.other_senders.ambiguity(now, (id, leg), path, (from, source)) == Ambiguity::OtherClient;
            // Nothing is learned from early media, so its sender stays a stranger.
            return (!is_late && leg.paths.is_early_media(now, datagram)).then_some((id, Sender::Stranger));
        }
        // A leg with a key proves by its packet that a port is its own, so the other checks are skipped.
        if leg.has_key_for(path) && leg.paths.could_learn(path, from, source) {
            return Some((id, if leg.paths.learned(path).is_some() { Sender::Moved } else { Sender::Candidate }));
        }
        let sender = leg.paths.judge(now, path, datagram, source);
        let is_its_own = match sender {
            Sender::Stranger => false,
            Sender::Known | Sender::Moved => true,
            Sender::Candidate if source == Source::Given => true,
            Sender::Candidate => match self.other_senders.ambiguity(now, (id, leg), path, (from, source)) {
                Ambiguity::None => true,
                Ambiguity::EarlyMedia => leg.paths.outlasts_early_media(now, path, from),
                Ambiguity::OtherClient => false,
            },
        };
        is_its_own.then_some((id, sender))
    }
}
