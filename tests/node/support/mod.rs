//! What the tests share: a node in a process of its own, clients on real sockets, and the judges.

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

pub(crate) use call::Call;
pub(crate) use client::Client;
pub(crate) use floorplane_test_kit::wait::{TIMEOUT, wait_for, wait_until};
pub(crate) use floorplane_test_kit::{arrival, assert_mentions, host, http, veth};
pub(crate) use host::{isolated, own_loopback};
pub(crate) use mcpt::{Message, field, indicator, kind::*};
pub(crate) use node::{Node, Setup};
pub(crate) use process::{Process, floorplane, tool};
pub(crate) use serde_json::{Value, json};

/// Makes a test of each scenario for each [`Setup`].
///
/// Those after `without_xdp:` lay out a network of their own, or put the node and its clients on one address.
macro_rules! on_each_setup {
    (without_xdp: $($scenario:ident),+ $(,)?) => {$(
        on_each_setup!(@ $scenario {});
    )+};
    ($($scenario:ident),+ $(,)?) => {$(
        on_each_setup!(@ $scenario {
            #[test]
            fn xdp() {
                isolated(|| super::$scenario(Setup::Xdp));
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

/// `base` with the members of `extra` laid over it, at any depth.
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

/// A resource less what changes with time alone.
pub(crate) fn ageless(resource: &Value) -> Value {
    merged(resource.clone(), json!({"stats": {"media_heard_ms_ago": null, "floor_heard_ms_ago": null}}))
}

/// Every member of `expected` is in `actual`, which may have more.
#[track_caller]
pub(crate) fn assert_has(actual: &Value, expected: Value) {
    assert!(merged(actual.clone(), expected.clone()) == *actual, "expected {expected}\nwithin {actual}");
}
