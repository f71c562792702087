//! SDP (RFC 8866) with the floor control line of TS 24.380 clause 14: reading a client's, and writing the node's.
//!
//! A [`Description`] is what a client sent. A [`Draft`] is what the client will be sent, without the ports and SSRCs,
//! which are known only once its leg has a port block. This module knows nothing of calls or legs.

mod agreement;
mod attributes;
mod crypto;
mod description;
mod draft;
mod floor;
mod format;
mod line;
pub mod multipart;
mod parameters;
mod passing;
mod redacted;
#[cfg(test)]
mod tests;
mod tidy;

pub use agreement::{Agreement, PartyFormat};
pub(crate) use attributes::refusal;
pub(crate) use crypto::Crypto;
pub use description::{Description, MAX_MEDIA_LINES};
pub use draft::{Draft, Place};
pub use floor::FloorParameters;
pub use format::Format;
pub use line::{Flow, Line};
pub(crate) use parameters::mode_list;
pub use passing::{PassedLine, Passing, Replace};
pub use redacted::Redacted;
