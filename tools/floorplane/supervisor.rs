//! What systemd is told (sd_notify(3)). Without `NOTIFY_SOCKET`, nothing.

use std::time::Duration;

use floorplane_control_api::Node;
use sd_notify::{NotifyState, notify};

/// A process that takes over is not told the watchdog's interval, so this does not depend on being told.
const PING_EVERY: Duration = Duration::from_secs(1);

/// From now on the watchdog is fed for as long as the control plane answers. Workers are watched by the node itself.
pub(crate) fn ready(node: &Node) {
    if std::env::var_os("NOTIFY_SOCKET").is_none() {
        return;
    }
    if let Err(error) = notify(&[NotifyState::MainPid(std::process::id()), NotifyState::Ready]) {
        tracing::warn!(%error, "NOTIFY_SOCKET cannot be told that the node is ready");
    }
    let (is_serving, pause) =
        (node.probe(), sd_notify::watchdog_enabled().map_or(PING_EVERY, |limit| PING_EVERY.min(limit / 3)));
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

/// So that the end of this process is not taken for the end of the service.
pub(crate) fn handed_over(to: Option<u32>) {
    to.into_iter().for_each(|pid| _ = notify(&[NotifyState::MainPid(pid)]));
}

pub(crate) fn stopping() {
    _ = notify(&[NotifyState::Stopping]);
}
