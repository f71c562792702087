//! Finds the datagrams that a private call passes on without reading them: all on a further media line, such as video or
//! fax, and the handshakes by which the parties agree on SRTP keys.

use floorplane_wire::{Content, MAX_UNREAD_BYTES, is_handshake};

use crate::fanout::Unread;
use crate::leg::Path;
use crate::{Engine, LegId};

impl Engine {
    /// Also returns what the datagram counts as. One that is neither RTP nor RTCP counts as a keep-alive.
    pub(super) fn unread<'a>(&self, id: LegId, path: Path, bytes: &'a [u8]) -> Option<(Unread, Content<'a>)> {
        let leg = self.legs.get(id)?;
        let line = match leg.other_line() {
            Some(line) => line.number,
            None if is_handshake(bytes) && leg.carries_line(0) && self.fanout.summary(leg.call?)?.is_transparent() => 0,
            None => return None,
        };
        if path == Path::Floor || !(1..=MAX_UNREAD_BYTES).contains(&bytes.len()) {
            return None;
        }
        let content = Content::parse_protected(bytes).unwrap_or(Content::KeepAlive);
        Some((Unread { line, is_report: path == Path::Rtcp || matches!(content, Content::Rtcp(_)) }, content))
    }
}
