//! Helpers that the readers of the different lines share.

use crate::problem::Problem;

/// A problem with the field `sdp`. `detail` continues a sentence that begins with the field's name.
pub(crate) fn refusal(detail: impl std::fmt::Display) -> Problem {
    Problem::invalid("sdp", detail)
}

/// The values of the attributes with this name, in upper or lower case. An attribute without a value yields "".
pub(super) fn values<'a>(attributes: &'a [sdp_types::Attribute], name: &'a str) -> impl Iterator<Item = &'a str> {
    let named = attributes.iter().filter(move |attribute| attribute.attribute.eq_ignore_ascii_case(name));
    named.map(|attribute| attribute.value.as_deref().unwrap_or_default().trim())
}

pub(super) fn is_named(attribute: &sdp_types::Attribute, names: &[&str]) -> bool {
    names.iter().any(|name| attribute.attribute.eq_ignore_ascii_case(name))
}
