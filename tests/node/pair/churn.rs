//! A controller that keeps adding and removing legs, and remembers the changes that were reported as durable.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

use super::site::{api, pair_api};
use crate::support::http::Api;
use crate::support::*;

const LEGS: &str = "/v1/calls/churn/legs";

/// The ports of each leg by its id, or null for a leg that has been deleted.
type DurableLegs = BTreeMap<String, Value>;

pub(super) struct Churn {
    stop: Arc<AtomicBool>,
    durable: Arc<AtomicUsize>,
    thread: Option<JoinHandle<DurableLegs>>,
}

/// Sends one request, and returns the reply's body only if the reply says that the change is durable.
fn durably(api: &Api, method: &str, id: u32, body: &Value) -> Option<Value> {
    let reply = api.try_send(method, &format!("{LEGS}/{id}"), &[], body.to_string().as_bytes()).ok()?;
    assert!(reply.status < 300 || reply.status == 503, "{method} of leg {id} got {}", reply.text);
    (reply.status < 300 && reply.header("floorplane-durable").is_empty()).then(|| reply.expect(reply.status))
}

impl Churn {
    pub(super) fn start() -> Self {
        api().put("/v1/calls/churn", json!({})).expect(201);
        let stop = Arc::new(AtomicBool::new(false));
        let durable = Arc::new(AtomicUsize::new(0));
        let is_stopped = stop.clone();
        let count = durable.clone();
        let thread = std::thread::spawn(move || {
            let api = pair_api(Duration::from_millis(500));
            let mut durable_legs = DurableLegs::new();
            for id in (0..).take_while(|_| !is_stopped.load(Relaxed)) {
                std::thread::sleep(Duration::from_millis(20));
                let leg = json!({"user": "u", "media": format!("198.18.{}.{}:4000", id / 200, 1 + id % 200)});
                let Some(mut leg) = durably(&api, "PUT", id, &leg) else { continue };
                count.fetch_add(1, Relaxed);
                // After a deletion that was not durable, the leg may or may not exist, so it is not checked.
                let expected =
                    if id % 3 > 0 { Some(leg["local"].take()) } else { durably(&api, "DELETE", id, &Value::Null) };
                if let Some(expected) = expected {
                    durable_legs.insert(id.to_string(), expected);
                }
            }
            durable_legs
        });
        Self { stop, durable, thread: Some(thread) }
    }

    #[track_caller]
    pub(super) fn await_durable_changes(&self) {
        let before = self.durable.load(Relaxed);
        wait_until("durable changes", || self.durable.load(Relaxed) >= before + 3);
    }

    /// Stops the controller, and checks that the active node has every change that was reported as durable.
    #[track_caller]
    pub(super) fn check(mut self) {
        self.stop.store(true, Relaxed);
        let durable_legs = self.thread.take().unwrap().join().unwrap();
        let api = api();
        let mut legs = DurableLegs::new();
        let mut after = Some(String::new());
        while let Some(query) = after {
            let page = api.read(&format!("{LEGS}?limit=500{query}"));
            let items = page["items"].as_array().unwrap().iter();
            legs.extend(items.map(|leg| (leg["id"].as_str().unwrap().into(), leg["local"].clone())));
            after = page["next"].as_str().map(|next| format!("&after={next}"));
        }
        assert!(durable_legs.values().any(Value::is_null) && !durable_legs.values().all(Value::is_null));
        for (id, local) in durable_legs {
            assert_eq!(legs.remove(&id).unwrap_or_default(), local, "the ports of leg {id}");
        }
    }
}

impl Drop for Churn {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}
