//! The reply to a command, and the limits on its size.

use floorplane_model::Problem;

use crate::bencode::Value;
use crate::encoding::Encoding;
use crate::request::MAX_COOKIE_BYTES;

/// With the longest cookie, a reply without SDP then fits in 1,400 bytes, and so is never fragmented.
const MAX_REPLY_BYTES: usize = 1400 - MAX_COOKIE_BYTES - 1;
/// JSON's escapes can double the length of a text.
const MAX_REASON_BYTES: usize = 500;
/// Kamailio and OpenSIPS try another node on exactly these words.
const TRY_ELSEWHERE: &str = "Parallel session limit reached";

#[derive(Debug)]
pub struct Reply {
    pub result: &'static str,
    pub(crate) entries: Vec<(&'static str, Value)>,
    /// The change holds, and the store does not have it yet.
    pub unsaved: bool,
}

impl Reply {
    pub fn refusal(problem: &Problem) -> Self {
        Self::of("error", [("error-reason", reason(problem))])
    }

    /// A refusal that makes the proxy try another node.
    pub fn try_elsewhere(problem: &Problem, supports_load_limit: bool) -> Self {
        if supports_load_limit {
            return Self::of("load limit", [("message", reason(problem))]);
        }
        Self::of("error", [("error-reason", TRY_ELSEWHERE.into()), ("message", reason(problem))])
    }

    /// Adds the entries of another reply.
    pub fn append(&mut self, other: Option<Self>) {
        self.entries.extend(other.into_iter().flat_map(|other| other.entries));
    }

    /// Encodes a reply. Entries that would take it over the limit are left out, except for the first, which may be SDP.
    pub fn into_bytes(mut self, encoding: Encoding) -> Vec<u8> {
        loop {
            let entries = self.entries.iter().cloned().chain([("result", self.result.into())]);
            let entries = entries.chain(self.unsaved.then(|| ("mc-durable", "false".into())));
            let bytes = encoding.write(&Value::dictionary(entries));
            if bytes.len() <= MAX_REPLY_BYTES || self.entries.len() <= 1 {
                return bytes;
            }
            self.entries.pop();
        }
    }

    pub(crate) fn of<const N: usize>(result: &'static str, entries: [(&'static str, Value); N]) -> Self {
        Self { result, entries: entries.into(), unsaved: false }
    }
}

/// The text of an error may quote the request, and ends up in the proxy's log.
fn reason(problem: &Problem) -> Value {
    let fits = |(at, character): &(usize, char)| at + character.len_utf8() <= MAX_REASON_BYTES;
    let text = problem.detail().char_indices().take_while(fits).map(|(_, c)| if c.is_control() { ' ' } else { c });
    text.collect::<String>().as_str().into()
}
