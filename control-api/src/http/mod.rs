//! The API over HTTP/1.1.
//!
//! ```text
//! listener ─► connection ─► request ─► api, sse or status_page ─► response
//! ```

mod connection;
mod credentials;
mod listener;
mod request;
mod response;
mod server;
mod slots;
mod sse;
mod status_page;

pub(crate) use credentials::Credentials;
pub(crate) use listener::serve;
pub(crate) use server::Server;
