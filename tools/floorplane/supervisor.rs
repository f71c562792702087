//! Notifications to systemd (sd_notify(3)). Without `NOTIFY_SOCKET`, none are sent.

use std::time::Duration;

use floorplane_control_api::Node;
use sd_notify::{NotifyState, notify};

/// The longest interval between pings of the watchdog. systemd does not tell its own interval to a process that takes
/// over, so the node pings even when it has not been told one.
const PING_EVERY: Duration = Duration::from_secs(1);

/// Tells systemd that the node is ready, and then pings its watchdog for as long as the control plane responds. The
/// node has its own watchdog for the workers.
pub(crate) fn ready(node: &Node) {
    if std::env::var_os("NOTIFY_SOCKET").is_none() {
        return;
    }
    if let Err(error) = notify(&[NotifyState::MainPid(std::process::id()), NotifyState::Ready]) {
        tracing::warn!(%error, "NOTIFY_SOCKET cannot be told that the node is ready");
    }
    let is_serving = node.probe();
    let pause = sd_notify::watchdog_enabled().map_or(PING_EVERY, |limit| PING_EVERY.min(limit / 3));
    let feed = move || {
        while is_serving() {
            _ = notify(&[NotifyState::Watchdog]);
            std::thread::sleep(pause);
        }
    };
    if let Err(error) = std::thread::Builder::new().name("sd-notify".into()).spawn(feed) {
        tracing::warn!(%error, "the watchdog of systemd cannot be fed");
    }
}

/// Tells systemd the id of the process that has taken over, so that it does not treat our exit as the end of the
/// service.
pub(crate) fn handed_over(to: Option<u32>) {
    if let Some(pid) = to {
        _ = notify(&[NotifyState::MainPid(pid)]);
    }
}

pub(crate) fn stopping() {
    _ = notify(&[NotifyState::Stopping]);
}
