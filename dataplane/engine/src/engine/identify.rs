//! Finds the leg that a datagram is from. A datagram that could be from either of two legs is dropped.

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

    /// Identifies the sender by its address alone. An SSRC proves nothing, because anyone can copy one.
    pub(super) fn identify(&mut self, now: Instant, path: Path, datagram: &Datagram<'_>) -> Option<(LegId, Sender)> {
        // The best match so far, with its leg unless two legs match equally well.
        let mut best: Option<(Source, Option<LegId>)> = None;
        for id in self.routes.find(datagram.port.block, path, datagram.from) {
            let Some(source) = self.legs.get(id).and_then(|leg| leg.paths.source(path, datagram.from)) else {
                continue;
            };
            match best {
                _ if source == Source::Own => return Some((id, Sender::Known)),
                Some((other, leg)) if other > source || (other == source && leg == Some(id)) => {}
                Some((other, _)) if other == source => best = Some((source, None)),
                _ => best = Some((source, Some(id))),
            }
        }
        let (source, id) = best?;
        let id = id?;
        let leg = self.legs.get_mut(id)?;
        let sender = leg.paths.judge(now, path, datagram.from);
        // A leg with an SRTCP key proves by its message that a port is its own, so the checks for other clients are
        // skipped.
        if path == Path::Floor && leg.protection.is_some() && leg.paths.is_behind_nat(path, datagram.from) {
            return Some((id, Sender::Candidate));
        }
        let is_its_own = match sender {
            Sender::Stranger => false,
            _ if source == Source::Given => true,
            _ => match self.other_senders.ambiguity(now, (id, leg), path, datagram.from) {
                Ambiguity::None => true,
                Ambiguity::EarlyMedia => leg.paths.outlasts_early_media(now, path, datagram.from),
                Ambiguity::OtherClient => false,
            },
        };
        is_its_own.then_some((id, sender))
    }
}
