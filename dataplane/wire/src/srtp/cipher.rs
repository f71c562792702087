//! Derives session keys, and encrypts and authenticates one packet with them.

use aes::cipher::consts::U16;
use aes::cipher::{BlockCipherEncrypt, InnerIvInit, KeyInit, StreamCipherCore};
use aes::{Aes128Enc, Aes256Enc};
use ring::aead::{AES_128_GCM, AES_256_GCM, Aad, LessSafeKey, Nonce, Tag, UnboundKey};
use ring::hmac;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::{MasterKey, Position, RTCP_HEADER_BYTES};
use crate::{Discard, MAX_DATAGRAM_BYTES};

const GCM_TAG_BYTES: usize = 16;
/// SRTCP has the long tag even in the suites that give RTP a short one (RFC 4568 §6.2.2).
const RTCP_HMAC_BYTES: usize = 10;
const HMAC_KEY_BYTES: usize = 20;

/// The session keys for either RTP or RTCP.
pub(super) struct Cipher {
    transform: Transform,
    salt: Zeroizing<Vec<u8>>,
}

enum Transform {
    Counter { aes: Aes, hmac: Box<hmac::Key>, tag_bytes: usize },
    Gcm(Box<LessSafeKey>),
}

enum Aes {
    Short(Box<Aes128Enc>),
    Long(Box<Aes256Enc>),
}

impl Aes {
    fn new(key: &[u8]) -> Self {
        match Aes128Enc::new_from_slice(key) {
            Ok(aes) => Self::Short(aes.into()),
            Err(_) => Self::Long(Aes256Enc::new_from_slice(key).expect("a key has 16 or 32 bytes").into()),
        }
    }

    /// Encrypts or decrypts in counter mode (RFC 3711 §4.1.1).
    fn apply_key_stream(&self, iv: [u8; 16], bytes: &mut [u8]) {
        fn apply(aes: impl BlockCipherEncrypt<BlockSize = U16>, iv: [u8; 16], bytes: &mut [u8]) {
            ctr::CtrCore::<_, ctr::flavors::Ctr128BE>::inner_iv_init(aes, &iv.into())
                .apply_keystream_partial(bytes.into());
        }
        match self {
            Self::Short(aes) => apply(&**aes, iv, bytes),
            Self::Long(aes) => apply(&**aes, iv, bytes),
        }
    }
}

impl Cipher {
    pub(super) fn for_rtp(master: &MasterKey) -> Self {
        Self::derive(master, [0, 1, 2], master.suite().hmac_bytes)
    }

    pub(super) fn for_rtcp(master: &MasterKey) -> Self {
        Self::derive(master, [3, 4, 5], master.suite().hmac_bytes.and(Some(RTCP_HMAC_BYTES)))
    }

    /// Derives the keys with these labels, at a key derivation rate of zero (RFC 3711 §4.3).
    fn derive(master: &MasterKey, [key_label, hmac_label, salt_label]: [u8; 3], hmac_bytes: Option<usize>) -> Self {
        let (master_key, master_salt) = master.parts();
        let aes = Aes::new(master_key);
        let derive = |label: u8, length| {
            let mut iv = [0; 16];
            iv[..master_salt.len()].copy_from_slice(master_salt);
            iv[7] ^= label;
            let mut derived = Zeroizing::new(vec![0; length]);
            aes.apply_key_stream(iv, &mut derived);
            derived
        };
        let key = derive(key_label, master_key.len());
        let transform = match hmac_bytes {
            Some(tag_bytes) => {
                let hmac = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, &derive(hmac_label, HMAC_KEY_BYTES));
                Transform::Counter { aes: Aes::new(&key), hmac: hmac.into(), tag_bytes }
            }
            None => {
                let algorithm = if key.len() == AES_128_GCM.key_len() { &AES_128_GCM } else { &AES_256_GCM };
                let key = UnboundKey::new(algorithm, &key).expect("a key has 16 or 32 bytes");
                Transform::Gcm(LessSafeKey::new(key).into())
            }
        };
        Self { transform, salt: derive(salt_label, master_salt.len()) }
    }

    pub(super) fn is_aead(&self) -> bool {
        matches!(self.transform, Transform::Gcm(_))
    }

    pub(super) fn tag_bytes(&self) -> usize {
        match self.transform {
            Transform::Counter { tag_bytes, .. } => tag_bytes,
            Transform::Gcm(_) => GCM_TAG_BYTES,
        }
    }

    /// Encrypts a packet in place. The first [`Self::tag_bytes`] of the result are its tag.
    pub(super) fn seal(&self, packet: &mut [u8], position: Position) -> [u8; GCM_TAG_BYTES] {
        let (header, body) = packet.split_at_mut(position.header_bytes);
        let mut tag = [0; GCM_TAG_BYTES];
        match &self.transform {
            Transform::Counter { aes, hmac, .. } => {
                aes.apply_key_stream(self.iv(position), body);
                tag.copy_from_slice(&sign(hmac, packet, position).as_ref()[..GCM_TAG_BYTES]);
            }
            Transform::Gcm(key) => {
                let mut room = Default::default();
                let associated = associated_data(header, position, &mut room);
                let sealed = key.seal_in_place_separate_tag(self.nonce(position), associated, body);
                tag.copy_from_slice(sealed.expect("a datagram is not too long for GCM").as_ref());
            }
        }
        tag
    }

    /// Checks the tag of a packet, and decrypts the packet into the start of `buffer`.
    pub(super) fn open(
        &self,
        packet: &[u8],
        tag: &[u8],
        position: Position,
        buffer: &mut [u8; MAX_DATAGRAM_BYTES],
    ) -> Result<(), Discard> {
        let opened = buffer.get_mut(..packet.len()).ok_or(Discard::NotAuthentic)?;
        opened.copy_from_slice(packet);
        let (header, body) = opened.split_at_mut(position.header_bytes);
        match &self.transform {
            Transform::Counter { aes, hmac, tag_bytes } => {
                if sign(hmac, packet, position).as_ref()[..*tag_bytes].ct_ne(tag).into() {
                    return Err(Discard::NotAuthentic);
                }
                aes.apply_key_stream(self.iv(position), body);
            }
            Transform::Gcm(key) => {
                let tag = Tag::try_from(tag).map_err(|_| Discard::NotAuthentic)?;
                let mut room = Default::default();
                let associated = associated_data(header, position, &mut room);
                key.open_in_place_separate_tag(self.nonce(position), associated, tag, body, 0..)
                    .map_err(|_| Discard::NotAuthentic)?;
            }
        }
        Ok(())
    }

    /// The salt, with the SSRC and the index added to its last ten bytes, and then zeros. That holds for both
    /// transforms (RFC 3711 §4.1.1; RFC 7714 §8.1, §9.1).
    fn iv(&self, position: Position) -> [u8; 16] {
        let mut iv = [0; 16];
        let end = self.salt.len();
        iv[end - 10..end - 6].copy_from_slice(&position.ssrc);
        iv[end - 6..end].copy_from_slice(&position.index.to_be_bytes()[2..]);
        iv.iter_mut().zip(self.salt.iter()).for_each(|(byte, salt)| *byte ^= salt);
        iv
    }

    fn nonce(&self, position: Position) -> Nonce {
        let [nonce @ .., _, _, _, _] = self.iv(position);
        Nonce::assume_unique_for_key(nonce)
    }
}

