//! The crypto suites, and a master key for one of them.

use std::fmt;

use zeroize::Zeroizing;

pub const MAX_MKI_BYTES: usize = 4;

/// A crypto suite, under the name that SDP gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Suite {
    name: &'static str,
    key_bytes: usize,
    /// The length of the HMAC-SHA1 tag on RTP, or `None` for AES-GCM.
    pub(super) hmac_bytes: Option<usize>,
}

impl Suite {
    pub const ALL: [Self; 6] = [
        Self { name: "AES_CM_128_HMAC_SHA1_80", key_bytes: 16, hmac_bytes: Some(10) },
        Self { name: "AES_CM_128_HMAC_SHA1_32", key_bytes: 16, hmac_bytes: Some(4) },
        Self { name: "AES_256_CM_HMAC_SHA1_80", key_bytes: 32, hmac_bytes: Some(10) },
        Self { name: "AES_256_CM_HMAC_SHA1_32", key_bytes: 32, hmac_bytes: Some(4) },
        Self { name: "AEAD_AES_128_GCM", key_bytes: 16, hmac_bytes: None },
        Self { name: "AEAD_AES_256_GCM", key_bytes: 32, hmac_bytes: None },
    ];

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|suite| suite.name.eq_ignore_ascii_case(name))
    }

    pub fn name(self) -> &'static str {
        self.name
    }

    /// The length of a master key together with its salt.
    pub fn key_and_salt_bytes(self) -> usize {
        self.key_bytes + if self.hmac_bytes.is_some() { 14 } else { 12 }
    }
}

/// An SRTP master key. Its `Debug` output shows only the suite, and it is zeroed when dropped.
#[derive(Clone, PartialEq, Eq)]
pub struct MasterKey {
    suite: Suite,
    key_and_salt: Zeroizing<Vec<u8>>,
    mki: Vec<u8>,
}

impl MasterKey {
    /// `mki` is empty if the packets have none. Returns `None` if a length is wrong.
    pub fn new(suite: Suite, key_and_salt: &[u8], mki: &[u8]) -> Option<Self> {
        let fits = key_and_salt.len() == suite.key_and_salt_bytes() && mki.len() <= MAX_MKI_BYTES;
        fits.then(|| Self { suite, key_and_salt: Zeroizing::new(key_and_salt.into()), mki: mki.into() })
    }

    pub fn suite(&self) -> Suite {
        self.suite
    }

    pub fn key_and_salt(&self) -> &[u8] {
        &self.key_and_salt
    }

    pub fn mki(&self) -> &[u8] {
        &self.mki
    }

    /// The key, and the salt.
    pub(super) fn parts(&self) -> (&[u8], &[u8]) {
        self.key_and_salt.split_at(self.suite.key_bytes)
    }
}

impl fmt::Debug for MasterKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MasterKey").field("suite", &self.suite.name).finish_non_exhaustive()
    }
}
