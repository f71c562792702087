//! The version of what is stored, and the keys that have a meaning to the store itself.

/// The version of the keys and records. This version reads it and every earlier one.
pub const FORMAT: u32 = 1;

/// A store that has this record is sealed.
pub const SEAL: &str = "seal";

/// Records that could not be restored are moved below this, where they are kept and never read.
pub const QUARANTINE: &str = "set-aside/";
