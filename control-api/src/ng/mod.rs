//! The control protocol of rtpengine, which SIP proxies have built in: a cookie, a space and a dictionary
//! in one datagram, and the same in reply.

mod bencode;
mod commands;
mod encoding;
#[cfg(any(fuzzing, clippy))]
pub(crate) mod fuzz;
mod replies;
mod request;
mod server;
mod signal;
mod totals;

pub use server::Cidr;
pub(crate) use server::Listener;
pub(crate) use signal::Signal;
pub(crate) use totals::Totals;
