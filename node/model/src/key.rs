//! The key under which a record is stored. As text, the key of a resource is its path below `/v1/`.

use std::fmt;
use std::sync::Arc;

use percent_encoding::percent_decode_str;

use crate::name::check_name;

/// Keys sort so that a resource comes after those that it depends on, and a call's legs and mappings follow the call.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    Node,
    /// The state of an SRTCP key, by the key's fingerprint.
    SrtcpKey(u128),
    Bearer(Arc<str>),
    Session(Arc<str>),
    Call(Arc<str>, Part),
    /// A link, by the id of its downstream call.
    Link(Arc<str>),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Itself,
    Leg(Arc<str>),
    /// A mapping, by the id of its bearer.
    Mapping(Arc<str>),
}

impl Key {
    pub fn call(name: &str) -> Self {
        Self::Call(name.into(), Part::Itself)
    }

    pub fn leg(call: &str, name: &str) -> Self {
        Self::Call(call.into(), Part::Leg(name.into()))
    }

    pub fn mapping(call: &str, bearer: &str) -> Self {
        Self::Call(call.into(), Part::Mapping(bearer.into()))
    }

    /// Whether other records are of no use without this one.
    pub fn has_dependants(&self) -> bool {
        !matches!(self, Self::Call(_, Part::Leg(_) | Part::Mapping(_)) | Self::Link(_))
    }

    pub fn fingerprint(&self) -> Option<u128> {
        if let Self::SrtcpKey(fingerprint) = *self { Some(fingerprint) } else { None }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let name = |part| {
            let name = percent_decode_str(part).decode_utf8().ok()?;
            check_name("", &name).ok().map(|()| Arc::from(name))
        };
        let mut parts = text.split('/');
        let key = match [(); 5].map(|()| parts.next()) {
            [Some("node"), None, ..] => Self::Node,
            [Some("ledgers"), Some(hex), None, ..] => {
                let key = Self::SrtcpKey(u128::from_str_radix(hex, 16).ok()?);
                return (key.to_string() == text).then_some(key);
            }
            [Some("bearers"), Some(bearer), None, ..] => Self::Bearer(name(bearer)?),
            [Some("sessions"), Some(session), None, ..] => Self::Session(name(session)?),
            [Some("links"), Some(call), None, ..] => Self::Link(name(call)?),
            [Some("calls"), Some(call), None, ..] => Self::Call(name(call)?, Part::Itself),
            [Some("calls"), Some(call), Some("legs"), Some(leg), None] => {
                Self::Call(name(call)?, Part::Leg(name(leg)?))
            }
            [Some("calls"), Some(call), Some("bearers"), Some(bearer), None] => {
                Self::Call(name(call)?, Part::Mapping(name(bearer)?))
            }
            _ => return None,
        };
        // Only one spelling is accepted. With two, a resource could be deleted under one and return under the other.
        (!text.contains('%') || key.to_string() == text).then_some(key)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Node => f.write_str("node"),
            Self::SrtcpKey(fingerprint) => write!(f, "ledgers/{fingerprint:032x}"),
            Self::Bearer(name) => write!(f, "bearers/{}", Escaped(name)),
            Self::Session(name) => write!(f, "sessions/{}", Escaped(name)),
            Self::Link(call) => write!(f, "links/{}", Escaped(call)),
            Self::Call(call, Part::Itself) => write!(f, "calls/{}", Escaped(call)),
            Self::Call(call, Part::Leg(leg)) => write!(f, "calls/{}/legs/{}", Escaped(call), Escaped(leg)),
            Self::Call(call, Part::Mapping(bearer)) => write!(f, "calls/{}/bearers/{}", Escaped(call), Escaped(bearer)),
        }
    }
}

struct Escaped<'a>(&'a str);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.contains(['%', '/']) {
            f.write_str(&self.0.replace('%', "%25").replace('/', "%2F"))
        } else {
            f.write_str(self.0)
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded::seeded(500))]

        #[test]
        fn any_name_is_read_back(call in "(legs|[/%2Ff5ä ]){1,6}", part in "(legs|[/%2Ff5ä ]){1,6}") {
            for key in [Key::call(&call), Key::leg(&call, &part), Key::mapping(&call, &part), Key::Session(part.into()), Key::Link(call.into())] {
                prop_assert_eq!(Key::parse(&key.to_string()), Some(key));
            }
        }
    }
}
