//! SRTCP with AEAD_AES_128_GCM and an MKI (RFC 3711, RFC 7714 §9; TS 33.180 §9.4).
//!
//! ```text
//! | RTCP header, SSRC: 8 | the rest, encrypted | tag: 16 | E and index: 4 | MKI: 4 |
//! ```
//!
//! The caller must never protect two messages with the same index, and must refuse an index that it has already
//! received.

use std::fmt;

use aes::Aes128;
use aes::cipher::{BlockCipherEncrypt, KeyInit};
use ring::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, Tag, UnboundKey};
use zeroize::{Zeroize, Zeroizing};

use crate::rtcp::is_rtcp_type;
use crate::{Discard, MAX_DATAGRAM_BYTES, Ssrc};

const CLEAR_BYTES: usize = 8;
/// How many bytes SRTCP adds to a message.
pub const TRAILER_BYTES: usize = 24;
const ENCRYPTED: u32 = 1 << 31;

/// The labels for key derivation (RFC 3711 §4.3.2). The label for the fingerprint is our own.
const KEY_LABEL: u8 = 3;
const SALT_LABEL: u8 = 5;
const FINGERPRINT_LABEL: u8 = 0xf0;

/// An SRTCP master key. Its `Debug` output shows only the MKI, and it is zeroed when dropped.
#[derive(Clone, PartialEq, Eq)]
pub struct MasterKey {
    pub key: [u8; 16],
    pub salt: [u8; 12],
    pub mki: [u8; 4],
}

/// The cipher and salt that are derived from a master key. Its `Debug` output shows only the MKI. The cipher's key
/// schedule is not zeroed on drop, so a process that needs that must use an allocator that clears freed memory.
pub struct SessionKey {
    cipher: LessSafeKey,
    salt: Zeroizing<[u8; 12]>,
    mki: [u8; 4],
}

/// A datagram that has the form of SRTCP. Nothing in it can be trusted until it has been [opened](SessionKey::open).
#[derive(Clone, Copy, Debug)]
pub struct Protected<'a> {
    clear: [u8; CLEAR_BYTES],
    encrypted: &'a [u8],
    tag: [u8; 16],
    index: u32,
    mki: [u8; 4],
}

impl MasterKey {
    pub fn session_key(&self) -> SessionKey {
        let mut salt = Zeroizing::new([0; 12]);
        salt.copy_from_slice(&self.derive(SALT_LABEL)[..12]);
        let key = UnboundKey::new(&AES_128_GCM, &*self.derive(KEY_LABEL)).expect("a derived key has 16 bytes");
        SessionKey { cipher: LessSafeKey::new(key), salt, mki: self.mki }
    }

    /// A value that identifies the key and salt, whatever the MKI, without revealing anything about them.
    pub fn fingerprint(&self) -> u128 {
        u128::from_be_bytes(*self.derive(FINGERPRINT_LABEL))
    }

    /// Derives a value as the first block of the AES-CM key stream, with a key derivation rate of zero.
    fn derive(&self, label: u8) -> Zeroizing<[u8; 16]> {
        let mut block = Zeroizing::new([0; 16]);
        block[..12].copy_from_slice(&self.salt);
        block[7] ^= label;
        Aes128::new((&self.key).into()).encrypt_block((&mut *block).into());
        block
    }
}

impl Drop for MasterKey {
    fn drop(&mut self) {
        self.key.zeroize();
        self.salt.zeroize();
    }
}

