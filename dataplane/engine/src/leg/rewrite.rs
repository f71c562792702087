//! Adapts a control message for one leg: sets its `mc_floor_ssrc` and the SSRC that it hears, removes what its release
//! cannot read, and applies SRTCP.

use floorplane_wire::mcpt::{Message, MessageView, set_ssrc_of_taken};
use floorplane_wire::{Rtcp, Ssrc};

use super::{ClientRelease, Leg};
use crate::DropReason;

impl Leg {
    pub(crate) fn is_legacy(&self) -> bool {
        self.release == ClientRelease::Thirteen
    }

    /// Whether the leg takes these control messages as they are.
    pub(crate) fn takes_unchanged(&self, datagram: &[u8]) -> bool {
        self.floor_ssrc.is_none() && self.protection.is_none() && self.release.reads(datagram)
    }

    /// The SSRC for the headers of messages to this leg. `None` if they keep the SSRC that they have.
    pub(crate) fn header_ssrc(&self) -> Option<Ssrc> {
        self.floor_ssrc
            .map(|bytes| Ssrc(u32::from_be_bytes(bytes)))
            .or(self.protection.as_ref().map(|protection| protection.ssrc))
    }

    /// Appends this leg's form of `datagram` to `out`. Nothing is appended if the leg would understand none of its
    /// messages. `heard_ssrc` replaces the talker's SSRC in a Floor Taken.
    pub(crate) fn rewrite(
        &self,
        datagram: &[u8],
        heard_ssrc: Option<Ssrc>,
        out: &mut Vec<u8>,
    ) -> Result<(), DropReason> {
        let first = out.len();
        let end = out.len() + floorplane_wire::MAX_DATAGRAM_BYTES;
        let mut append = |message: &[u8]| {
            let start = out.len();
            if start + message.len() <= end {
                out.extend_from_slice(message);
                if let Some(ssrc) = self.header_ssrc() {
                    out[start + 4..start + 8].copy_from_slice(&ssrc.0.to_be_bytes());
                }
                if let Some(ssrc) = heard_ssrc {
                    set_ssrc_of_taken(&mut out[start..], ssrc);
                }
            }
        };
        for app in Rtcp::parse(datagram).into_iter().flat_map(Rtcp::apps) {
            if !self.release.reads(app.as_bytes())
                && let Ok(view) = MessageView::parse(app)
            {
                if self.release.knows(view.message_type()) {
                    append(self.release.adapt(&view).as_ref().map_or(app.as_bytes(), Message::as_bytes));
                }
            } else {
                append(app.as_bytes());
            }
        }
        match &self.protection {
            Some(protection) if out.len() > first => protection.protect(out, first),
            _ => Ok(()),
        }
    }
}
