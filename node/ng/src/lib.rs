//! The commands of rtpengine's control protocol, which SIP proxies have built in, and the SIP dialogs behind them.
//!
//! This crate has no I/O and no clock. Its caller parses a datagram into [`Options`], reads a [`Command`] and a [`Signal`]
//! from those, and then either asks for a [report](reports) or makes a [`change`] in a transaction. Between commands it
//! attends to the calls that are [`due`].

#![forbid(unsafe_code)]

mod bencode;
mod changes;
mod delete;
mod dialog;
pub mod due;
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
mod reply;
pub mod reports;
mod request;
#[cfg(test)]
mod seeded;
mod signal;
mod sparing;
#[cfg(test)]
mod tests;

pub use changes::change;
pub use delete::note_refused_answer;
pub use encoding::Encoding;
pub use options::Options;
pub use reply::Reply;
pub use request::{Change, Command, MAX_COOKIE_BYTES};
pub use signal::Signal;
