//! Finds the SDP in a SIP message's body, which may have other parts too (RFC 2046 §5.1).

use super::attributes::refusal;
use crate::problem::Problem;

pub(super) const MAX_DEPTH: usize = 4;

/// Whether a body is SDP or multipart, and not JSON. Scripts often send a wrong content type, so the body counts too.
pub fn is_sdp(content_type: &str, body: &[u8]) -> bool {
    let start = crate::body::Body::without_mark(body).trim_ascii_start();
    has_prefix(content_type, "application/sdp")
        || has_prefix(content_type, "multipart/")
        || start.starts_with(b"v=0")
        || start.starts_with(b"--")
}

/// The body itself, or the first of its parts that is SDP.
pub fn extract<'a>(content_type: &str, body: &'a str) -> Result<&'a str, Problem> {
    let body = body.trim_start_matches('\u{feff}');
    let is_multipart = || has_prefix(content_type, "multipart/") || boundary(content_type, body).is_some();
    if body.trim_ascii_start().starts_with("v=0") || !is_multipart() {
        return Ok(body);
    }
    search(content_type, body, MAX_DEPTH)
        .ok_or_else(|| refusal(format_args!("is multipart, and has no application/sdp part within {MAX_DEPTH} levels")))
}

fn search<'a>(content_type: &str, body: &'a str, depth: usize) -> Option<&'a str> {
    let depth = depth.checked_sub(1)?;
    parts(body, boundary(content_type, body)?).into_iter().find_map(|part| {
        let (content_type, content) = split_headers(part);
        if has_prefix(&content_type, "multipart/") {
            return search(&content_type, content, depth);
        }
        has_prefix(&content_type, "application/sdp").then_some(content)
    })
}

/// The boundary from the content type, or else the first delimiter in the body. The fallback is for Kamailio's
/// `http_connect`, which can only send a fixed content type.
fn boundary<'a>(content_type: &'a str, body: &'a str) -> Option<&'a str> {
    let parameters = content_type.split(';').filter_map(|parameter| parameter.split_once('='));
    let given = parameters.filter(|(name, _)| name.trim().eq_ignore_ascii_case("boundary"));
    let delimiters = || body.lines().filter_map(|line| line.trim_ascii().strip_prefix("--"));
    let mut given = given.map(|(_, value)| value.trim().trim_matches('"'));
    given.next().filter(|given| delimiters().any(|used| used == *given)).or_else(|| delimiters().next())
}

/// Splits a multipart body into its parts. The last part need not have a closing delimiter.
fn parts<'a>(body: &'a str, boundary: &str) -> Vec<&'a str> {
    let mut parts = Vec::new();
    let mut start = None;
    let mut offset = 0;
    for line in body.split_inclusive('\n') {
        let rest = line.trim_ascii().strip_prefix("--").and_then(|rest| rest.strip_prefix(boundary));
        if let Some(rest @ ("" | "--")) = rest {
            parts.extend(start.map(|start| &body[start..offset]));
            start = rest.is_empty().then_some(offset + line.len());
        }
        offset += line.len();
    }
    parts.extend(start.map(|start| &body[start..]));
    parts
}

/// A part's content type, which may be folded over several lines, and its content.
fn split_headers(part: &str) -> (String, &str) {
    let mut content_type = String::new();
    let mut continues = false;
    let mut offset = 0;
    for line in part.split_inclusive('\n') {
        offset += line.len();
        match line.split_once(':') {
            _ if line.trim_ascii().is_empty() => break,
            // `c` is SIP's compact form of Content-Type.
            Some((name, value)) if ["content-type", "c"].iter().any(|ours| name.trim().eq_ignore_ascii_case(ours)) => {
                content_type = value.trim().into();
                continues = true;
            }
            _ if continues && line.starts_with([' ', '\t']) => content_type += line.trim(),
            _ => continues = false,
        }
    }
    (content_type, &part[offset..])
}

fn has_prefix(content_type: &str, prefix: &str) -> bool {
    content_type.trim_start().get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix))
}