fn sign(key: &hmac::Key, packet: &[u8], position: Position) -> hmac::Tag {
    let mut context = hmac::Context::with_key(key);
    context.update(packet);
    context.update(&position.counter);
    context.sign()
}

/// What GCM authenticates without encrypting it (RFC 7714 §8.2, §9.2).
fn associated_data<'a>(header: &'a [u8], position: Position, room: &'a mut [u8; 12]) -> Aad<&'a [u8]> {
    if !position.is_rtcp {
        return Aad::from(header);
    }
    room[..RTCP_HEADER_BYTES].copy_from_slice(header);
    room[RTCP_HEADER_BYTES..].copy_from_slice(&position.counter);
    Aad::from(room)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::srtp::Suite;

    /// RFC 3711 §B.3 gives the session keys of this master key, and §B.2 the key stream of a session key.
    #[test]
    fn key_derivation_and_key_stream_match_rfc_3711() {
        let bytes = |text| hex::decode(text).unwrap();
        let master = bytes("e1f97a0d3e018be0d64fa32c06de41390ec675ad498afeebb6960b3aabe6");
        let cipher = Cipher::for_rtp(&MasterKey::new(Suite::ALL[0], &master, &[]).unwrap());
        let Transform::Counter { aes, hmac, .. } = &cipher.transform else { panic!("the suite is AES-CM") };
        let stream = |aes: &Aes, iv| {
            let mut stream = [0; 32];
            aes.apply_key_stream(iv, &mut stream);
            hex::encode(stream)
        };
        let hmac_key = bytes("cebe321f6ff7716b6fd4ab49af256a156d38baa4");
        let expected = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, &hmac_key);

        assert_eq!(*cipher.salt, bytes("30cbbc08863d8c85d49db34a9ae1"));
        assert_eq!(stream(aes, [0; 16]), stream(&Aes::new(&bytes("c61e7a93744f39ee10734afe3ff7a087")), [0; 16]));
        assert_eq!(hmac::sign(hmac, b"text").as_ref(), hmac::sign(&expected, b"text").as_ref());
        let iv = bytes("f0f1f2f3f4f5f6f7f8f9fafbfcfd0000").try_into().unwrap();
        assert_eq!(
            stream(&Aes::new(&bytes("2b7e151628aed2a6abf7158809cf4f3c")), iv),
            "e03ead0935c95e80e166b16dd92b4eb4d23513162b02d0f72a43a2fe4a5f97ab"
        );
    }

    /// RFC 7714 §16.1.1 gives session keys, so the derivation is left out.
    #[test]
    fn gcm_matches_rfc_7714() {
        let key = UnboundKey::new(&AES_128_GCM, &Vec::from_iter(0..16)).unwrap();
        let cipher =
            Cipher { transform: Transform::Gcm(LessSafeKey::new(key).into()), salt: b"Quid pro quo".to_vec().into() };
        let mut packet = hex::decode("8040f17b8041f8d35501a0b2").unwrap();
        packet.extend(b"Gallia est omnis divisa in partes tres");
        let position = Position::of_rtp(&packet, 0).unwrap();

        let tag = cipher.seal(&mut packet, position);

        assert_eq!(hex::encode(&packet[12..28]), "f24de3a3fb34de6cacba861c9d7e4bca");
        assert_eq!(hex::encode(tag), "899d7f27beb16a9152cf765ee4390cce");
    }
}
