//! Aborts the process when a thread that the node depends on panics.

/// A guard that aborts the process if its thread panics. A node with a dead worker would look alive but carry no calls,
/// so it is better that its supervisor sees it exit.
#[derive(Debug)]
pub struct AbortOnPanic;

impl Drop for AbortOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            std::process::abort();
        }
    }
}
