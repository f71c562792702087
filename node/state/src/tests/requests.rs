//! Random requests. Names and addresses come from small pools, so that the requests often meet and conflict.

use floorplane_engine::CallRelease;
use floorplane_model::{IfMatch, Key, Problem};
use proptest::prelude::*;
use proptest::sample::{select, subsequence};

use crate::plan::Method;
use crate::testing::request;
use crate::transaction::Transaction;

#[derive(Clone, Debug)]
pub(super) enum Request {
    Write(Key, Method, String),
    Delete(Key),
    Rename(&'static str, &'static str, &'static str),
}

const CALLS: &[&str] = &["fire", "police", "ems"];
const LEGS: &[&str] = &["a", "b", "c", "d"];
const SESSIONS: &[&str] = &["s", "t"];
const BEARERS: &[&str] = &["north", "south"];

impl Request {
    pub(super) fn put(path: &str, body: &str) -> Self {
        Self::Write(Key::parse(path).unwrap(), Method::Put, body.into())
    }

    pub(super) fn patch(path: &str, body: &str) -> Self {
        Self::Write(Key::parse(path).unwrap(), Method::Patch, body.into())
    }

    pub(super) fn delete(path: &str) -> Self {
        Self::Delete(Key::parse(path).unwrap())
    }

    pub(super) fn run(&self, transaction: &mut Transaction<'_>) -> Result<(), Problem> {
        use floorplane_model::Part::{Itself, Leg, Mapping};

        match self {
            Self::Delete(key) => transaction.delete(key.clone(), IfMatch(None), CallRelease::Silent),
            Self::Rename(call, former, name) => {
                let has_own_ports = transaction.leg_spec((call, former))?.session.is_none();
                if has_own_ports { transaction.rename_leg((call, former), name) } else { Ok(()) }
            }
            Self::Write(key, method, body) => {
                let request = request(*method, body);
                match key {
                    Key::Call(call, Itself) => transaction.write_call(call, request).map(drop),
                    Key::Call(call, Leg(leg)) => transaction.write_leg((call, leg), request, true).map(drop),
                    Key::Call(call, Mapping(bearer)) => transaction.write_mapping((call, bearer), request).map(drop),
                    Key::Session(session) => transaction.write_session(session, request).map(drop),
                    Key::Bearer(bearer) => transaction.write_bearer(bearer, request).map(drop),
                    _ => transaction.write_node(request),
                }
            }
        }
    }
}

pub(super) fn any_request() -> impl Strategy<Value = Request> {
    let call = || select(CALLS).prop_map(Key::call);
    let leg = || (select(CALLS), select(LEGS)).prop_map(|(call, leg)| Key::leg(call, leg));
    let session = || select(SESSIONS).prop_map(|name| Key::Session(name.into()));
    let bearer = || select(BEARERS).prop_map(|name| Key::Bearer(name.into()));
    let mapping = || (select(CALLS), select(BEARERS)).prop_map(|(call, bearer)| Key::mapping(call, bearer));
    let on_session = select(SESSIONS).prop_map(|name| format!(r#""session": "{name}""#));
    let link = select(CALLS).prop_map(|name| format!(r#""link": "{name}""#));
    let rights = &[
        r#""priority": 9"#,
        r#""bearer": "north""#,
        r#""codec": "pcmu""#,
        r#""role": "upstream""#,
        r#""ptt": "dtmf""#,
        r#""nat_rules": {"anywhere": true}"#,
        r#""nat_rules": {"media_only": true}"#,
        r#""location": {"latitude": 1, "longitude": 2}"#,
    ];
    let call_fields = &[
        r#""urgency": "emergency""#,
        r#""kind": "private""#,
        r#""end_to_end": true"#,
        r#""timers_ms": {"t2_warning": 5000}"#,
    ];
    let of_session_leg = &[
        r#""priority": 9"#,
        r#""bearer": "north""#,
        r#""codec": "pcmu""#,
        r#""floor_ssrc": 7"#,
        r#""local": {"floor_ssrc": 8}"#,
        r#""hearing_priority": 3"#,
    ];
    let multiplexed_client = client().prop_map(|fields| format!(r#"{fields}, "multiplex": true"#));
    let mapping_fields = &[r#""subchannel": 0"#, r#""when": "on_demand""#, r#""announce_on": "north""#];
    let bearer_body = r#""tmgi": "000001", "control": "239.1.1.1:5000", "subchannels": [{"media": "239.1.1.2:5000"}]"#;
    let draining = select(&[true, false, false, false][..]).prop_map(|is| format!(r#""draining": {is}"#));
    prop_oneof![
        2 => write(call(), Just(String::new()), call_fields),
        8 => write(leg(), client(), rights),
        6 => write(leg(), on_session, of_session_leg),
        2 => write(leg(), link, &[r#""user": "dispatch""#]),
        3 => write(session(), client(), &[r#""codec": "pcma""#]),
        3 => write(session(), multiplexed_client, &[r#""max_heard": 1"#]),
        3 => write(bearer(), Just(bearer_body.to_owned()), &[r#""ttl": 3"#]),
        4 => write(mapping(), Just(String::new()), mapping_fields),
        1 => write(Just(Key::Node), draining, &[r#""revision": 0"#]),
        1 => (select(CALLS), select(LEGS), select(LEGS)).prop_map(|(call, from, to)| Request::Rename(call, from, to)),
        3 => leg().prop_map(Request::Delete),
        3 => prop_oneof![call(), session(), bearer(), mapping()].prop_map(Request::Delete),
    ]
}

/// A PUT or a PATCH that has `fields`, and perhaps one of the `optional` ones.
fn write(
    key: impl Strategy<Value = Key>,
    fields: impl Strategy<Value = String>,
    optional: &'static [&'static str],
) -> impl Strategy<Value = Request> {
    let method = select(&[Method::Put, Method::Put, Method::Patch][..]);
    (key, method, fields, subsequence(optional, 0..=1)).prop_map(|(key, method, fields, optional)| {
        let all: Vec<_> = optional.into_iter().chain([&*fields]).filter(|field| !field.is_empty()).collect();
        Request::Write(key, method, format!("{{{}}}", all.join(", ")))
    })
}

fn client() -> impl Strategy<Value = String> {
    (1..4_u8, 0..4_u8, 0..4_u8).prop_map(|(host, nat, key)| {
        let mut fields = format!(r#""user": "u{host}", "media": "10.0.0.{host}:4000", "floor": "10.0.0.{host}:4002""#);
        if nat < 2 {
            fields += &format!(r#", "nat_ip": "203.0.113.{}""#, nat + 1);
        }
        if key == 0 {
            let (key, salt) = (format!("{host:032}"), "0".repeat(24));
            fields += &format!(r#", "floor_key": {{"key": "{key}", "salt": "{salt}", "mki": "0000000{host}"}}"#);
        }
        fields
    })
}
