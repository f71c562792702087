//! A controller that makes random changes to resources of its own, and a model of the state that must result.

use std::collections::BTreeMap;
use std::net::IpAddr;

use oorandom::Rand32;

use crate::support::bearer::Plan;
use crate::support::http::Api;
use crate::support::*;

/// The expected values of some fields of each resource, keyed by its path.
#[derive(Clone, Debug, Default)]
struct Model(BTreeMap<String, Value>);

#[derive(Clone, Debug)]
struct Request {
    method: &'static str,
    path: String,
    body: Value,
}

pub(crate) struct World {
    /// The prefix of all ids that this controller uses.
    name: String,
    ip: IpAddr,
    random: Rand32,
    /// The states that the node may be in. There is more than one while a request is unanswered.
    possible: Vec<Model>,
    pub(crate) acknowledged: usize,
    pub(crate) refused: usize,
}

impl World {
    pub(crate) fn new(seed: u64) -> Self {
        let name = format!("w{seed}");
        let possible = vec![Model::default()];
        Self { name, ip: own_loopback(), random: Rand32::new(seed), possible, acknowledged: 0, refused: 0 }
    }

    /// Sends one random request or a batch of them. Returns an error if no reply came, and [`Self::check`] must then be
    /// called before the next step.
    pub(crate) fn step(&mut self, api: &Api) -> anyhow::Result<()> {
        let count = if self.below(4) == 0 { 2 + self.below(8) } else { 1 };
        let mut requests = Vec::new();
        for _ in 0..count {
            let mut model = self.possible.last().unwrap().clone();
            let request = self.next_request(&model);
            model.apply(&request, None);
            self.possible.push(model);
            requests.push(request);
        }
        let replies: Vec<(u64, Value)> = if let [Request { method, path, body }] = &requests[..] {
            let reply = api.try_send(method, path, &[], body.to_string().as_bytes())?;
            vec![(reply.status.into(), serde_json::from_str(&reply.text).unwrap_or_default())]
        } else {
            let entry =
                |request: &Request| json!({"method": request.method, "path": request.path, "body": request.body});
            let batch = json!({"requests": requests.iter().map(entry).collect::<Vec<_>>()});
            let reply = api.try_send("POST", "/v1/batch", &[], batch.to_string().as_bytes())?.expect(200);
            let responses = reply["responses"].as_array().unwrap().iter();
            responses.map(|response| (response["status"].as_u64().unwrap(), response["body"].clone())).collect()
        };
        self.possible.truncate(1);
        let mut all_taken = true;
        for (request, (status, body)) in requests.iter().zip(replies) {
            if status < 300 {
                self.possible[0].apply(request, Some(&body));
                self.acknowledged += 1;
            } else {
                assert!(body["code"] == "store_down" || !all_taken, "{request:?} got {body}");
                all_taken = false;
                self.refused += 1;
            }
        }
        Ok(())
    }

    /// Checks that the node has every acknowledged change. Of the unanswered requests it may have applied the first
    /// few, but each of them completely.
    #[track_caller]
    pub(crate) fn check(&mut self, api: &Api) {
        let mut actual = super::everything(api);
        actual.retain(|path, _| path.contains(&format!("/{}-", self.name)));
        let fits = |Model(expected): &&Model| {
            actual.keys().eq(expected.keys())
                && expected.iter().all(|(path, fields)| merged(actual[path].clone(), fields.clone()) == actual[path])
        };
        let found = self.possible.iter().find(fits);
        let found = found.unwrap_or_else(|| panic!("the node has {actual:#?}\nand not one of {:#?}", self.possible));
        self.possible = vec![found.clone()];
    }

    fn below(&mut self, sides: u32) -> u32 {
        self.random.rand_range(0..sides)
    }

