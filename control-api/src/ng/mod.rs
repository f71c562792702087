//! The control protocol of rtpengine, which SIP proxies have built in: a cookie, a space and a dictionary
//! in one datagram, and the same in reply.

mod bencode;
mod commands;
mod dialog;
mod encoding;
#[cfg(any(fuzzing, clippy))]
pub mod fuzz;
mod legs;
mod members;
mod nat;
mod options;
mod private_call;
mod replies;
mod request;
mod server;
mod signal;
mod totals;

pub use server::Cidr;
pub(crate) use server::Listener;
pub(crate) use totals::Totals;
