//! A controller that joins and removes legs without pause, and remembers what it was told is durable.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

use super::site::{api, pair_api};
use crate::support::http::Api;
use crate::support::*;

const LEGS: &str = "/v1/calls/churn/legs";

/// By the id of a leg: its ports, or null if it is gone.
type Promises = BTreeMap<String, Value>;

pub(super) struct Ledger {
    stop: Arc<AtomicBool>,
    durable: Arc<AtomicUsize>,
    thread: Option<JoinHandle<Promises>>,
}

/// The body of a reply that says that the change is durable.
fn durably(api: &Api, method: &str, id: u32, body: &Value) -> Option<Value> {
    let reply = api.try_send(method, &format!("{LEGS}/{id}"), &[], body.to_string().as_bytes()).ok()?;
    assert!(reply.status < 300 || reply.status == 503, "{method} of leg {id} got {}", reply.text);
    (reply.status < 300 && reply.header("floorplane-durable").is_empty()).then(|| reply.expect(reply.status))
}

impl Ledger {
    pub(super) fn start() -> Self {
        api().put("/v1/calls/churn", json!({})).expect(201);
        let (stop, durable) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicUsize::new(0)));
        let (is_stopped, count) = (stop.clone(), durable.clone());
        let thread = std::thread::spawn(move || {
            let api = pair_api(Duration::from_millis(500));
            let mut promises = Promises::new();
            for id in (0..).take_while(|_| !is_stopped.load(Relaxed)) {
                std::thread::sleep(Duration::from_millis(20));
                let leg = json!({"user": "u", "media": format!("198.18.{}.{}:4000", id / 200, 1 + id % 200)});
                let Some(mut leg) = durably(&api, "PUT", id, &leg) else { continue };
                count.fetch_add(1, Relaxed);
                // A deletion that was not durable may hold or not.
                let promise =
                    if id % 3 > 0 { Some(leg["local"].take()) } else { durably(&api, "DELETE", id, &Value::Null) };
                promises.extend(promise.map(|promise| (id.to_string(), promise)));
            }
            promises
        });
        Self { stop, durable, thread: Some(thread) }
    }

    #[track_caller]
    pub(super) fn await_durable_changes(&self) {
        let before = self.durable.load(Relaxed);
        wait_until("durable changes", || self.durable.load(Relaxed) >= before + 3);
    }

    /// Stops it, and checks that the active node has kept every promise.
    #[track_caller]
    pub(super) fn check(mut self) {
        self.stop.store(true, Relaxed);
        let promises = self.thread.take().unwrap().join().unwrap();
        let (api, mut legs, mut after) = (api(), Promises::new(), Some(String::new()));
        while let Some(query) = after {
            let page = api.read(&format!("{LEGS}?limit=500{query}"));
            let items = page["items"].as_array().unwrap().iter();
            legs.extend(items.map(|leg| (leg["id"].as_str().unwrap().into(), leg["local"].clone())));
            after = page["next"].as_str().map(|next| format!("&after={next}"));
        }
        assert!(promises.values().any(Value::is_null) && !promises.values().all(Value::is_null));
        for (id, local) in promises {
            assert_eq!(legs.remove(&id).unwrap_or_default(), local, "the ports of leg {id}");
        }
    }
}

impl Drop for Ledger {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}
