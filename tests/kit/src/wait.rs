//! Waiting for a condition, in place of sleeping for a fixed time.

use std::thread::ScopedJoinHandle;
use std::time::{Duration, Instant};

/// How long a test waits for anything. Only a failing test waits this long, so it can allow for a very busy machine.
pub const TIMEOUT: Duration = Duration::from_secs(20);
const MIN_PAUSE: Duration = Duration::from_millis(1);
const MAX_PAUSE: Duration = Duration::from_millis(5);

/// Calls `probe` until it returns a value. Returns `None` if `timeout` passes first.
pub fn poll<T>(timeout: Duration, mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let deadline = Instant::now() + timeout;
    let mut pause = MIN_PAUSE;
    loop {
        let value = probe();
        if value.is_some() || Instant::now() >= deadline {
            return value;
        }
        std::thread::sleep(pause);
        pause = MAX_PAUSE.min(2 * pause);
    }
}

/// Calls `probe` until it returns a value. After [`TIMEOUT`] it panics, and names `what` it was waiting for.
#[track_caller]
pub fn wait_for<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    let Some(value) = poll(TIMEOUT, probe) else { panic!("gave up waiting for {what}") };
    value
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// Waits for a thread's result. If the thread has panicked, the panic continues in the calling thread.
pub fn join<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
