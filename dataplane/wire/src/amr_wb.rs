//! The two packings of AMR-WB in RTP (RFC 4867 §4.3 and §4.4), for one channel without CRCs or interleaving.
//!
//! ```text
//! mode request (4 bits) │ for each frame: more (1), type (4), quality (1) │ each frame's speech bits
//! ```
//!
//! Octet-aligned packing pads each of these parts to whole octets, and bandwidth-efficient packing only the end.

use crate::Discard;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Packing {
    BandwidthEfficient,
    OctetAligned,
}

const REQUEST_BITS: usize = 4;
const ENTRY_BITS: usize = 6;

impl Packing {
    /// The bit at which the next part starts, if the previous one ends at `end`.
    fn next(self, end: usize) -> usize {
        if self == Self::OctetAligned { end.next_multiple_of(8) } else { end }
    }

    fn other(self) -> Self {
        if self == Self::OctetAligned { Self::BandwidthEfficient } else { Self::OctetAligned }
    }
}

/// A set of the nine speech modes, with one bit for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Modes(pub u16);

impl Modes {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self(0x1ff);

    /// The modes of the frames that a payload lists.
    pub fn in_payload(payload: &[u8], packing: Packing) -> Self {
        let (mut modes, mut entry) = (Self::NONE, packing.next(REQUEST_BITS));
        while entry + ENTRY_BITS <= 8 * payload.len() {
            let octet = octet_at(payload, entry);
            modes = modes.union(Self(1 << (octet >> 3 & 0x0f)));
            if octet & 0x80 == 0 {
                break;
            }
            entry = packing.next(entry + ENTRY_BITS);
        }
        modes.intersection(Self::ALL)
    }

    pub fn contains(self, mode: u8) -> bool {
        mode < 9 && self.0 >> mode & 1 == 1
    }

    pub fn is_within(self, other: Self) -> bool {
        self.intersection(other) == self
    }

    pub fn intersection(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// A client that names no `mode-set` accepts every mode (RFC 4867 §8.1).
impl Default for Modes {
    fn default() -> Self {
        Self::ALL
    }
}

/// Converts `payload` from the packing `from` to the other packing, and writes it to `out`. Returns the length that was
/// written.
pub fn repack(payload: &[u8], from: Packing, out: &mut [u8]) -> Result<usize, Discard> {
    let mut parts = Parts { payload, from, read: 0, out, written: 0 };
    parts.carry(REQUEST_BITS)?;
    let mut entry = parts.read;
    while octet_at(payload, parts.carry(ENTRY_BITS)?) & 0x80 != 0 {}
    let table_end = parts.read;
    while entry < table_end {
        parts.carry(speech_bits(octet_at(payload, entry) >> 3 & 0x0f)?)?;
        entry = from.next(entry + ENTRY_BITS);
    }
    // A payload with bytes left over must be discarded (RFC 4867 §4.5.1). This check also catches a packet in the wrong
    // packing.
    if parts.read.div_ceil(8) != payload.len() {
        return Err(Discard::BadFrames);
    }
    Ok(parts.written.div_ceil(8))
}

/// The number of speech bits in a frame of this type (TS 26.201 table 2). The types are nine modes, comfort noise,
/// "speech lost" and "no data".
pub fn speech_bits(frame_type: u8) -> Result<usize, Discard> {
    match frame_type {
        0..=9 => Ok([132, 177, 253, 285, 317, 365, 397, 461, 477, 40][usize::from(frame_type)]),
        14 | 15 => Ok(0),
        _ => Err(Discard::BadFrames),
    }
}

/// The state of one conversion. `read` and `written` are positions in bits.
struct Parts<'a> {
    payload: &'a [u8],
    from: Packing,
    read: usize,
    out: &'a mut [u8],
    written: usize,
}

impl Parts<'_> {
    /// Copies the next part, and returns the bit of the input at which it started.
    fn carry(&mut self, bits: usize) -> Result<usize, Discard> {
        let start = self.read;
        if start + bits > 8 * self.payload.len() || self.written + bits > 8 * self.out.len() {
            return Err(Discard::Truncated);
        }
        for done in (0..bits).step_by(8) {
            let count = (bits - done).min(8);
            let octet = octet_at(self.payload, start + done) & 0xff << (8 - count);
            let (index, used) = (self.written / 8, self.written % 8);
            let [high, low] = (u16::from(octet) << (8 - used)).to_be_bytes();
            self.out[index] = if used == 0 { high } else { self.out[index] | high };
            if used + count > 8 {
                self.out[index + 1] = low;
            }
            self.written += count;
        }
        self.read = self.from.next(start + bits);
        self.written = self.from.other().next(self.written);
        Ok(start)
    }
}

/// The eight bits that start at `bit`. Bits past the end are zero.
fn octet_at(bytes: &[u8], bit: usize) -> u8 {
    let byte = |index| bytes.get(index).copied().unwrap_or(0);
    (u16::from_be_bytes([byte(bit / 8), byte(bit / 8 + 1)]) << (bit % 8) >> 8) as u8
}
