//! Ties a leg's [SRTP](crate::srtp) to its own stream, whose SSRC keeps the node's key streams apart.

use std::sync::Arc;

use super::own_stream::OwnStream;
use super::{Leg, Path};
use crate::srtp::{Buffer, Opened, Srtp};
use crate::{DropReason, Instant, LegId, SrtpKeys};

impl OwnStream {
    /// New keys always begin a new stream. They may be earlier ones that an undo has brought back.
    pub(super) fn set_keys(&mut self, now: Instant, id: LegId, keys: Option<&Arc<SrtpKeys>>) {
        match keys {
            Some(keys) if self.srtp.as_ref().is_some_and(|srtp| srtp.has_keys(keys)) => {}
            Some(keys) => {
                let ssrc = self.restart(now, id);
                let earlier = self.srtp.take().map(|earlier| *earlier);
                self.srtp = Some(Box::new(Srtp::new(now, keys.clone(), ssrc, earlier)));
            }
            None => self.srtp = None,
        }
    }
}

impl Leg {
    /// Whether the packets on this port are protected.
    pub(crate) fn has_key_for(&mut self, path: Path) -> bool {
        if path == Path::Floor { self.protection.is_some() } else { self.srtp().is_some() }
    }

    /// The state of the leg's SRTP, if it has keys for its media and RTCP ports.
    pub(crate) fn srtp(&mut self) -> Option<&mut Srtp> {
        self.stream_mut()?.srtp.as_deref_mut()
    }

    /// Authenticates and decrypts a datagram from a leg that has [SRTP](Self::srtp).
    pub(crate) fn open_srtp(
        &mut self,
        now: Instant,
        id: LegId,
        datagram: &[u8],
        buffer: &mut Buffer,
    ) -> Result<Opened, DropReason> {
        let srtp = self.srtp().expect("the leg has keys");
        let opened = srtp.open(now, datagram, buffer)?;
        // A phone that has restarted its RTP session has probably forgotten the node's rollover counter.
        if opened.has_new_ssrc && srtp.has_rolled_over() {
            self.restart_srtp(now, id);
        }
        Ok(opened)
    }

    /// If the leg has SRTP, what it is sent from now on has a new SSRC, and so indices that nobody has used.
    pub(crate) fn restart_srtp(&mut self, now: Instant, id: LegId) {
        let Some(stream) = self.stream_mut().filter(|stream| stream.srtp.is_some()) else { return };
        let ssrc = stream.restart(now, id);
        if let Some(srtp) = &mut stream.srtp {
            srtp.change_ssrc(ssrc);
        }
    }
}
