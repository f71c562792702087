//! RTP packets (RFC 3550 §5.1).

use crate::{Discard, Ssrc};

/// An RTP packet whose header, CSRC list and extension are known to be whole.
#[derive(Clone, Copy, Debug)]
pub struct RtpView<'a> {
    header: &'a [u8; 12],
    body: &'a [u8],
}

impl<'a> RtpView<'a> {
    /// Checks the parts of the packet that SRTP leaves unencrypted.
    pub fn parse(datagram: &'a [u8]) -> Result<Self, Discard> {
        let (header, rest) = datagram.split_first_chunk::<12>().ok_or(Discard::Truncated)?;
        if header[0] >> 6 != 2 {
            return Err(Discard::WrongVersion);
        }
        let csrc_bytes = usize::from(header[0] & 0x0f) * 4;
        let mut body = rest.get(csrc_bytes..).ok_or(Discard::Truncated)?;
        if header[0] & 0x10 != 0 {
            let (&[_, _, high, low], rest) = body.split_first_chunk().ok_or(Discard::Truncated)?;
            let extension_bytes = usize::from(u16::from_be_bytes([high, low])) * 4;
            body = rest.get(extension_bytes..).ok_or(Discard::Truncated)?;
        }
        Ok(Self { header, body })
    }

    pub fn marker(&self) -> bool {
        self.header[1] & 0x80 != 0
    }

    pub fn payload_type(&self) -> u8 {
        self.header[1] & 0x7f
    }

    /// Whether the payload type has its meaning from SDP, and not from RFC 3551.
    pub fn has_dynamic_type(&self) -> bool {
        self.payload_type() >= 96
    }

    pub fn sequence(&self) -> u16 {
        u16::from_be_bytes([self.header[2], self.header[3]])
    }

    pub fn timestamp(&self) -> u32 {
        let [_, _, _, _, a, b, c, d, ..] = *self.header;
        u32::from_be_bytes([a, b, c, d])
    }

    pub fn ssrc(&self) -> Ssrc {
        let [.., a, b, c, d] = *self.header;
        Ssrc(u32::from_be_bytes([a, b, c, d]))
    }

    /// Everything after the header. Under SRTP that is ciphertext and its trailer.
    pub fn body(&self) -> &'a [u8] {
        self.body
    }

    /// The payload of an unencrypted packet, without its padding.
    pub fn payload(&self) -> Result<&'a [u8], Discard> {
        if self.header[0] & 0x20 == 0 {
            return Ok(self.body);
        }
        strip_padding(self.body)
    }
}

/// Removes padding, whose last octet is the number of padding octets including itself.
pub(crate) fn strip_padding(body: &[u8]) -> Result<&[u8], Discard> {
    match body.last().map(|&count| usize::from(count)) {
        Some(count) if (1..=body.len()).contains(&count) => Ok(&body[..body.len() - count]),
        _ => Err(Discard::BadPadding),
    }
}
