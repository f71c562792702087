//! The packets of the MCPTT media plane, as borrowed views that are checked once.
//!
//! Nothing here allocates or does I/O, and no input makes it panic.
//! A bare clause number refers to 3GPP TS 24.380.

#![forbid(unsafe_code)]

pub mod amr_wb;
mod app;
mod datagram;
pub mod mb2u;
pub mod mcmc;
pub mod mcpc;
pub mod mcpt;
pub mod opus;
mod rtcp;
mod rtp;
pub mod srtcp;
pub mod srtp;

pub use app::{AppBuf, TooLong};
pub use datagram::{Content, is_handshake};
pub use rtcp::{App, Rtcp, SenderInfo, rtcp_sender, write_report};
pub use rtp::RtpView;

/// The largest UDP payload that is accepted, or sent outside a tunnel. It leaves room for tunnels in a 1,500-byte MTU.
pub const MAX_DATAGRAM_BYTES: usize = 1400;
/// The largest datagram that is passed on unread. It fills an IPv4 packet of 1,500 bytes, as video and DTLS do.
pub const MAX_UNREAD_BYTES: usize = 1472;
const _: () = assert!(MAX_DATAGRAM_BYTES + srtcp::TRAILER_BYTES <= MAX_UNREAD_BYTES);
const _: () = assert!(MAX_UNREAD_BYTES <= mb2u::MAX_PACKET_BYTES, "the buffers for sending have that size");

/// A synchronisation source (RFC 3550 §3).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub struct Ssrc(pub u32);

/// Why a packet or a message cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Discard {
    #[error("a header or a field runs past the end")]
    Truncated,
    #[error("not version 2 of RTP or RTCP")]
    WrongVersion,
    #[error("the padding count is impossible")]
    BadPadding,
    #[error("an unknown name or subtype")]
    UnknownMessage,
    #[error("a field that the message depends on is missing or malformed")]
    MissingField,
    #[error("the speech frames are not those that the payload lists")]
    BadFrames,
    #[error("it is not encrypted, or not under that key, or it has been changed")]
    NotAuthentic,
}
