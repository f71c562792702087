//! What the tests of the real binary share, besides the test kit: a node, clients on real sockets, and checks by
//! tshark.

pub(crate) mod bearer;
pub(crate) mod call;
pub(crate) mod client;
pub(crate) mod mcpt;
pub(crate) mod ng;
pub(crate) mod node;
pub(crate) mod process;
pub(crate) mod sdp;
pub(crate) mod session;
pub(crate) mod tshark;
mod workers;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub(crate) use call::Call;
pub(crate) use client::Client;
pub(crate) use floorplane_test_kit::wait::{TIMEOUT, wait_for, wait_until};
pub(crate) use floorplane_test_kit::{arrival, assert_mentions, host, http, veth};
pub(crate) use host::{isolated, own_loopback};
pub(crate) use mcpt::{Message, field, indicator, kind::*};
pub(crate) use node::{Node, Setup};
pub(crate) use process::{Process, floorplane, tool};
pub(crate) use serde_json::{Value, json};

/// Defines one test of each scenario for each [`Setup`].
///
/// Scenarios after `own_network:` cannot run across the setups' veth pair, because they build a network of their own or
/// put the node and its clients on one address. They run with [`Setup::Auto`] instead.
macro_rules! on_each_setup {
    (own_network: $($scenario:ident),+ $(,)?) => {$(
        on_each_setup!(@ $scenario {
            #[test]
            fn auto() {
                super::$scenario(Setup::Auto);
            }
        });
    )+};
    ($($scenario:ident),+ $(,)?) => {$(
        on_each_setup!(@ $scenario {
            #[test]
            fn xdp() {
                isolated(|| super::$scenario(Setup::Xdp));
            }

            #[test]
            fn packet() {
                isolated(|| super::$scenario(Setup::Packet));
            }
        });
    )+};
    (@ $scenario:ident { $($more:item)* }) => {
        mod $scenario {
            use crate::support::{Setup, isolated};

            #[test]
            fn uring() {
                super::$scenario(Setup::Uring);
            }

            #[test]
            fn epoll() {
                super::$scenario(Setup::Epoll);
            }

            #[test]
            fn unprivileged_defaults() {
                isolated(|| super::$scenario(Setup::UnprivilegedDefaults));
            }

            $($more)*
        }
    };
}

/// Sets a flag when it is dropped, so that the threads which watch the flag also stop if the test fails.
pub(crate) struct StopOnDrop<'a>(pub(crate) &'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Merges the members of `extra` into `base`, recursively. Where both have a value, `extra` wins.
pub(crate) fn merged(mut base: Value, extra: Value) -> Value {
    match extra {
        Value::Object(members) if base.is_object() => {
            for (name, value) in members {
                base[&name] = merged(base[&name].take(), value);
            }
            base
        }
        other => other,
    }
}

/// A copy of a leg or a session without the fields that change merely as time passes.
pub(crate) fn ageless(resource: &Value) -> Value {
    merged(resource.clone(), json!({"stats": {"media_heard_ms_ago": null, "floor_heard_ms_ago": null}}))
}

/// Checks that `actual` has every member of `expected`. It may have more.
#[track_caller]
pub(crate) fn assert_has(actual: &Value, expected: Value) {
    assert!(merged(actual.clone(), expected.clone()) == *actual, "expected {expected}\nwithin {actual}");
}
