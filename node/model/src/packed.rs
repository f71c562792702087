//! The compact form in which a leg's spec is kept in memory. Most of its fields are unset, and take one bit each.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::leg::LegSpec;

/// This form is never stored or sent, so it is free to change.
#[derive(Clone, Debug, PartialEq)]
pub struct PackedLeg {
    /// The user is kept outside the packed bytes, so that the worker can share the string.
    user: Arc<str>,
    rest: Box<[u8]>,
}

impl PackedLeg {
    pub fn new(spec: &LegSpec) -> Self {
        let mut rest = spec.clone();
        let user = std::mem::take(&mut rest.user);
        let sdp = rest.sdp.take();
        let key = rest.floor_key.take();
        // serde leaves the zone of a link-local address out of binary forms.
        let zones = [spec.media, spec.floor].map(|address| match address {
            Some(SocketAddr::V6(address)) => address.scope_id(),
            _ => 0,
        });
        let bytes =
            postcard::to_extend(&(rest, zones, sdp, key), Vec::with_capacity(128)).expect("a leg is plain data");
        let packed = Self { user, rest: squeeze(&bytes) };
        debug_assert_eq!(packed.unpack(), *spec, "every field of a leg is serialised");
        packed
    }

    pub fn user(&self) -> &Arc<str> {
        &self.user
    }

    pub fn unpack(&self) -> LegSpec {
        let (mut spec, zones, sdp, key): (LegSpec, [u32; 2], _, _) =
            postcard::from_bytes(&expand(&self.rest)).expect("it was packed here");
        for (address, zone) in [&mut spec.media, &mut spec.floor].into_iter().zip(zones) {
            if let Some(SocketAddr::V6(address)) = address {
                address.set_scope_id(zone);
            }
        }
        spec.user = self.user.clone();
        spec.sdp = sdp;
        spec.floor_key = key;
        spec
    }
}

/// Replaces each eight bytes with a bit mask of those that are not zero, followed by just those bytes.
fn squeeze(bytes: &[u8]) -> Box<[u8]> {
    let mut squeezed = Vec::with_capacity(2 * bytes.len());
    for eight in bytes.chunks(8) {
        squeezed.push(eight.iter().rfold(0, |mask, &byte| mask << 1 | u8::from(byte != 0)));
        squeezed.extend(eight.iter().filter(|&&byte| byte != 0));
    }
    // The result is copied, since an allocator may not release any memory when an allocation shrinks.
    squeezed.as_slice().into()
}

/// Undoes [`squeeze`]. The result may end with up to seven extra zeros.
fn expand(squeezed: &[u8]) -> Vec<u8> {
    let mut rest = squeezed.iter();
    let mut bytes = Vec::with_capacity(128);
    while let Some(mask) = rest.next() {
        bytes.extend((0..8).map(|bit| if mask >> bit & 1 == 0 { 0 } else { rest.next().map_or(0, |&byte| byte) }));
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::body::Body;
    use crate::leg_change::LegChange;

    #[test]
    fn link_local_addresses_keep_their_zones() {
        let body = br#"{"user": "a", "media": "[fe80::1%2]:4000", "floor": "[fe80::1%3]:4002", "priority": 9}"#;
        let spec = LegChange::parse(Body::parse(body).unwrap(), None).unwrap().spec;

        assert_eq!(PackedLeg::new(&spec).unpack(), spec);
    }
}
