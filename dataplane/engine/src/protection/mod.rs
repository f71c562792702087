//! SRTCP for floor, session and bearer messages (§13; TS 33.180 §9.4).
//!
//! Both ends of a hop use the same key, and a client may ask us to send with its own SSRC. To keep nonces unique, the
//! two ends use different indices: a client stays below [`SRTCP_INDICES`], and a server counts up from there.

mod key_state;

use std::sync::Arc;

use floorplane_wire::srtcp::{MasterKey, Protected, SessionKey, TRAILER_BYTES};
use floorplane_wire::{MAX_DATAGRAM_BYTES, Ssrc};
pub use key_state::{FIRST_SRTCP_INDEX, ReplayWindow, SRTCP_INDICES, SrtcpKeyState};

use crate::{DropReason, Instant};

#[derive(Debug)]
pub struct Key {
    cipher: SessionKey,
    key_state: Arc<SrtcpKeyState>,
}

/// The SRTCP keys and settings of a leg or a session.
#[derive(Debug)]
pub struct Protection {
    pub key: Key,
    /// The key that was in use before a change of key, and the time until which messages under it are still accepted.
    pub previous: Option<(Box<Key>, Instant)>,
    /// The SSRC for the headers of protected messages, unless the client has asked for another. A relayed message gets
    /// it too, in place of its own.
    pub ssrc: Ssrc,
    /// The far end is our upstream server, so we send with the lower half of the indices.
    pub upstream: bool,
}

/// A datagram that has been authenticated and decrypted.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Opened<'a> {
    pub(crate) rtcp: &'a [u8],
    /// No message with a later index has been accepted from the same SSRC.
    pub(crate) is_newest: bool,
}

/// Room for a datagram once it is protected.
pub(crate) type Buffer = [u8; MAX_DATAGRAM_BYTES + TRAILER_BYTES];
pub(crate) const EMPTY_BUFFER: Buffer = [0; MAX_DATAGRAM_BYTES + TRAILER_BYTES];

impl Key {
    /// Every `Key` that is made from the same master key must share one `key_state`.
    pub fn new(master: &MasterKey, key_state: Arc<SrtcpKeyState>) -> Self {
        Self { cipher: master.session_key(), key_state }
    }

    /// Protects a message with an index from the server's range.
    pub(crate) fn protect<'a>(&self, rtcp: &[u8], buffer: &'a mut Buffer) -> Result<&'a [u8], DropReason> {
        let datagram = buffer.get_mut(..rtcp.len() + TRAILER_BYTES).ok_or(DropReason::Oversized)?;
        let (message, trailer) = datagram.split_at_mut(rtcp.len());
        message.copy_from_slice(rtcp);
        trailer.copy_from_slice(&self.encrypt(message, SRTCP_INDICES)?);
        Ok(datagram)
    }

    fn encrypt(&self, rtcp: &mut [u8], first_index: u32) -> Result<[u8; TRAILER_BYTES], DropReason> {
        Ok(self.cipher.protect(rtcp, first_index + self.key_state.take_index().ok_or(DropReason::NoIndex)?))
    }
}

impl Protection {
    /// Reads the fields that protecting a message needs, only to load them into the CPU's cache.
    pub(crate) fn fetch(&self) {
        std::hint::black_box((self.ssrc, self.key.key_state.next_index()));
    }

    /// Protects, in place, the messages in `out` from `start` on. After an error they are removed from `out`.
    pub(crate) fn protect(&self, out: &mut Vec<u8>, start: usize) -> Result<(), DropReason> {
        let trailer = self.key.encrypt(&mut out[start..], if self.upstream { 0 } else { SRTCP_INDICES });
        trailer.map(|trailer| out.extend_from_slice(&trailer)).inspect_err(|_| out.truncate(start))
    }

    /// Authenticates and decrypts a datagram, and refuses replays. `ours` is the SSRC that we send with.
    pub(crate) fn open<'a>(
        &self,
        now: Instant,
        datagram: &[u8],
        ours: Ssrc,
        buffer: &'a mut [u8; MAX_DATAGRAM_BYTES],
    ) -> Result<Opened<'a>, DropReason> {
        if datagram.len() > MAX_DATAGRAM_BYTES + TRAILER_BYTES {
            return Err(DropReason::Oversized);
        }
        let packet = Protected::parse(datagram).map_err(|_| DropReason::NotAuthentic)?;
        let previous = self.previous.as_ref().filter(|(_, until)| now < *until).map(|(key, _)| &**key);
        let mut keys = std::iter::once(&self.key).chain(previous);
        let opened = keys.find_map(|key| Some((key, key.cipher.open(&packet, buffer).ok()?.len())));
        let (key, length) = opened.ok_or(DropReason::NotAuthentic)?;
        // Our own messages are authentic too, so an attacker could send them back to us. They are recognised by their
        // index.
        let is_reflected = match packet.index().checked_sub(SRTCP_INDICES) {
            Some(count) => !self.upstream && count < key.key_state.next_index(),
            None => {
                self.upstream
                    && packet.ssrc() == ours
                    && (FIRST_SRTCP_INDEX..key.key_state.next_index()).contains(&packet.index())
            }
        };
        let is_newest = if is_reflected { None } else { key.key_state.accept(packet.ssrc(), packet.index()) };
        Ok(Opened { rtcp: &buffer[..length], is_newest: is_newest.ok_or(DropReason::Replayed)? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RTCP: [u8; 12] = *b"\x80\xcc\0\x02\0\0\0\x07MCPT";

    fn key(number: u8, next: u32) -> Key {
        let key_state = Arc::new(SrtcpKeyState::new(next));
        key_state.raise_send_limit(u32::MAX);
        Key::new(&MasterKey { key: [number; 16], salt: [0; 12], mki: [0; 4] }, key_state)
    }

    #[test]
    fn the_previous_key_is_accepted_until_its_time() {
        let previous = Some((Box::new(key(1, 0)), Instant::from_nanos(10)));
        let ours = Protection { key: key(2, 0), previous, ssrc: Ssrc(1), upstream: false };
        let theirs = Protection { key: key(1, 0), previous: None, ssrc: Ssrc(7), upstream: true };

        let refusals = [9, 10].map(|nanos| {
            let mut datagram = RTCP.to_vec();
            theirs.protect(&mut datagram, 0).unwrap();
            ours.open(Instant::from_nanos(nanos), &datagram, Ssrc(1), &mut [0; MAX_DATAGRAM_BYTES]).err()
        });

        assert_eq!(refusals, [None, Some(DropReason::NotAuthentic)]);
    }

    #[test]
    fn the_last_index_is_used_and_then_nothing_is_sent() {
        let key = key(1, SRTCP_INDICES - 1);
        let mut buffer = EMPTY_BUFFER;

        assert_eq!(Protected::parse(key.protect(&RTCP, &mut buffer).unwrap()).unwrap().index(), (1 << 31) - 1);
        assert_eq!(key.protect(&RTCP, &mut buffer), Err(DropReason::NoIndex));
    }
}
