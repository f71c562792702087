//! What a panic does to a thread that the node cannot do without.

/// A node with a dead worker would look alive and carry nothing. Better that its supervisor sees it end.
#[derive(Debug)]
pub struct AbortOnPanic;

impl Drop for AbortOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            std::process::abort();
        }
    }
}
