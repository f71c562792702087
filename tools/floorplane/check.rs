//! `floorplane check`: tries each step of a start separately, so that one run can report several faults.

use std::fmt::Display;
use std::io::{self, Write};

use anyhow::ensure;
use floorplane_control_api::StartError;
use floorplane_runtime::{Egress, EgressStatus, Encoding, host};

use crate::options::Resolved;

pub(crate) fn run(Resolved { settings, warnings, .. }: Resolved) -> anyhow::Result<()> {
    let mut report = Report { failures: 0 };
    report.line("ok", "kernel", format_args!("Linux {}", rustix::system::uname().release().to_string_lossy()))?;
    let locked = host::locked_memory_limit().map_or("unlimited".into(), |bytes| format!("{} KiB of", bytes / 1024));
    report.line(
        "ok",
        "limits",
        format_args!("{} descriptors, {locked} locked memory", host::raise_descriptor_limit()),
    )?;
    for warning in &warnings {
        report.line("warn", "options", warning)?;
    }

    let access = match (&settings.token_file, &settings.tls) {
        (Some(_), Some(_)) => "bearer token over TLS",
        (Some(_), None) => "bearer token, no TLS",
        (None, Some(_)) => "TLS, no token: loopback only",
        (None, None) => "no token: loopback only",
    };
    report.outcome("access", settings.check_credentials().map(|()| access))?;
    report.outcome("api", settings.listen().map(|_| format!("{} is free", settings.http)))?;
    if let Some(listener) = settings.listen_locally().transpose() {
        report.outcome("api", listener.map(|_| "the address of --http-local is free"))?;
    }
    if let Some(address) = settings.ng {
        let room_kib = settings.listen_for_ng().map(|port| port.map_or(0, |port| port.capacity_bytes() >> 10));
        report
            .outcome("ng", room_kib.map(|kib| format!("{address} is free, with {kib} KiB for requests that wait")))?;
    }
    if let Some(url) = &settings.webhook {
        report.outcome("webhook", settings.check_webhook().map(|()| format!("{url}, which was not tried")))?;
    }

    if let Some((directory, free)) = settings.record_dir.as_ref().zip(settings.check_record_dir().transpose()) {
        let directory = directory.display();
        match free {
            Ok(0) => {
                report.line("warn", "record", format_args!("nothing can be recorded until {directory} has room"))?
            }
            free => report.outcome(
                "record",
                free.map(|bytes| format!("{} MiB free for recordings in {directory}", bytes >> 20)),
            )?,
        }
    }
    match floorplane_runtime::check_codec(Encoding::AmrWb) {
        Ok(()) => report.line("ok", "codecs", "AMR-WB, for transcoding and mixing")?,
        Err(missing) => {
            report.line("warn", "codecs", format_args!("no transcoding of AMR-WB or mixing, since {missing}"))?
        }
    }
    match floorplane_runtime::check_codec(Encoding::Opus) {
        Ok(()) => report.line("ok", "codecs", "Opus, for transcoding and mixing")?,
        Err(missing) => report.line("warn", "codecs", format_args!("no transcoding of Opus, since {missing}"))?,
    }

    let workers = settings.start_workers();
    if let Some(state) = &settings.state {
        let found = settings.check_state(workers.as_ref().ok());
        if let Ok((_, faults)) = &found {
            for fault in faults {
                report.line("warn", "state", format_args!("a start would quarantine {fault}"))?;
            }
        }
        if let Some(obstacle) = state.obstacle_to_sealing() {
            report.line("warn", "state", format_args!("it would be in clear, since {obstacle}"))?;
        }
        report.outcome("state", found.map(|(records, _)| format!("{records} records in {}", state.place)))?;
    }
    match workers {
        Ok(runtime) => {
            let (first, last) = (settings.ports.start(), settings.ports.end());
            let blocks = runtime.blocks().len();
            let further = settings.further_ports.as_ref().map_or(String::new(), |further| {
                format!(", and more in {}-{} for a NAT that fills them", further.start(), further.end())
            });
            report.line("ok", "ports", format_args!("{blocks} blocks in {first}-{last}{further}"))?;
            report.line("ok", "workers", format_args!("on CPUs {:?}, by {}", settings.cpus, runtime.io().name()))?;
            report.line("ok", "egress", describe(runtime.egress().get()))?;
            let buffers = runtime.buffers();
            let shortfall = buffers.shortfall();
            match &shortfall {
                Some(shortfall) => report.line("warn", "buffers", shortfall)?,
                None => {
                    let [send, receive] = [buffers.send_bytes >> 10, buffers.receive_bytes >> 10];
                    report.line("ok", "buffers", format_args!("{send} KiB to send, {receive} KiB to receive"))?;
                }
            }
            for warning in runtime.warnings().iter().filter(|&warning| Some(warning) != shortfall.as_ref()) {
                report.line("warn", "host", warning)?;
            }
        }
        Err(error @ StartError::Runtime(floorplane_runtime::StartError::Egress { .. })) => {
            report.outcome("egress", Err::<&str, _>(error))?
        }
        Err(error) => report.outcome("workers", Err::<&str, _>(error))?,
    }
    ensure!(report.failures == 0, "`floorplane serve` would not start with these options");
    Ok(())
}

fn describe(EgressStatus { way, reason, xdp_interfaces }: EgressStatus) -> String {
    let way = match way {
        Egress::Socket => "UDP sockets".into(),
        Egress::Packet => "the packet socket".into(),
        Egress::Xdp => format!("AF_XDP on {}", xdp_interfaces.join(" and ")),
    };
    match reason {
        Some(reason) => format!("{way}, and nothing faster because {reason}"),
        None => format!("{way}, with a queue for each worker"),
    }
}

struct Report {
    failures: usize,
}

impl Report {
    fn line(&self, verdict: &str, subject: &str, text: impl Display) -> io::Result<()> {
        writeln!(io::stdout(), "{verdict:<5} {subject:<8} {text}")
    }

    fn outcome(&mut self, subject: &str, outcome: Result<impl Display, StartError>) -> io::Result<()> {
        match outcome {
            Ok(text) => self.line("ok", subject, text),
            Err(error) => {
                self.failures += 1;
                self.line("FAIL", subject, error)
            }
        }
    }
}
