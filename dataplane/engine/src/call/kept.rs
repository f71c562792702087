//! A field's value, kept without allocating.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(into = "Vec<u8>", try_from = "Vec<u8>")]
pub(super) struct Kept<const N: usize> {
    bytes: [u8; N],
    len: u8,
}

impl<const N: usize> Kept<N> {
    pub(super) const NOTHING: Self = Self { bytes: [0; N], len: 0 };

    pub(super) fn new(value: &[u8]) -> Option<Self> {
        Self::NOTHING.followed_by(value)
    }

    pub(super) fn followed_by(mut self, more: &[u8]) -> Option<Self> {
        let start = usize::from(self.len);
        self.bytes.get_mut(start..start + more.len())?.copy_from_slice(more);
        self.len += more.len() as u8;
        Some(self)
    }

    pub(super) fn get(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }
}

impl<const N: usize> From<Kept<N>> for Vec<u8> {
    fn from(kept: Kept<N>) -> Self {
        kept.get().into()
    }
}

impl<const N: usize> TryFrom<Vec<u8>> for Kept<N> {
    type Error = &'static str;

    fn try_from(value: Vec<u8>) -> Result<Self, Self::Error> {
        Self::new(&value).ok_or("a field of a request is too long")
    }
}
