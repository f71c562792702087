//! Turns SDP as phones, editors and scripts write it into SDP that a strict parser reads.
//!
//! A fault in a line that the node does not need is repaired, or the line is dropped. Line numbers stay the same, for
//! errors.

/// The types of line that a session or a media description may have only once. Later ones are dropped.
const SINGLE_LINES: &str = "osiuck";
/// This many digits always fit in 64 bits.
const MAX_VERSION_DIGITS: usize = 19;

pub(super) fn tidy(text: &str) -> String {
    let mut tidied = String::with_capacity(text.len());
    let mut seen = String::new();
    for line in text.trim_start_matches('\u{feff}').lines().flat_map(|line| line.split('\r')) {
        let line = line.trim_ascii();
        match line.as_bytes() {
            [key, b'=', ..] if *key != b'=' => {
                let key = char::from(key.to_ascii_lowercase());
                let is_surplus = seen.contains(key);
                if key == 'm' {
                    seen.clear();
                } else if SINGLE_LINES.contains(key) && !is_surplus {
                    seen.push(key);
                }
                if !is_surplus && let Some(value) = tidy_value(key, &line[2..]) {
                    tidied.extend([key, '=']);
                    tidied.push_str(&value);
                }
            }
            _ => tidied.push_str(line),
        }
        tidied.push('\n');
    }
    tidied
}

/// Returns `None` for a line that is to be dropped.
fn tidy_value(key: char, value: &str) -> Option<String> {
    let words: Vec<_> = value.split_ascii_whitespace().collect();
    Some(match (key, &words[..]) {
        ('s', []) => "-".into(),
        ('s' | 'i', _) => value.into(),
        ('o', _) => origin(&words),
        // The address says which family it has. A time to live after it means nothing for unicast.
        ('c', [.., address]) if !is_family(address) => with_family(address.split('/').find(|part| !part.is_empty())?),
        ('b', _) => bandwidth(&words.concat())?,
        ('t', [start, stop]) if start.parse::<u64>().is_ok() && stop.parse::<u64>().is_ok() => words.join(" "),
        ('t', _) => "0 0".into(),
        // Repeat times and time zones mean nothing in an offer or an answer (RFC 3264 §5).
        ('r' | 'z' | 'c', _) => return None,
        ('m', [media, port]) => format!("{media} {port} udp *"),
        ('m', [media, port, protocol]) => {
            let format = if protocol.to_ascii_uppercase().contains("RTP/") && *port == "0" { "0" } else { "*" };
            format!("{media} {port} {protocol} {format}")
        }
        _ => words.join(" "),
    })
}

/// The other party compares this line with the previous one, so the same line is always repaired in the same way. A
/// version that is too long keeps its last digits, which are those that change.
fn origin(words: &[&str]) -> String {
    let address_at = words.iter().rposition(|word| word.eq_ignore_ascii_case("IN")).unwrap_or(words.len());
    let (user, id, version) = match &words[..address_at] {
        [user @ .., id, version] => (user.join("_"), *id, *version),
        _ => (String::new(), "0", "0"),
    };
    let digits: String = version.chars().filter(char::is_ascii_digit).collect();
    let last_digits = &digits[digits.len().saturating_sub(MAX_VERSION_DIGITS)..];
    let version = digits.parse::<u64>().or_else(|_| last_digits.parse()).unwrap_or(0);
    let address = match &words[address_at..] {
        [_, family, address, ..] if is_family(family) => format!("IN {} {address}", family.to_ascii_uppercase()),
        [_, .., address] if !is_family(address) => with_family(address),
        _ => with_family("0.0.0.0"),
    };
    format!("{} {id} {version} {address}", if user.is_empty() { "-" } else { &user })
}

/// A fraction is rounded up.
fn bandwidth(value: &str) -> Option<String> {
    let (kind, amount) = value.split_once(':')?;
    let amount = amount.parse::<f64>().ok().filter(|amount| amount.is_finite())?;
    Some(format!("{kind}:{}", amount.ceil() as u64))
}

fn is_family(word: &str) -> bool {
    word.eq_ignore_ascii_case("IP4") || word.eq_ignore_ascii_case("IP6")
}

fn with_family(address: &str) -> String {
    format!("IN {} {address}", if address.contains(':') { "IP6" } else { "IP4" })
}
