//! The fields that hold lists. Each begins with a count, and the whole fits in 255 octets.

use super::{Location, TooLong};
use crate::Ssrc;

/// A list of MCPTT IDs or functional aliases, each preceded by its length (§8.2.3.17).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UriList<'a>(pub(super) &'a [u8]);

/// The audio SSRCs of several talkers (§8.2.3.18).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SsrcList<'a>(pub(super) &'a [[u8; 4]]);

/// The locations of several talkers, unpadded (§8.2.3.22).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LocationList<'a>(pub(super) &'a [u8]);

impl<'a> UriList<'a> {
    pub(super) fn parse(value: &'a [u8]) -> Option<Self> {
        let count = usize::from(*value.first()?);
        (Self(value).iter().count() == count).then_some(Self(value))
    }

    pub fn iter(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        let mut rest = &self.0[1..];
        std::iter::from_fn(move || {
            let (&length, tail) = rest.split_first()?;
            let uri;
            (uri, rest) = tail.split_at_checked(length.into())?;
            str::from_utf8(uri).ok()
        })
        .take(self.0[0].into())
    }
}

impl<'a> SsrcList<'a> {
    /// Some implementations put one spare octet after the count, and some put two. The length of the field tells which.
    pub(super) fn parse(value: &'a [u8]) -> Option<Self> {
        let start = value.len().checked_sub(usize::from(*value.first()?) * 4)?;
        matches!(start, 2 | 3).then(|| Self(value[start..].as_chunks().0))
    }

    pub fn iter(&self) -> impl Iterator<Item = Ssrc> + use<'a> {
        self.0.iter().map(|&ssrc| Ssrc(u32::from_be_bytes(ssrc)))
    }
}

impl<'a> LocationList<'a> {
    pub(super) fn parse(value: &'a [u8]) -> Option<Self> {
        let count = usize::from(*value.first()?);
        (Self(value).iter().count() == count).then_some(Self(value))
    }

    pub fn iter(&self) -> impl Iterator<Item = Location<'a>> + use<'a> {
        let mut rest = &self.0[1..];
        std::iter::from_fn(move || {
            let location;
            (location, rest) = rest.split_at_checked(1 + Location::value_bytes(*rest.first()?)?)?;
            Location::parse(location)
        })
        .take(self.0[0].into())
    }
}

/// Room on the stack in which to build one list.
#[derive(Debug)]
pub struct ListBuf {
    bytes: [u8; 255],
    len: usize,
}

impl Default for ListBuf {
    fn default() -> Self {
        Self { bytes: [0; 255], len: 0 }
    }
}

impl ListBuf {
    pub fn uris<'u>(&mut self, uris: impl IntoIterator<Item = &'u str>) -> Result<UriList<'_>, TooLong> {
        self.start();
        for uri in uris {
            self.push(&[&[u8::try_from(uri.len()).map_err(|_| TooLong)?], uri.as_bytes()])?;
        }
        Ok(UriList(&self.bytes[..self.len]))
    }

    pub fn ssrcs(&mut self, ssrcs: impl IntoIterator<Item = Ssrc>) -> Result<SsrcList<'_>, TooLong> {
        self.start();
        for ssrc in ssrcs {
            self.push(&[&ssrc.0.to_be_bytes()])?;
        }
        Ok(SsrcList(self.bytes[1..self.len].as_chunks().0))
    }

    /// A location of unknown type would make the rest of the list unreadable, so it is written as "not provided".
    pub fn locations<'l>(
        &mut self,
        locations: impl IntoIterator<Item = Location<'l>>,
    ) -> Result<LocationList<'_>, TooLong> {
        self.start();
        for location in locations {
            let known = Location::value_bytes(location.location_type()).is_some();
            self.push(&[if known { location } else { Location::NOT_PROVIDED }.as_bytes()])?;
        }
        Ok(LocationList(&self.bytes[..self.len]))
    }

    fn start(&mut self) {
        self.bytes[0] = 0;
        self.len = 1;
    }

    fn push(&mut self, entry: &[&[u8]]) -> Result<(), TooLong> {
        for part in entry {
            self.bytes.get_mut(self.len..self.len + part.len()).ok_or(TooLong)?.copy_from_slice(part);
            self.len += part.len();
        }
        self.bytes[0] += 1;
        Ok(())
    }
}
