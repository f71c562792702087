//! SRTP and SRTCP between a client and this node, with one master key for each direction (RFC 3711, RFC 4568).
//!
//! A key stream depends on the key, the SSRC and the packet's index. The node stores no indices. Whenever it cannot know
//! which ones it has used, it begins again under a new SSRC.

mod receiver;
mod window;

use std::sync::Arc;
use std::time::Duration;

use floorplane_wire::srtp::{MAX_TRAILER_BYTES, MasterKey, SRTCP_INDEX_LIMIT, SessionKeys};
use floorplane_wire::{MAX_DATAGRAM_BYTES, RtpView, Ssrc, rtcp_sender};
pub(crate) use receiver::{Buffer, Opened};
use receiver::{Receiver, Windows};
use serde::{Deserialize, Serialize};
use window::{Window, rtp_index};

use crate::{DropReason, Instant};

/// A client uses its old key until the answer to its new one has reached it.
const OVERLAP: Duration = Duration::from_secs(30);

#[derive(Debug, PartialEq, Eq)]
pub struct SrtpKeys {
    /// The key with which the client sends.
    pub theirs: MasterKey,
    /// The key with which the node sends. No other leg may have it.
    pub ours: MasterKey,
}

#[derive(Debug)]
pub(crate) struct Srtp {
    keys: Arc<SrtpKeys>,
    receiver: Receiver,
    /// The receiver for the client's previous key, and the time until which that is accepted.
    previous: Option<(Receiver, Instant)>,
    sender: SessionKeys,
    sent: Sent,
}

/// The indices that the node has used with its present SSRC.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Sent {
    ssrc: Ssrc,
    rtp: Option<Window>,
    rtcp_index: u32,
}

/// What a [take-over](crate::engine::take_over) carries. It holds no key.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LiveSrtp {
    received: Windows,
    sent: Sent,
}

impl Srtp {
    /// `ssrc` is the one that the node sends with, and must never have been used with these keys. `earlier` is the
    /// leg's state before a change of keys.
    pub(crate) fn new(now: Instant, keys: Arc<SrtpKeys>, ssrc: Ssrc, earlier: Option<Self>) -> Self {
        let previous = earlier.map(|earlier| earlier.receiver);
        Self {
            receiver: Receiver::new(&keys.theirs, previous.as_ref()),
            previous: previous.map(|receiver| (receiver, now + OVERLAP)),
            sender: SessionKeys::new(&keys.ours),
            sent: Sent::new(ssrc),
            keys,
        }
    }

    pub(crate) fn has_keys(&self, keys: &SrtpKeys) -> bool {
        *self.keys == *keys
    }

    /// Continues under an SSRC that has never been used with these keys.
    pub(crate) fn change_ssrc(&mut self, ssrc: Ssrc) {
        self.sent = Sent::new(ssrc);
    }

    /// Whether the node's sequence numbers have wrapped, so that a client needs its rollover counter to follow them.
    pub(crate) fn has_rolled_over(&self) -> bool {
        self.sent.rtp.is_some_and(|window| window.rollovers() > 0)
    }

    /// Authenticates and decrypts RTP or RTCP, and refuses replays.
    pub(crate) fn open(&mut self, now: Instant, datagram: &[u8], buffer: &mut Buffer) -> Result<Opened, DropReason> {
        if datagram.len() > MAX_DATAGRAM_BYTES + MAX_TRAILER_BYTES {
            return Err(DropReason::Oversized);
        }
        let mut outcome = self.receiver.open(now, datagram, buffer);
        if let Err(DropReason::NotAuthentic) = outcome
            && let Some((previous, _)) = self.previous.as_mut().filter(|(_, until)| now < *until)
        {
            outcome = previous.open(now, datagram, buffer);
        }
        match outcome {
            Err(DropReason::NotAuthentic) => self.receiver.search(now, datagram, buffer),
            outcome => outcome,
        }
    }

    /// Protects, in place, the RTP or RTCP in `out` from `start` on. It is removed from `out` instead if its key stream
    /// could have been used before.
    pub(crate) fn protect(&mut self, out: &mut Vec<u8>, start: usize) -> Result<(), DropReason> {
        let protected = match rtcp_sender(&out[start..]) {
            Some(ssrc) => self.sent.take_rtcp(ssrc).map(|index| self.sender.protect_rtcp(out, start, index)),
            None => self.sent.take_rtp(&out[start..]).map(|rollovers| self.sender.protect_rtp(out, start, rollovers)),
        };
        protected.and_then(Result::ok).ok_or(DropReason::NoIndex).inspect_err(|_| out.truncate(start))
    }

