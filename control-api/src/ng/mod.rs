//! The control protocol of rtpengine, which SIP proxies have built in: a cookie, a space and a dictionary
//! in one datagram, and the same in reply.

mod commands;
mod replies;
mod server;
mod totals;
mod watch;

pub use server::Cidr;
pub(crate) use server::Listener;
pub(crate) use totals::Totals;