    /// Makes a random request that the node has no reason to refuse.
    fn next_request(&mut self, Model(model): &Model) -> Request {
        loop {
            let [call, session, bearer] =
                [3, 2, 2].map(|sides| self.below(sides)).map(|n| format!("{}-{n}", self.name));
            let call = format!("/v1/calls/{call}");
            let on_bearer = format!("/v1/bearers/{bearer}");
            let leg = format!("{call}/legs/{}", self.below(4));
            let mapping = format!("{call}/bearers/{bearer}");
            let mark = self.random.rand_u32();
            let on_session = format!("/v1/sessions/{session}");
            // The addresses of different legs never clash. Each leg's ports are derived from its path, and it
            // alternates between two pairs of them.
            let addresses = |path: &str| {
                let port = 2000
                    + path.bytes().rev().take(9).fold(0, |sum, byte| (sum * 31 + u32::from(byte)) % 997) * 16
                    + u32::from(path.contains("/sessions/")) * 8
                    + mark % 2 * 4;
                json!({"user": "u", "media": format!("{}:{port}", self.ip), "floor": format!("{}:{}", self.ip, port + 2)})
            };
            let has = |path: &String| model.contains_key(path);
            let is_free = !model.values().any(|fields| fields["session"] == *session);
            let is_steady = model.get(&call).is_some_and(|call| call["timers_ms"]["t55"].is_number());
            let has_session = model.get(&leg).is_some_and(|leg| leg["session"].is_string());
            let (method, path, body) = match self.random.rand_range(0..20) {
                0 | 1 => ("PUT", call, json!({"group": mark.to_string(), "timers_ms": {"t55": 600_000}})),
                2..=5 if !has_session => {
                    let more = json!({"alias": mark.to_string(), "bearer": has(&on_bearer).then_some(&bearer), "session": null});
                    ("PUT", format!("{leg}?create=true"), merged(addresses(&leg), more))
                }
                6 | 7 if is_steady && !has(&leg) && has(&on_session) && is_free => {
                    ("PUT", leg, json!({"session": session}))
                }
                8 | 9 if has(&leg) => ("PATCH", leg, json!({"alias": mark.to_string()})),
                10 => ("PUT", on_session.clone(), merged(addresses(&on_session), json!({"ssrc": mark}))),
                11 => {
                    let more = json!({"tunnel": format!("{}:1999", self.ip), "ttl": 1 + mark % 255});
                    ("PUT", on_bearer, merged(Plan::new(1, false, 2).body(), more))
                }
                12 | 13 if has(&call) && has(&on_bearer) => {
                    ("PUT", mapping, json!({"when": if mark.is_multiple_of(2) { "always" } else { "on_demand" }}))
                }
                14 | 15 if has(&leg) => ("DELETE", leg, Value::Null),
                16..20 if mark.is_multiple_of(2) => {
                    ("DELETE", [call, on_session, on_bearer, mapping][mark as usize / 2 % 4].clone(), Value::Null)
                }
                _ => continue,
            };
            return Request { method, path, body };
        }
    }
}

impl Model {
    /// Applies a request to the model. `reply`, if there is one, gives the values that the node has chosen.
    fn apply(&mut self, Request { method, path, body }: &Request, reply: Option<&Value>) {
        let path = path.trim_end_matches("?create=true");
        if *method == "DELETE" {
            return self.delete(path);
        }
        if let Some((call, _)) = path.split_once("/legs/") {
            self.0.entry(call.into()).or_insert_with(|| json!({"ends_with_last_leg": true}));
        }
        let fields = self.0.entry(path.into()).or_insert_with(|| json!({}));
        *fields = merged(fields.take(), body.clone());
        let chosen = fields.as_object_mut().unwrap();
        chosen.retain(|name, _| !["subchannels", "revision"].contains(&&**name));
        for name in ["local", "revision"] {
            let value = reply.and_then(|reply| reply.get(name)).cloned();
            // A resource's `local` ports must never change.
            assert!(
                name != "local"
                    || value.is_none()
                    || chosen.get(name).is_none_or(|known| Some(known) == value.as_ref())
            );
            if let Some(value) = value {
                chosen.insert(name.into(), value);
            }
        }
    }

    fn delete(&mut self, path: &str) {
        if self.0.remove(path).is_none() {
            return;
        }
        let id = path.rsplit('/').next().unwrap();
        self.0.retain(|other, _| !other.starts_with(&format!("{path}/")));
        if let Some((call, _)) = path.split_once("/legs/") {
            let is_empty = !self.0.keys().any(|other| other.starts_with(&format!("{call}/legs/")));
            if is_empty && self.0[call]["ends_with_last_leg"] == true {
                self.delete(call);
            }
        } else if path.starts_with("/v1/sessions/") {
            let leg = self.0.iter().find(|(_, fields)| fields["session"] == id).map(|(leg, _)| leg.clone());
            if let Some(leg) = leg {
                self.delete(&leg);
            }
        } else if path.starts_with("/v1/bearers/") {
            self.0.retain(|other, _| !other.ends_with(&format!("/bearers/{id}")));
            for fields in self.0.values_mut().filter(|fields| fields["bearer"] == id) {
                fields["bearer"] = Value::Null;
                fields.as_object_mut().unwrap().remove("revision");
            }
        }
    }
}
