//! Writing socket addresses. A leg's reply has six, for which `std::fmt` would take a twentieth of the time of a join.

use std::net::SocketAddr;

use serde::{Serialize, Serializer};

/// It is serialised exactly as the address itself is.
struct Address(SocketAddr);

impl Serialize for Address {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (SocketAddr::V4(address), true) = (self.0, serializer.is_human_readable()) else {
            return self.0.serialize(serializer);
        };
        let mut number = itoa::Buffer::new();
        let mut text = [0; "255.255.255.255:65535".len()];
        let mut length = 0;
        let parts = address.ip().octets().map(u16::from).into_iter().chain([address.port()]);
        for (part, separator) in parts.zip(["", ".", ".", ".", ":"]) {
            for byte in separator.bytes().chain(number.format(part).bytes()) {
                text[length] = byte;
                length += 1;
            }
        }
        serializer.serialize_str(str::from_utf8(&text[..length]).expect("an address is ASCII"))
    }
}

pub(crate) fn required<S: Serializer>(address: &SocketAddr, serializer: S) -> Result<S::Ok, S::Error> {
    Address(*address).serialize(serializer)
}

pub(crate) fn optional<S: Serializer>(address: &Option<SocketAddr>, serializer: S) -> Result<S::Ok, S::Error> {
    address.map(Address).serialize(serializer)
}

#[test]
fn an_address_is_written_as_the_standard_library_writes_it() {
    for text in ["0.0.0.0:0", "192.0.2.10:4000", "255.255.255.255:65535", "[2001:db8::1]:9"] {
        assert_eq!(serde_json::to_value(Address(text.parse().unwrap())).unwrap(), text);
    }
}
