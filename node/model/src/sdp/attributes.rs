//! Helpers that the readers of the different lines share.

use crate::problem::Problem;

/// The detail goes on from the field's name.
pub(crate) fn refusal(detail: impl std::fmt::Display) -> Problem {
    Problem::invalid("sdp", detail)
}

/// The values of the attributes with this name, which is matched in any case. One without a value gives "".
pub(super) fn values<'a>(attributes: &'a [sdp_types::Attribute], name: &'a str) -> impl Iterator<Item = &'a str> {
    let named = attributes.iter().filter(move |attribute| attribute.attribute.eq_ignore_ascii_case(name));
    named.map(|attribute| attribute.value.as_deref().unwrap_or_default().trim())
}
