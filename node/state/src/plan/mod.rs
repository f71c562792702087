//! Turning a request into changes. A plan checks the request in full and places what is new, and it only reads the state.

pub(crate) mod bearer;
pub(crate) mod call;
mod changes;
pub(crate) mod delete;
mod endpoint;
mod formats;
mod hairpin;
pub(crate) mod leg;
pub(crate) mod link;
pub(crate) mod mapping;
mod nat;
mod request;
mod rules;
pub(crate) mod session;

pub(crate) use bearer::check_bearer_destinations;
pub(crate) use changes::Plan;
pub(crate) use link::check_new_link;
pub(crate) use mapping::check_mapping_fits;
pub use nat::NatReport;
pub use request::{Method, WriteRequest};
pub(crate) use session::check_session_for;
