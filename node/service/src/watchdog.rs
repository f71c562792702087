//! Ends the process if a worker hangs. A node with such a worker would look alive and carry nothing.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use floorplane_runtime::Link;

const PROBE_EVERY: Duration = Duration::from_millis(500);
/// Probes are counted, and not time, so a process or a machine that is frozen whole is not taken for hung.
const MOST_MISSED: u32 = 6;

/// Dropping it stops the watching.
#[derive(Debug)]
pub struct Watchdog {
    _stop: mpsc::Sender<()>,
}

impl Watchdog {
    pub fn start(workers: Vec<Arc<Link>>) -> io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let watch = move || {
            let mut seen = vec![(None, 0); workers.len()];
            while stopped.recv_timeout(PROBE_EVERY) == Err(RecvTimeoutError::Timeout) {
                for (number, (worker, (last, missed))) in workers.iter().zip(&mut seen).enumerate() {
                    let pulse = worker.probe_turn_count();
                    *missed = if last.replace(pulse) == Some(pulse) { *missed + 1 } else { 0 };
                    if *missed == MOST_MISSED {
                        give_up(number);
                    }
                }
            }
        };
        std::thread::Builder::new().name("watchdog".into()).spawn(watch)?;
        Ok(Self { _stop: stop })
    }
}

fn give_up(worker: usize) -> ! {
    // On another thread, since the log may be blocked.
    let (logged, done) = mpsc::channel();
    _ = std::thread::Builder::new().spawn(move || {
        tracing::error!(worker, "a worker has hung for {:?}, so the process ends", PROBE_EVERY * MOST_MISSED);
        logged.send(())
    });
    _ = done.recv_timeout(PROBE_EVERY);
    std::process::abort()
}
