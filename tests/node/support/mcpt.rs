//! Floor control messages (TS 24.380 §8.1, §8.2). This codec is independent of the product's, so that a fault in that
//! one is detected.

/// Message types.
pub(crate) mod kind {
    pub(crate) const REQUEST: u8 = 0;
    pub(crate) const GRANTED: u8 = 1;
    pub(crate) const TAKEN: u8 = 2;
    pub(crate) const DENY: u8 = 3;
    pub(crate) const RELEASE: u8 = 4;
    pub(crate) const IDLE: u8 = 5;
    pub(crate) const REVOKE: u8 = 6;
    pub(crate) const REVOKE_REQUEST: u8 = 7;
    pub(crate) const POSITION_REQUEST: u8 = 8;
    pub(crate) const POSITION: u8 = 9;
    pub(crate) const ACK: u8 = 10;
    pub(crate) const FLOW_CONTROL: u8 = 11;
    pub(crate) const QUEUED_REQUESTS: u8 = 14;
    pub(crate) const RELEASE_MULTI_TALKER: u8 = 15;
    /// The bit that is added to a message type to ask for an acknowledgement.
    pub(crate) const ASK_ACK: u8 = 0x10;
}

pub(crate) mod field {
    pub(crate) const PRIORITY: u8 = 0;
    pub(crate) const CAUSE: u8 = 2;
    pub(crate) const QUEUE_INFO: u8 = 3;
    pub(crate) const GRANTED_PARTY: u8 = 4;
    pub(crate) const USER: u8 = 6;
    pub(crate) const SEQUENCE: u8 = 8;
    pub(crate) const QUEUED_USER: u8 = 9;
    pub(crate) const SOURCE: u8 = 10;
    pub(crate) const TRACK_INFO: u8 = 11;
    pub(crate) const INDICATOR: u8 = 13;
    pub(crate) const SSRC: u8 = 14;
    pub(crate) const SSRCS: u8 = 16;
    pub(crate) const ALIAS: u8 = 17;
    pub(crate) const LOCATION: u8 = 19;
    pub(crate) const PURPOSE: u8 = 21;
    pub(crate) const QUEUED_USERS: u8 = 22;
    pub(crate) const RESULT: u8 = 23;
    pub(crate) const MEDIA_FLOW: u8 = 24;
    pub(crate) const REVOKED_USER: u8 = 25;
}

/// Bits of the Floor Indicator.
pub(crate) mod indicator {
    pub(crate) const NORMAL: u16 = 0x8000;
    pub(crate) const BROADCAST: u16 = 0x4000;
    pub(crate) const EMERGENCY: u16 = 0x1000;
    pub(crate) const IMMINENT_PERIL: u16 = 0x0800;
    pub(crate) const QUEUEING: u16 = 0x0400;
    pub(crate) const DUAL: u16 = 0x0200;
    pub(crate) const MULTI_TALKER: u16 = 0x0080;
}

#[derive(Debug)]
pub(crate) struct Message {
    pub(crate) subtype: u8,
    pub(crate) header_ssrc: u32,
    pub(crate) fields: Vec<(u8, Vec<u8>)>,
}

impl Message {
    pub(crate) fn encode(subtype: u8, ssrc: u32, fields: &[(u8, &[u8])]) -> Vec<u8> {
        Self::encode_as(b"MCPT", subtype, ssrc, fields)
    }

    /// Encodes a message with another RTCP APP name. MCPC and MCMC have the same layout as MCPT.
    pub(crate) fn encode_as(name: &[u8; 4], subtype: u8, ssrc: u32, fields: &[(u8, &[u8])]) -> Vec<u8> {
        let mut bytes = [&[0x80 | subtype, 204, 0, 0], &ssrc.to_be_bytes(), name].map(|word| *word).concat();
        for (id, value) in fields {
            bytes.extend([*id, value.len() as u8].iter().chain(*value));
            bytes.resize(bytes.len().next_multiple_of(4), 0);
        }
        let words = (bytes.len() / 4 - 1) as u16;
        bytes[2..4].copy_from_slice(&words.to_be_bytes());
        bytes
    }

    #[track_caller]
    pub(crate) fn decode(bytes: &[u8]) -> Self {
        Self::decode_as(b"MCPT", bytes)
    }

    /// Decodes strictly: the datagram must hold one message, with zeros as padding and no repeated field.
    #[track_caller]
    pub(crate) fn decode_as(name: &[u8; 4], bytes: &[u8]) -> Self {
        assert_eq!((bytes[0] >> 5, bytes[1], &bytes[8..12]), (0b100, 204, &name[..]), "{bytes:02x?}");
        assert_eq!(4 * (usize::from(u16::from_be_bytes([bytes[2], bytes[3]])) + 1), bytes.len(), "{bytes:02x?}");
        let mut fields = Vec::<(u8, Vec<u8>)>::new();
        let mut rest = &bytes[12..];
        while let [id, first, second, ..] = *rest {
            let (start, length) = if id < 192 { (2, first.into()) } else { (3, u16::from_be_bytes([first, second])) };
            let end = start + usize::from(length);
            assert!(rest[end..end.next_multiple_of(4)].iter().all(|&byte| byte == 0), "padding in {bytes:02x?}");
            assert!(fields.iter().all(|(other, _)| *other != id), "field {id} is repeated in {bytes:02x?}");
            fields.push((id, rest[start..end].to_vec()));
            rest = &rest[end.next_multiple_of(4)..];
        }
        Self { subtype: bytes[0] & 0x1f, header_ssrc: u32::from_be_bytes(bytes[4..8].try_into().unwrap()), fields }
    }

    /// Checks that the message has this subtype, and exactly these fields in this order.
    #[track_caller]
    pub(crate) fn assert_is(&self, subtype: u8, fields: &[(u8, &[u8])]) {
        let own: Vec<_> = self.fields.iter().map(|(id, value)| (*id, &value[..])).collect();
        assert_eq!((self.subtype, &own[..]), (subtype, fields));
    }

    pub(crate) fn kind(&self) -> u8 {
        self.subtype & !kind::ASK_ACK
    }

    pub(crate) fn get(&self, id: u8) -> Option<&[u8]> {
        self.fields.iter().find(|(other, _)| *other == id).map(|(_, value)| &value[..])
    }

    #[track_caller]
    pub(crate) fn value(&self, id: u8) -> &[u8] {
        self.get(id).unwrap_or_else(|| panic!("field {id} is missing from {self:?}"))
    }

    #[track_caller]
    pub(crate) fn number(&self, id: u8) -> u16 {
        u16::from_be_bytes(self.value(id)[..2].try_into().unwrap())
    }

    #[track_caller]
    pub(crate) fn text(&self, id: u8) -> &str {
        str::from_utf8(self.value(id)).unwrap()
    }

    #[track_caller]
    pub(crate) fn audio_ssrc(&self) -> u32 {
        u32::from_be_bytes(self.value(field::SSRC)[..4].try_into().unwrap())
    }

    #[track_caller]
    pub(crate) fn indicates(&self, bit: u16) -> bool {
        self.number(field::INDICATOR) & bit != 0
    }
}
