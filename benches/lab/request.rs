//! Builds floorplane's API requests, both as items of a batch and as raw HTTP, and checks the replies.

use anyhow::{Context, ensure};
use serde_json::{Value, json};

use crate::key::Key;
use crate::plan::Member;

/// The API's address, on loopback in the server's namespace.
pub(crate) const HTTP: &str = "127.0.0.1:8380";
pub(crate) const REQUESTS_PER_BATCH: usize = 1000;
/// A timer value that is longer than any measurement.
pub(crate) const NEVER_MS: u64 = 86_400_000;

/// A request for a group call with the default settings.
pub(crate) fn put_call(call: u32) -> Value {
    json!({ "method": "PUT", "path": format!("/v1/calls/group-{call}"), "body": {} })
}

/// A request for a call whose timers cause no messages, so that every frame on the link has a known cause. Its talker
/// keeps the floor even in silence, and Floor Idle is not repeated.
pub(crate) fn put_steady_call(call: u32) -> Value {
    let mut request = put_call(call);
    request["body"] = json!({ "timers_ms": { "t1": NEVER_MS, "t2": NEVER_MS }, "counters": { "c7": 1 } });
    request
}

/// A request for a member's leg, with a user id of 32 bytes.
pub(crate) fn put_leg(call: u32, member: Member) -> Value {
    let user = format!("sip:unit-{:08}@mc.example.org", member.number());
    let body = json!({ "user": user, "media": member.media, "floor": member.floor });
    json!({ "method": "PUT", "path": leg_path(call, member), "body": body })
}

/// Like [`put_leg`]. If there is a key, the leg's floor messages are protected.
pub(crate) fn put_keyed_leg(call: u32, member: Member, key: Option<Key>) -> Value {
    let mut request = put_leg(call, member);
    if let Some(key) = key {
        request["body"]["floor_key"] = key.to_json();
    }
    request
}

pub(crate) fn patch(path: &str, body: Value) -> Value {
    json!({ "method": "PATCH", "path": path, "body": body })
}

pub(crate) fn delete_leg(call: u32, member: Member) -> Value {
    json!({ "method": "DELETE", "path": leg_path(call, member) })
}

pub(crate) fn leg_path(call: u32, member: Member) -> String {
    format!("/v1/calls/group-{call}/legs/unit-{}", member.number())
}

/// The requests for a default call with `size` members that have no sockets.
pub(crate) fn put_group(call: u32, size: u32) -> impl Iterator<Item = Value> {
    [put_call(call)].into_iter().chain(Member::sinks(call, size).map(move |member| put_leg(call, member)))
}

/// The body for `/v1/batch`.
pub(crate) fn batch(requests: &[Value]) -> String {
    format!(r#"{{"requests":[{}]}}"#, requests.iter().map(Value::to_string).collect::<Vec<_>>().join(","))
}

/// Checks that every request of a batch got this status. The reply is parsed only if something is wrong, because
/// parsing it takes longer than the node needs to produce it.
pub(crate) fn check_batch(reply: &str, requests: usize, status: u16) -> anyhow::Result<()> {
    if reply.matches(&format!(r#""status":{status}"#)).count() == requests {
        return Ok(());
    }
    let reply: Value = serde_json::from_str(reply).context("the reply to a batch is not JSON")?;
    for index in 0..requests {
        let response = &reply["responses"][index];
        ensure!(response["status"] == status, "request {index} of a batch was answered with {response}");
    }
    Ok(())
}

/// Turns an item of a batch into an HTTP request of its own.
pub(crate) fn alone(request: &Value) -> Vec<u8> {
    let text = |key: &str| request[key].as_str().expect("every request has a method and a path");
    http(text("method"), text("path"), &request.get("body").map(Value::to_string).unwrap_or_default())
}

pub(crate) fn together(requests: &[Value]) -> Vec<u8> {
    http("POST", "/v1/batch", &batch(requests))
}

fn http(method: &str, path: &str, body: &str) -> Vec<u8> {
    let headers = format!("host: {HTTP}\r\ncontent-type: application/json\r\ncontent-length: {}", body.len());
    format!("{method} {path} HTTP/1.1\r\n{headers}\r\n\r\n{body}").into()
}

pub(crate) fn is_complete_reply(bytes: &[u8]) -> anyhow::Result<bool> {
    let Some(head_len) = bytes.windows(4).position(|window| window == b"\r\n\r\n") else { return Ok(false) };
    let head = str::from_utf8(&bytes[..head_len])?;
    if head.starts_with("HTTP/1.1 204 ") {
        return Ok(true);
    }
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse::<usize>().ok());
    Ok(bytes.len() >= head_len + 4 + length.with_context(|| format!("a reply has no length: {head}"))?)
}

/// Checks the status of an HTTP reply, and returns its body.
pub(crate) fn body_of(reply: &[u8], status: u16) -> anyhow::Result<&str> {
    let reply = str::from_utf8(reply)?;
    ensure!(reply.starts_with(&format!("HTTP/1.1 {status} ")), "a request was answered with {reply}");
    Ok(reply.split_once("\r\n\r\n").map_or("", |(_, body)| body))
}
