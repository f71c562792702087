//! Tests a sender whose address the node has nothing to check against. A client sends a stream, and a scan does not.

use std::net::SocketAddr;
use std::time::Duration;

use super::mark::Mark;
use crate::Instant;

const PACKETS: u8 = 3;
/// One packet in a row may be lost.
const MAX_SEQUENCE_GAP: u16 = 2;

/// The packets in sequence that have come from one address, with none from another address between them.
#[derive(Clone, Copy, Debug)]
struct Run {
    from: SocketAddr,
    since: Instant,
    packets: u8,
    latest: Mark,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Trial(Option<Run>);

impl Trial {
    /// Notes a packet. Returns whether it is from the first sender that this trial has seen.
    pub(super) fn is_first_sender(&mut self, now: Instant, from: SocketAddr, mark: Mark) -> bool {
        self.0.get_or_insert(Run { from, since: now, packets: 0, latest: mark }).from == from
    }

    /// Notes a packet. Returns whether its sender's run has enough packets, and has lasted for `duration`.
    pub(super) fn passes(&mut self, now: Instant, from: SocketAddr, mark: Mark, duration: Duration) -> bool {
        self.0.take_if(|run| run.from != from || !mark.follows_within(run.latest, MAX_SEQUENCE_GAP));
        let run = self.0.get_or_insert(Run { from, since: now, packets: 0, latest: mark });
        run.packets = run.packets.saturating_add(1);
        run.latest = mark;
        run.packets >= PACKETS && now.since(run.since) >= duration
    }
}
