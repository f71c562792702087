//! The duration of an Opus packet (RFC 6716 §3.1), which its first two octets give.

/// The shortest frame, of 2.5 ms, by the RTP clock of 48 kHz (RFC 7587 §4.1). Every duration is a multiple of it.
pub const MIN_SAMPLES: u32 = 120;
/// The longest packet, of 120 ms.
pub const MAX_SAMPLES: u32 = 48 * MIN_SAMPLES;

/// How far the packet advances the RTP clock. Returns `None` if no valid packet begins like this one.
pub fn samples(packet: &[u8]) -> Option<u32> {
    let configuration = usize::from(packet.first()? >> 3);
    let frame = match configuration {
        0..12 => [4, 8, 16, 24][configuration % 4],
        12..16 => [4, 8][configuration % 2],
        _ => [1, 2, 4, 8][configuration % 4],
    };
    let frames = match packet[0] & 3 {
        0 => 1,
        1 | 2 => 2,
        _ => u32::from(packet.get(1)? & 0x3f),
    };
    Some(frames * frame * MIN_SAMPLES).filter(|samples| (1..=MAX_SAMPLES).contains(samples))
}
