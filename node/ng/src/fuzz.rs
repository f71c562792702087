//! The checks that the fuzzer runs on ng requests.

use crate::bencode::Value;
use crate::encoding::Encoding;
use crate::options::Options;

/// Parses a request as the server does, and checks that its dictionary can be written and read again.
pub fn ng_request(body: &[u8]) {
    if let Ok(value) = Value::parse(body) {
        let written = Encoding::Bencode.write(&value);
        assert!(written.len() <= body.len(), "it holds no more than it brought");
        assert_eq!(Value::parse(&written), Ok(value));
    }
    let encoding = Encoding::of(body);
    if let Ok(value) = encoding.read(body) {
        assert_eq!(encoding.read(&encoding.write(&value)), Ok(value));
    }
    if let Ok(request) = Options::parse(encoding, body) {
        request.supports_load_limit();
        assert!(request.read(46).is_err() || !request.is_reply() && request.name() != "other");
    }
}
