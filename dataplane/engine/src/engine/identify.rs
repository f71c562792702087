//! Which leg a datagram is from. One that could be from either of two legs is from neither.

use super::Datagram;
use crate::leg::{Path, Sender, Source};
use crate::{Engine, Instant, LegId};

impl Engine {
    /// A sender is known by its address alone. An SSRC proves nothing: anyone can copy one.
    pub(super) fn identify(&self, now: Instant, path: Path, datagram: &Datagram<'_>) -> Option<(LegId, Sender)> {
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
        let id = best?.1?;
        let leg = self.legs.get(id)?;
        match leg.paths.judge(now, path, datagram.from) {
            // With a key it can prove that its port has changed, so it need not wait.
            Sender::Stranger => {
                let may_prove = path == Path::Floor && leg.protection.is_some();
                (may_prove && leg.paths.is_behind_nat(path, datagram.from)).then_some((id, Sender::Candidate))
            }
            sender => Some((id, sender)),
        }
    }
}
