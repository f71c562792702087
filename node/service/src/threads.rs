//! The threads that run a part of the control plane.

use std::time::Duration;

/// A tokio runtime. Dropping it waits only a second for its threads, since one of them may be stuck on a disk.
#[derive(Debug)]
pub struct Threads(Option<tokio::runtime::Runtime>);

impl Threads {
    pub fn start(name: &str, count: usize) -> std::io::Result<Self> {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        Ok(Self(Some(builder.worker_threads(count).thread_name(name).enable_all().build()?)))
    }
}

impl std::ops::Deref for Threads {
    type Target = tokio::runtime::Runtime;

    fn deref(&self) -> &Self::Target {
        self.0.as_ref().expect("they run until they are dropped")
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_timeout(Duration::from_secs(1));
        }
    }
}
