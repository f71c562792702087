//! SRTP and SRTCP for the hop between a phone and the node (RFC 3711, RFC 6188, RFC 7714).
//!
//! ```text
//! AES-CM   | RTP header  | encrypted |                   | MKI | tag |
//!          | RTCP header | encrypted |     | E and index | MKI | tag |
//! AES-GCM  | RTP header  | encrypted | tag |             | MKI |
//!          | RTCP header | encrypted | tag | E and index | MKI |
//! ```
//!
//! Nothing here has state. The caller must never protect two packets of one SSRC with the same index, and must refuse
//! an index that it has already received.

mod cipher;
mod key;

use cipher::Cipher;
pub use key::{MAX_MKI_BYTES, MasterKey, Suite};

use crate::{Discard, MAX_DATAGRAM_BYTES, RtpView};

/// The most bytes that protection adds to a packet.
pub const MAX_TRAILER_BYTES: usize = 16 + 4 + MAX_MKI_BYTES;
/// An SRTCP index is less than this. The bit itself says that the packet is encrypted.
pub const SRTCP_INDEX_LIMIT: u32 = 1 << 31;
const RTCP_HEADER_BYTES: usize = 8;

/// The session keys that are derived from one master key, for one direction. The key schedules are not all zeroed on
/// drop, so a process that needs that must use an allocator that clears freed memory.
pub struct SessionKeys {
    rtp: Cipher,
    rtcp: Cipher,
    mki: Box<[u8]>,
}

/// What the cipher must know of a packet besides its bytes.
#[derive(Clone, Copy)]
struct Position {
    /// How many bytes at the start of the packet stay in clear.
    header_bytes: usize,
    ssrc: [u8; 4],
    /// The packet's index, of at most 48 bits.
    index: u64,
    /// The rollover counter of RTP, or the E flag and the index of RTCP.
    counter: [u8; 4],
    /// Whether `counter` is sent with the packet.
    is_rtcp: bool,
}

impl Position {
    fn of_rtp(packet: &[u8], rollovers: u32) -> Result<Self, Discard> {
        let rtp = RtpView::parse(packet)?;
        Ok(Self {
            header_bytes: packet.len() - rtp.body().len(),
            ssrc: rtp.ssrc().0.to_be_bytes(),
            index: u64::from(rollovers) << 16 | u64::from(rtp.sequence()),
            counter: rollovers.to_be_bytes(),
            is_rtcp: false,
        })
    }

    fn of_rtcp(packet: &[u8], index: u32) -> Result<Self, Discard> {
        let &[_, _, _, _, ssrc @ ..] = packet.first_chunk::<RTCP_HEADER_BYTES>().ok_or(Discard::Truncated)?;
        let counter = (SRTCP_INDEX_LIMIT | index).to_be_bytes();
        Ok(Self { header_bytes: RTCP_HEADER_BYTES, ssrc, index: index.into(), counter, is_rtcp: true })
    }
}

/// The parts of a protected datagram.
struct Parts<'a> {
    /// The header and the ciphertext.
    packet: &'a [u8],
    tag: &'a [u8],
    /// The E flag and the index, which only SRTCP has.
    counter: &'a [u8],
}

impl SessionKeys {
    pub fn new(master: &MasterKey) -> Self {
        Self { rtp: Cipher::for_rtp(master), rtcp: Cipher::for_rtcp(master), mki: master.mki().into() }
    }

    /// Protects, in place, the RTP packet that is in `out` from `start` on. `rollovers` is how often its sequence
    /// number has wrapped.
    pub fn protect_rtp(&self, out: &mut Vec<u8>, start: usize, rollovers: u32) -> Result<(), Discard> {
        Position::of_rtp(&out[start..], rollovers).map(|position| self.protect(&self.rtp, out, start, position))
    }

    /// Like [`Self::protect_rtp`], for RTCP.
    ///
    /// # Panics
    ///
    /// If the index has more than 31 bits.
    pub fn protect_rtcp(&self, out: &mut Vec<u8>, start: usize, index: u32) -> Result<(), Discard> {
        assert!(index < SRTCP_INDEX_LIMIT, "an SRTCP index has 31 bits");
        Position::of_rtcp(&out[start..], index).map(|position| self.protect(&self.rtcp, out, start, position))
    }

    /// Authenticates SRTP and decrypts it into `buffer`. Returns the length of the RTP packet.
    pub fn open_rtp(
        &self,
        datagram: &[u8],
        rollovers: u32,
        buffer: &mut [u8; MAX_DATAGRAM_BYTES],
    ) -> Result<usize, Discard> {
        let Parts { packet, tag, .. } = self.split(&self.rtp, datagram, 0).ok_or(Discard::NotAuthentic)?;
        self.rtp.open(packet, tag, Position::of_rtp(packet, rollovers)?, buffer).map(|()| packet.len())
    }

    /// Authenticates SRTCP and decrypts it into `buffer`. Returns the length of the RTCP, whose framing has not been
    /// checked, and its index. A datagram that is only authenticated, and not encrypted, is refused.
    pub fn open_rtcp(&self, datagram: &[u8], buffer: &mut [u8; MAX_DATAGRAM_BYTES]) -> Result<(usize, u32), Discard> {
        let Parts { packet, tag, counter } = self.split(&self.rtcp, datagram, 4).ok_or(Discard::NotAuthentic)?;
        let index = counter.first_chunk().and_then(|&bytes| u32::from_be_bytes(bytes).checked_sub(SRTCP_INDEX_LIMIT));
        let index = index.ok_or(Discard::NotAuthentic)?;
        self.rtcp.open(packet, tag, Position::of_rtcp(packet, index)?, buffer).map(|()| (packet.len(), index))
    }

    fn protect(&self, cipher: &Cipher, out: &mut Vec<u8>, start: usize, position: Position) {
        let tag = cipher.seal(&mut out[start..], position);
        let tag = &tag[..cipher.tag_bytes()];
        let counter = if position.is_rtcp { &position.counter[..] } else { &[] };
        let trailer = if cipher.is_aead() { [tag, counter, &self.mki] } else { [counter, &self.mki, tag] };
        for part in trailer {
            out.extend_from_slice(part);
        }
    }

    /// Returns `None` if the datagram is too short, or has another MKI.
    fn split<'a>(&self, cipher: &Cipher, datagram: &'a [u8], counter_bytes: usize) -> Option<Parts<'a>> {
        let length = datagram.len().checked_sub(cipher.tag_bytes() + counter_bytes + self.mki.len())?;
        let (packet, trailer) = datagram.split_at(length);
        let (tag, rest) = if cipher.is_aead() {
            trailer.split_at(cipher.tag_bytes())
        } else {
            let (rest, tag) = trailer.split_at(counter_bytes + self.mki.len());
            (tag, rest)
        };
        let (counter, mki) = rest.split_at(counter_bytes);
        (*mki == *self.mki).then_some(Parts { packet, tag, counter })
    }
}

impl std::fmt::Debug for SessionKeys {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("SessionKeys").finish_non_exhaustive()
    }
}
