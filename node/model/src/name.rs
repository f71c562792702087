//! The rule for the names that users choose.

use crate::problem::Problem;

/// Ids and identities go into floor control fields, which hold at most this many octets.
const MAX_NAME_BYTES: usize = 255;

/// Checks an id, an MCPTT ID or an alias.
pub fn check_name(field: &str, name: &str) -> Result<(), Problem> {
    if !(1..=MAX_NAME_BYTES).contains(&name.len()) {
        Err(Problem::invalid(field, format_args!("must be 1 to {MAX_NAME_BYTES} bytes long, not {}", name.len())))
    } else if name.chars().any(char::is_control) {
        Err(Problem::invalid(field, "must not hold control characters"))
    } else {
        Ok(())
    }
}
