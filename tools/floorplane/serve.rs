//! `floorplane serve`.

use anyhow::Context;
use floorplane_control_api::{Node, Predecessor};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;
use tracing_subscriber::prelude::*;

use crate::options::{LogFormat, Resolved};
use crate::supervisor;

pub(crate) fn run(
    Resolved { settings, log, log_format, warnings }: Resolved,
    predecessor: Option<Predecessor>,
) -> anyhow::Result<()> {
    // The node runs on if its log cannot be written, and has nowhere to report that.
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).log_internal_errors(false);
    match log_format {
        LogFormat::Text => tracing_subscriber::registry().with(log).with(lines.with_target(false)).init(),
        LogFormat::Json => tracing_subscriber::registry().with(log).with(lines.json().flatten_event(true)).init(),
    }
    // Exceeding a limit on file size must make the store's write fail, and must not end the process.
    signal_hook::flag::register(SIGXFSZ, Default::default()).context("signals cannot be caught")?;
    // This opens descriptors and can fail, so it comes before a take-over tells the old process to exit.
    let mut signals = Signals::new([0; 0]).context("signals cannot be caught")?;
    let catch_signals = || {
        for signal in [SIGTERM, SIGINT, SIGHUP] {
            signals.add_signal(signal).expect("a handler can be installed for each of these signals");
        }
    };

    let media: Vec<_> = settings.media_ips.iter().map(ToString::to_string).collect();
    let ports = format!("{}-{}", settings.ports.start(), settings.ports.end());
    let has_files = settings.token_file.is_some() || settings.tls.is_some();
    let mut node = match predecessor {
        // A signal during an ordinary start is held until the node runs.
        None => {
            catch_signals();
            Node::start(settings)?
        }
        // A signal during a take-over ends this process at once. Otherwise it would take the calls and then stop.
        Some(predecessor) => {
            let node = Node::take_over(settings, predecessor)?;
            catch_signals();
            node
        }
    };
    let waiting = signals.handle();
    node.when_handed_over(move |successor| {
        supervisor::handed_over(successor);
        waiting.close();
    });
    let runtime = node.runtime();
    for warning in warnings.iter().chain(runtime.warnings()) {
        tracing::warn!("{warning}");
    }
    let version = env!("CARGO_PKG_VERSION");
    let io = runtime.io().name();
    let workers = runtime.links().len();
    let egress = runtime.egress().get();
    let ng = node.ng().map(tracing::field::display);
    tracing::info!(
        version,
        url = node.url(),
        ng,
        media = media.join(","),
        ports,
        workers,
        io,
        egress = egress.way.name(),
        egress_reason = egress.reason,
        "ready"
    );
    supervisor::ready(&node);

    for _ in signals.forever().take_while(|&signal| signal == SIGHUP) {
        match node.reload() {
            Ok(()) if has_files => tracing::info!("credentials read again"),
            Ok(()) => tracing::info!("SIGHUP changes nothing, since there is no token or certificate to read"),
            Err(error) => tracing::error!(%error, "the old credentials stay in use"),
        }
    }
    if !signals.is_closed() {
        supervisor::stopping();
    }
    tracing::info!("stopping");
    Ok(())
}