impl<'a> Protected<'a> {
    /// A datagram that is only authenticated, and not encrypted, is refused.
    pub fn parse(datagram: &'a [u8]) -> Result<Self, Discard> {
        let (&clear, rest) = datagram.split_first_chunk::<CLEAR_BYTES>().ok_or(Discard::Truncated)?;
        if clear[0] >> 6 != 2 || !is_rtcp_type(clear[1]) {
            return Err(Discard::WrongVersion);
        }
        let (encrypted, &[tag @ .., a, b, c, d, e, f, g, h]) =
            rest.split_last_chunk::<TRAILER_BYTES>().ok_or(Discard::NotAuthentic)?;
        let index = u32::from_be_bytes([a, b, c, d]).checked_sub(ENCRYPTED).ok_or(Discard::NotAuthentic)?;
        Ok(Self { clear, encrypted, tag, index, mki: [e, f, g, h] })
    }

    pub fn ssrc(&self) -> Ssrc {
        let [_, _, _, _, ssrc @ ..] = self.clear;
        Ssrc(u32::from_be_bytes(ssrc))
    }

    pub fn index(&self) -> u32 {
        self.index
    }
}

impl SessionKey {
    /// Encrypts RTCP in place, and returns the trailer that must be appended to it.
    ///
    /// # Panics
    ///
    /// If `rtcp` is shorter than a header with its SSRC, or if the index has more than 31 bits.
    pub fn protect(&self, rtcp: &mut [u8], index: u32) -> [u8; TRAILER_BYTES] {
        assert!(index < ENCRYPTED, "an SRTCP index has 31 bits");
        let (clear, rest) = rtcp.split_first_chunk_mut().expect("RTCP begins with a header and an SSRC");
        let (nonce, associated) = self.inputs(clear, index);
        let tag = self.cipher.seal_in_place_separate_tag(nonce, Aad::from(associated), rest);
        let mut trailer = [0; TRAILER_BYTES];
        trailer[..16].copy_from_slice(tag.expect("a datagram is not too long for GCM").as_ref());
        trailer[16..20].copy_from_slice(&associated[CLEAR_BYTES..]);
        trailer[20..].copy_from_slice(&self.mki);
        trailer
    }

    /// Authenticates and decrypts a packet into `buffer`. The framing of the RTCP that is returned has not been
    /// checked.
    pub fn open<'a>(
        &self,
        packet: &Protected<'_>,
        buffer: &'a mut [u8; MAX_DATAGRAM_BYTES],
    ) -> Result<&'a [u8], Discard> {
        let fits = buffer.get_mut(..CLEAR_BYTES + packet.encrypted.len());
        let rtcp = fits.filter(|_| packet.mki == self.mki).ok_or(Discard::NotAuthentic)?;
        let (clear, rest) = rtcp.split_at_mut(CLEAR_BYTES);
        clear.copy_from_slice(&packet.clear);
        rest.copy_from_slice(packet.encrypted);
        let (nonce, associated) = self.inputs(&packet.clear, packet.index);
        let opened =
            self.cipher.open_in_place_separate_tag(nonce, Aad::from(associated), Tag::from(packet.tag), rest, 0..);
        opened.map_err(|_| Discard::NotAuthentic)?;
        Ok(rtcp)
    }

    /// The nonce and the associated data (RFC 7714 §9.1, §9.2).
    fn inputs(&self, clear: &[u8; CLEAR_BYTES], index: u32) -> (Nonce, [u8; 12]) {
        let (mut nonce, mut associated) = ([0; 12], [0; 12]);
        nonce[2..6].copy_from_slice(&clear[4..]);
        nonce[8..].copy_from_slice(&index.to_be_bytes());
        nonce.iter_mut().zip(self.salt.iter()).for_each(|(byte, salt)| *byte ^= salt);
        associated[..CLEAR_BYTES].copy_from_slice(clear);
        associated[CLEAR_BYTES..].copy_from_slice(&(ENCRYPTED | index).to_be_bytes());
        (Nonce::assume_unique_for_key(nonce), associated)
    }
}

impl fmt::Debug for MasterKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MasterKey").field("mki", &self.mki).finish_non_exhaustive()
    }
}

impl fmt::Debug for SessionKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SessionKey").field("mki", &self.mki).finish_non_exhaustive()
    }
}
