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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_duration_is_that_of_a_frame_times_their_number_and_at_most_120_ms() {
        let toc = |configuration: u8, code: u8| configuration << 3 | code;
        assert_eq!(
            [3, 11, 12, 15, 16, 31].map(|at| samples(&[toc(at, 0)])),
            [2880, 2880, 480, 960, 120, 960].map(Some)
        );
        assert_eq!([samples(&[toc(3, 1)]), samples(&[toc(16, 3), 0x80 | 48])], [Some(MAX_SAMPLES); 2]);
        assert_eq!([&[][..], &[toc(1, 3)], &[toc(1, 3), 0], &[toc(1, 3), 7]].map(samples), [None; 4]);
    }
}
