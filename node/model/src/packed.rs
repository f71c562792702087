//! The compact form in which a leg's spec is kept in memory. Most of its fields are unset, and take one bit each.

use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};

use serde::Serialize;

use crate::leg::LegSpec;
use crate::network::UNNAMED;

static UNNAMED_NETWORK: LazyLock<Arc<str>> = LazyLock::new(|| UNNAMED.into());

/// This form is never stored or sent, so it is free to change.
#[derive(Clone, Debug, PartialEq)]
pub struct PackedLeg {
    /// The user is kept outside the packed bytes, so that the worker can share the string.
    user: Arc<str>,
    /// First come the SDP and the key, which have few zeros. The other fields follow, [squeezed](squeeze).
    rest: Box<[u8]>,
}

impl PackedLeg {
    pub fn new(spec: &LegSpec) -> Self {
        let mut rest = spec.clone();
        let user = std::mem::take(&mut rest.user);
        let sdp_and_key = (rest.sdp.is_some() || rest.floor_key.is_some()).then_some((&spec.sdp, &spec.floor_key));
        let has_unnamed_network = rest.network.take_if(|network| **network == *UNNAMED).is_some();
        // serde leaves the zone of a link-local address out of binary forms.
        let zones = [spec.media, spec.floor].map(|address| match address {
            Some(SocketAddr::V6(address)) => address.scope_id(),
            _ => 0,
        });
        let rare = (zones != [0; 2] || spec.multiplex.is_some()).then_some((zones, spec.multiplex));
        let mut bytes = encode(&sdp_and_key);
        squeeze(&encode(&(rest, rare, has_unnamed_network)), &mut bytes);
        // The bytes are copied, since an allocator may not release any memory when an allocation shrinks.
        let packed = Self { user, rest: bytes.as_slice().into() };
        debug_assert_eq!(packed.unpack(), *spec, "every field of a leg is serialised");
        packed
    }

    pub fn user(&self) -> &Arc<str> {
        &self.user
    }

    pub fn unpack(&self) -> LegSpec {
        let (sdp_and_key, squeezed): (Option<_>, _) =
            postcard::take_from_bytes(&self.rest).expect("it was packed here");
        let (mut spec, rare, has_unnamed_network): (LegSpec, Option<([u32; 2], _)>, bool) =
            postcard::from_bytes(&expand(squeezed)).expect("it was packed here");
        let (zones, multiplex) = rare.unwrap_or_default();
        spec.multiplex = multiplex;
        for (address, zone) in [&mut spec.media, &mut spec.floor].into_iter().zip(zones) {
            if let Some(SocketAddr::V6(address)) = address {
                address.set_scope_id(zone);
            }
        }
        spec.user = self.user.clone();
        if has_unnamed_network {
            spec.network = Some(UNNAMED_NETWORK.clone());
        }
        if let Some((sdp, key)) = sdp_and_key {
            spec.sdp = sdp;
            spec.floor_key = key;
        }
        spec
    }
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(value, Vec::with_capacity(512)).expect("a leg is plain data")
}

/// For each eight bytes, appends a bit mask of those that are not zero, followed by just those bytes.
fn squeeze(bytes: &[u8], squeezed: &mut Vec<u8>) {
    for eight in bytes.chunks(8) {
        squeezed.push(eight.iter().rfold(0, |mask, &byte| mask << 1 | u8::from(byte != 0)));
        squeezed.extend(eight.iter().filter(|&&byte| byte != 0));
    }
}

/// Undoes [`squeeze`]. The result may end with up to seven extra zeros.
fn expand(squeezed: &[u8]) -> Vec<u8> {
    let mut rest = squeezed.iter().copied();
    let mut bytes = Vec::with_capacity(128);
    while let Some(mut mask) = rest.next() {
        let mut eight = [0; 8];
        while mask != 0 {
            eight[mask.trailing_zeros() as usize] = rest.next().expect("each bit of a mask has its byte");
            mask &= mask - 1;
        }
        bytes.extend_from_slice(&eight);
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
