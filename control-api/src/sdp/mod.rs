//! SDP (RFC 8866) with the floor control line of TS 24.380 clause 14: reading a client's, and writing ours.
//!
//! A [`Description`] is what a client sent. A [`Draft`] is what it is told, less the ports and SSRCs, which are
//! known only once its leg has a place. Nothing here knows of calls or legs.

mod description;
mod draft;
mod floor;
mod format;
pub(crate) mod multipart;
mod redacted;
#[cfg(test)]
mod tests;

pub(crate) use description::{Description, Flow};
pub(crate) use draft::{Draft, Place};
pub(crate) use floor::FloorParameters;
pub(crate) use format::Format;
pub(crate) use redacted::Redacted;

use crate::problem::Problem;

/// The detail goes on from the field's name.
pub(crate) fn refusal(detail: impl std::fmt::Display) -> Problem {
    Problem::invalid("sdp", detail)
}

/// The values of the attributes with this name, which is matched in any case. One without a value gives "".
fn values<'a>(attributes: &'a [sdp_types::Attribute], name: &'a str) -> impl Iterator<Item = &'a str> {
    let named = attributes.iter().filter(move |attribute| attribute.attribute.eq_ignore_ascii_case(name));
    named.map(|attribute| attribute.value.as_deref().unwrap_or_default().trim())
}
