//! Prints a line for each thing that happens in the demo.

use std::fmt::Display;
use std::io::{self, Write};
use std::time::Duration;

use floorplane_handset::{Instant, Notice};
use floorplane_wire::mcpt::{DenyCause, RevokeCause};

#[derive(Debug)]
pub(super) struct Narrator {
    started: std::time::Instant,
    /// Whether the last line about the floor said that it is idle.
    pub(super) told_idle: bool,
}

impl Narrator {
    pub(super) fn new() -> Self {
        Self { started: std::time::Instant::now(), told_idle: true }
    }

    pub(super) fn now(&self) -> Instant {
        Instant::default() + self.started.elapsed()
    }

    pub(super) fn tell(&self, name: &str, text: impl Display) -> io::Result<()> {
        writeln!(io::stdout(), "{:>7.3} s  {name:<9} {text}", self.started.elapsed().as_secs_f64())
    }

    /// Says that the floor is idle, once, however many handsets get the Floor Idle.
    pub(super) fn tell_idle(&mut self) -> io::Result<()> {
        if std::mem::replace(&mut self.told_idle, true) { Ok(()) } else { self.tell("", "the floor is idle") }
    }

    /// Prints a handset's notice. If this is the first answer to a press, `waited` is the time since that press.
    pub(super) fn tell_notice(&mut self, name: &str, notice: Notice, waited: Option<Duration>) -> io::Result<()> {
        self.told_idle &= notice != Notice::Granted;
        let text = match notice {
            Notice::Granted => "is granted the floor, and talks".into(),
            Notice::Revoked(RevokeCause::PRE_EMPTED) => "is revoked: pre-empted".into(),
            // This answers the handset's own Queue Position Request, and the position has been printed already.
            Notice::Queued { .. } if waited.is_none() => return Ok(()),
            Notice::Queued { position } => format!("is queued at position {position}"),
            Notice::Denied(DenyCause::ANOTHER_HAS_PERMISSION) => "is denied: another has the floor".into(),
            other => format!("is told {other:?}"),
        };
        let after = waited.map(|waited| format!(" ({} µs after pressing)", waited.as_micros())).unwrap_or_default();
        self.tell(name, format_args!("{text}{after}"))
    }
}
