//! The key that seals a store's values, and the file that it is derived from.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::digest::{SHA256, digest};
use ring::rand::{SecureRandom, SystemRandom};

use crate::store::Write;

const MIN_KEY_BYTES: usize = 32;
/// Without this limit, a device such as `/dev/urandom` would be read for ever.
const MAX_KEY_BYTES: usize = 64 << 10;

/// ring's `Debug` shows only the algorithm.
#[derive(Clone, Debug)]
pub struct SealingKey(LessSafeKey);

/// Why a file gives no key.
#[derive(Debug, thiserror::Error)]
#[error("the sealing key {} (see --state-key-file): {fault}", .file.display())]
pub struct KeyFileError {
    file: PathBuf,
    fault: Fault,
}

#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error("it cannot be read ({0})")]
    Unreadable(#[from] io::Error),
    #[error("it has {0} bytes, and a key needs at least {MIN_KEY_BYTES}: make one with `openssl rand -hex 32`")]
    Short(usize),
    #[error("it has over {MAX_KEY_BYTES} bytes, which is too many for a key")]
    Long,
}

impl SealingKey {
    pub fn load(file: &Path) -> Result<Self, KeyFileError> {
        let read = || {
            let mut contents = Vec::new();
            File::open(file)?.take(MAX_KEY_BYTES as u64 + 1).read_to_end(&mut contents)?;
            Self::derive(&contents)
        };
        read().map_err(|fault| KeyFileError { file: file.into(), fault })
    }

    fn derive(contents: &[u8]) -> Result<Self, Fault> {
        let secret = contents.strip_prefix("\u{feff}".as_bytes()).unwrap_or(contents).trim_ascii();
        if contents.len() > MAX_KEY_BYTES {
            return Err(Fault::Long);
        }
        if secret.len() < MIN_KEY_BYTES {
            return Err(Fault::Short(secret.len()));
        }
        let key = UnboundKey::new(&AES_256_GCM, digest(&SHA256, secret).as_ref()).expect("both have 256 bits");
        Ok(Self(LessSafeKey::new(key)))
    }

    fn seal(&self, key: &str, value: &[u8]) -> io::Result<Vec<u8>> {
        let mut nonce = [0; NONCE_LEN];
        SystemRandom::new().fill(&mut nonce).map_err(|_| io::Error::other("the kernel gives no random numbers"))?;
        let mut sealed = Vec::with_capacity(NONCE_LEN + value.len() + AES_256_GCM.tag_len());
        sealed.extend_from_slice(&nonce);
        sealed.extend_from_slice(value);
        let nonce = Nonce::assume_unique_for_key(nonce);
        let tag = self.0.seal_in_place_separate_tag(nonce, Aad::from(key), &mut sealed[NONCE_LEN..]);
        sealed.extend(tag.expect("a record is far below GCM's 64 GiB").as_ref());
        Ok(sealed)
    }

    pub fn unseal(&self, key: &str, sealed: &[u8]) -> Option<Vec<u8>> {
        let (nonce, rest) = sealed.split_first_chunk()?;
        let mut value = rest.to_vec();
        let length = self.0.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(key), &mut value).ok()?.len();
        value.truncate(length);
        Some(value)
    }

    pub(crate) fn seal_all<'a>(&self, writes: impl IntoIterator<Item = &'a Write>) -> io::Result<Vec<Write>> {
        let seal =
            |(key, value): &Write| Ok((key.clone(), value.as_ref().map(|value| self.seal(key, value)).transpose()?));
        writes.into_iter().map(seal).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_opens_only_under_its_own_key_and_is_never_sealed_alike() {
        let key = SealingKey::derive(&[b'k'; 32]).unwrap();
        let sealed = key.seal("calls/fire", b"{}").unwrap();

        assert_eq!(key.unseal("calls/fire", &sealed).unwrap(), b"{}");
        assert_eq!(key.unseal("calls/police", &sealed), None);
        assert!((0..sealed.len()).all(|length| key.unseal("calls/fire", &sealed[..length]).is_none()));
        assert_ne!(key.seal("calls/fire", b"{}").unwrap(), sealed);
    }

    #[test]
    fn debug_output_tells_nothing_of_the_key() {
        let [one, other] = [b'a', b'b'].map(|byte| format!("{:?}", SealingKey::derive(&[byte; 32]).unwrap()));
        assert_eq!(one, other);
    }
}
