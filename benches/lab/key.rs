//! Keys for protected floor control. Each is derived from a number, so they are not secret.

use floorplane_wire::srtcp::MasterKey;
use serde_json::{Value, json};

use crate::plan::Member;

/// A key, identified by a number that is also its MKI.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Key(pub(crate) u32);

impl Key {
    pub(crate) fn of(member: Member) -> Self {
        Self::nth_of(member, 0)
    }

    /// One of a member's keys. No other member has the same one.
    pub(crate) fn nth_of(member: Member, nth: u8) -> Self {
        Self(u32::from(nth) << 24 | member.number())
    }

    pub(crate) fn master(self) -> MasterKey {
        let mki = self.0.to_be_bytes();
        MasterKey { key: std::array::from_fn(|index| mki[index % 4] ^ index as u8), salt: [0x5a; 12], mki }
    }

    /// The key in the form of the API's `floor_key` field.
    pub(crate) fn to_json(self) -> Value {
        let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
        let master = self.master();
        json!({ "key": hex(&master.key), "salt": hex(&master.salt), "mki": hex(&master.mki) })
    }
}
