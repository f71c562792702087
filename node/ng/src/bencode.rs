//! Bencode as controllers write it: a dictionary's keys may be in any order, and repeated.

/// Real requests are nested at most three levels deep.
const MAX_DEPTH: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Value {
    Integer(i64),
    Bytes(Vec<u8>),
    List(Vec<Value>),
    Dictionary(Vec<(Vec<u8>, Value)>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Error {
    #[error("it ends too early")]
    Truncated,
    #[error("a number or a length is not valid")]
    Number,
    #[error("a value or a key begins with `{}`", .0.escape_ascii())]
    Unexpected(u8),
    #[error("it is nested more than {MAX_DEPTH} deep")]
    TooDeep,
    #[error("something follows its end")]
    Trailing,
}

impl Value {
    /// Sorts the keys, as strict readers require.
    pub(crate) fn dictionary<K: Into<Vec<u8>>>(entries: impl IntoIterator<Item = (K, Self)>) -> Self {
        let mut entries: Vec<_> = entries.into_iter().map(|(key, value)| (key.into(), value)).collect();
        entries.sort_by(|(one, _), (other, _)| one.cmp(other));
        Self::Dictionary(entries)
    }

    /// A line end may follow, as it does from a shell.
    pub(crate) fn parse(mut bytes: &[u8]) -> Result<Self, Error> {
        let value = Self::read(&mut bytes, MAX_DEPTH)?;
        if bytes.trim_ascii().is_empty() { Ok(value) } else { Err(Error::Trailing) }
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        let write_bytes = |bytes: &[u8], out: &mut Vec<u8>| {
            out.extend_from_slice(itoa::Buffer::new().format(bytes.len()).as_bytes());
            out.push(b':');
            out.extend_from_slice(bytes);
        };
        match self {
            Self::Integer(number) => out.extend(format!("i{number}e").bytes()),
            Self::Bytes(bytes) => write_bytes(bytes, out),
            Self::List(items) => {
                out.push(b'l');
                items.iter().for_each(|item| item.write(out));
                out.push(b'e');
            }
            Self::Dictionary(entries) => {
                out.push(b'd');
                for (key, value) in entries {
                    write_bytes(key, out);
                    value.write(out);
                }
                out.push(b'e');
            }
        }
    }

    fn read(rest: &mut &[u8], depth: usize) -> Result<Self, Error> {
        let kind = *rest.first().ok_or(Error::Truncated)?;
        if !matches!(kind, b'i' | b'l' | b'd') {
            return read_bytes(rest).map(Self::Bytes);
        }
        *rest = &rest[1..];
        if kind == b'i' {
            return read_number(rest, b'e').map(Self::Integer);
        }
        let depth = depth.checked_sub(1).ok_or(Error::TooDeep)?;
        let mut items = Vec::new();
        let mut entries = Vec::new();
        while rest.first() != Some(&b'e') {
            match kind {
                b'l' => items.push(Self::read(rest, depth)?),
                _ => entries.push((read_bytes(rest)?, Self::read(rest, depth)?)),
            }
        }
        *rest = &rest[1..];
        Ok(if kind == b'l' { Self::List(items) } else { Self::Dictionary(entries) })
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Bytes(text.into())
    }
}

impl From<u64> for Value {
    fn from(number: u64) -> Self {
        Self::Integer(number.try_into().unwrap_or(i64::MAX))
    }
}

fn read_bytes(rest: &mut &[u8]) -> Result<Vec<u8>, Error> {
    match *rest.first().ok_or(Error::Truncated)? {
        b'0'..=b'9' => {
            let length = read_number(rest, b':')?;
            rest.split_off(..length).map(Into::into).ok_or(Error::Truncated)
        }
        other => Err(Error::Unexpected(other)),
    }
}

fn read_number<T: std::str::FromStr>(rest: &mut &[u8], end: u8) -> Result<T, Error> {
    let length = rest.iter().position(|&byte| byte == end).ok_or(Error::Truncated)?;
    let number = str::from_utf8(&rest[..length]).ok().and_then(|digits| digits.parse().ok());
    *rest = &rest[length + 1..];
    number.ok_or(Error::Number)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    /// The values have few different keys, so that a dictionary often has one key twice.
    fn value() -> impl Strategy<Value = Value> {
        let leaf = prop_oneof![any::<i64>().prop_map(Value::Integer), vec(any::<u8>(), 0..12).prop_map(Value::Bytes)];
        leaf.prop_recursive(5, 40, 5, |inner| {
            prop_oneof![
                vec(inner.clone(), 0..5).prop_map(Value::List),
                vec((vec(b'd'..=b'e', 0..2), inner), 0..5).prop_map(Value::Dictionary),
            ]
        })
    }

    fn written(value: &Value) -> Vec<u8> {
        let mut bytes = Vec::new();
        value.write(&mut bytes);
        bytes
    }

    proptest! {
        #![proptest_config(crate::seeded::seeded(1000))]

        #[test]
        fn what_is_written_is_read_back_and_no_part_of_it_is(value in value(), cut: prop::sample::Index) {
            let bytes = written(&value);
            prop_assert_eq!(Value::parse(&bytes), Ok(value));
            prop_assert_eq!(Value::parse(&bytes[..cut.index(bytes.len())]), Err(Error::Truncated));
            prop_assert_eq!(Value::parse(&[&bytes[..], b"e"].concat()), Err(Error::Trailing));
        }

        #[test]
        fn noise_is_refused_or_holds_no_more_than_it_brought(text in "[ldie0-3:-]{0,24}") {
            if let Ok(value) = Value::parse(text.as_bytes()) {
                prop_assert!(written(&value).len() <= text.len());
                prop_assert_eq!(Value::parse(&written(&value)), Ok(value));
            }
        }

        #[test]
        fn nesting_is_limited(levels in prop_oneof![vec(any::<bool>(), 0..40), vec(any::<bool>(), 1000..2000)]) {
            let opening: String = levels.iter().map(|&list| if list { "l" } else { "d1:k" }).collect();
            let outcome = Value::parse(format!("{opening}i0e{}", "e".repeat(levels.len())).as_bytes());
            prop_assert_eq!(outcome.err(), (levels.len() > MAX_DEPTH).then_some(Error::TooDeep));
        }

        #[test]
        fn a_length_is_never_trusted(length in 4..u128::MAX, shift in 0..126_u32) {
            let text = format!("{}:abc", (length >> shift).max(4));
            prop_assert!(matches!(Value::parse(text.as_bytes()), Err(Error::Truncated | Error::Number)));
        }
    }
}
