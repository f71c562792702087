//! Ends the process if a worker hangs. A node with such a worker would look alive and carry nothing.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use floorplane_runtime::Link;

const PROBE_INTERVAL: Duration = Duration::from_millis(500);
/// The watchdog counts probes and not time, so that a freeze of the whole process or machine is not taken for a hang.
const MAX_MISSED_PROBES: u32 = 6;

/// Dropping the watchdog stops its thread.
#[derive(Debug)]
pub struct Watchdog {
    _stop: mpsc::Sender<()>,
}

impl Watchdog {
    pub fn start(workers: Vec<Arc<Link>>) -> io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let watch = move || {
            let mut seen = vec![(None, 0); workers.len()];
            while stopped.recv_timeout(PROBE_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                for (number, (worker, (last, missed))) in workers.iter().zip(&mut seen).enumerate() {
                    let turns = worker.probe_turn_count();
                    *missed = if last.replace(turns) == Some(turns) { *missed + 1 } else { 0 };
                    if *missed == MAX_MISSED_PROBES {
                        abort(number);
                    }
                }
            }
        };
        std::thread::Builder::new().name("watchdog".into()).spawn(watch)?;
        Ok(Self { _stop: stop })
    }
}

fn abort(worker: usize) -> ! {
    // Another thread writes the message, since the log may be blocked.
    let (logged, done) = mpsc::channel();
    _ = std::thread::Builder::new().spawn(move || {
        tracing::error!(worker, "a worker has hung for {:?}, so the process ends", PROBE_INTERVAL * MAX_MISSED_PROBES);
        logged.send(())
    });
    _ = done.recv_timeout(PROBE_INTERVAL);
    std::process::abort()
}