    pub(crate) fn live(&self) -> LiveSrtp {
        LiveSrtp { received: self.receiver.live(), sent: self.sent }
    }

    pub(crate) fn import(&mut self, live: LiveSrtp) {
        self.receiver.import(live.received);
        self.sent = live.sent;
    }
}

impl Sent {
    fn new(ssrc: Ssrc) -> Self {
        Self { ssrc, rtp: None, rtcp_index: 0 }
    }

    /// Uses up the index of an RTP packet, and returns its rollover counter.
    fn take_rtp(&mut self, packet: &[u8]) -> Option<u32> {
        let sequence = RtpView::parse(packet).ok().filter(|rtp| rtp.ssrc() == self.ssrc)?.sequence();
        let Some(window) = &mut self.rtp else {
            self.rtp = Some(Window::new(self.ssrc, sequence.into()));
            return Some(0);
        };
        let rollovers = window.rollovers_for(sequence)?;
        window.take(rtp_index(rollovers, sequence)).map(|_| rollovers)
    }

    fn take_rtcp(&mut self, ssrc: Ssrc) -> Option<u32> {
        self.rtcp_index =
            Some(self.rtcp_index.checked_add(1)?).filter(|&next| ssrc == self.ssrc && next < SRTCP_INDEX_LIMIT)?;
        Some(self.rtcp_index)
    }
}

#[cfg(test)]
mod tests {
    use floorplane_wire::srtp::Suite;

    use super::*;

    /// The node's end, which sends with SSRC 1, and the client's end, which sends with SSRC 2.
    fn ends(client_key: u8) -> [Srtp; 2] {
        let key = |byte| MasterKey::new(Suite::ALL[0], &[byte; 30], &[]).unwrap();
        [(client_key, 0, 1), (0, client_key, 2)].map(|(theirs, ours, ssrc)| {
            Srtp::new(Instant::default(), Arc::new(SrtpKeys { theirs: key(theirs), ours: key(ours) }), Ssrc(ssrc), None)
        })
    }

    fn send(end: &mut Srtp, first_word: u32, ssrc: u32) -> Result<Vec<u8>, DropReason> {
        let mut packet = [first_word, ssrc, ssrc, 7].map(u32::to_be_bytes).concat();
        let outcome = end.protect(&mut packet, 0);
        assert_eq!(packet.is_empty(), outcome.is_err(), "a refused packet is removed");
        outcome.map(|()| packet)
    }

    fn refusal(end: &mut Srtp, at: Duration, datagram: &[u8]) -> Option<DropReason> {
        end.open(Instant::default() + at, datagram, &mut [0; MAX_DATAGRAM_BYTES]).err()
    }

    #[test]
    fn no_index_is_used_twice_and_no_other_ssrc_at_all() {
        let [mut node, _] = ends(1);

        let sent = [100, 102, 101, 101, 102, 38, 39].map(|sequence| send(&mut node, 0x8000_0000 | sequence, 1).is_ok());

        assert_eq!(sent, [true, true, true, false, false, false, true]);
        for first_word in [0x8000_0200, 0x80c9_0003] {
            assert_eq!(send(&mut node, first_word, 9), Err(DropReason::NoIndex));
        }
        node.sent.rtcp_index = SRTCP_INDEX_LIMIT - 2;
        assert_eq!([(); 2].map(|()| send(&mut node, 0x80c9_0003, 1).is_ok()), [true, false]);
    }

    #[test]
    fn the_previous_key_is_accepted_until_its_time() {
        let ([earlier, mut client], [later, _]) = (ends(1), ends(2));
        let mut node = Srtp::new(Instant::default(), later.keys, Ssrc(3), Some(earlier));

        let refusals = [(1, OVERLAP / 2), (2, OVERLAP)]
            .map(|(sequence, at)| refusal(&mut node, at, &send(&mut client, 0x8000_0000 | sequence, 2).unwrap()));

        assert_eq!(refusals, [None, Some(DropReason::NotAuthentic)]);
    }

    #[test]
    fn the_highest_rollover_counter_is_found_within_256_packets() {
        let [mut node, mut client] = ends(1);
        client.sent.rtp = Some(Window::new(Ssrc(2), rtp_index(4095, 0)));

        let first_heard = (1..1000).find(|&sequence| {
            let packet = send(&mut client, 0x8000_0000 | sequence, 2).unwrap();
            refusal(&mut node, sequence * Duration::from_millis(20), &packet).is_none()
        });

        assert_eq!(first_heard, Some(256));
    }
}
