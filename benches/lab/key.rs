//! Keys for floor control, each made from a number. They are no secret.

use floorplane_wire::srtcp::MasterKey;
use serde_json::{Value, json};

use crate::plan::Member;

/// Its number is its MKI.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Key(pub(crate) u32);

impl Key {
    pub(crate) fn of(member: Member) -> Self {
        Self::nth_of(member, 0)
    }

    /// No other member has it.
    pub(crate) fn nth_of(member: Member, nth: u8) -> Self {
        Self(u32::from(nth) << 24 | member.number())
    }

    pub(crate) fn master(self) -> MasterKey {
        let mki = self.0.to_be_bytes();
        MasterKey { key: std::array::from_fn(|place| mki[place % 4] ^ place as u8), salt: [0x5a; 12], mki }
    }

    /// As a `floor_key`.
    pub(crate) fn to_json(self) -> Value {
        let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
        let master = self.master();
        json!({ "key": hex(&master.key), "salt": hex(&master.salt), "mki": hex(&master.mki) })
    }
}
