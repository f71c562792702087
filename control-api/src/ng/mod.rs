//! The control protocol of rtpengine, which SIP proxies have built in: a cookie, a space and a dictionary
//! in one datagram, and the same in reply.

mod bencode;
mod commands;
mod delete;
mod dialog;
mod earlier_callees;
mod encoding;
mod flags;
#[cfg(any(fuzzing, clippy))]
pub mod fuzz;
mod legs;
mod members;
mod nat;
mod options;
mod other_lines;
mod private_call;
mod replies;
mod reply;
mod reports;
mod request;
mod server;
mod signal;
mod sparing;
mod totals;
mod watch;

pub use server::Cidr;
pub(crate) use server::Listener;
pub(crate) use totals::Totals;
