//! Joining a pair when the node starts, and leaving it when the node stops.

use std::net::IpAddr;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use floorplane_model::Record;
use floorplane_store::pair::{EtcdView, PairClient, Position, TlsError};
use floorplane_store::{Pair, StoreError, StoreSettings, etcd};
use tokio::sync::oneshot;

use super::driver::{Driver, read_contents};
use super::messages::{Config, Input};
use crate::contents::Contents;
use crate::error::LoadError;
use crate::service::Service;
use crate::threads::Threads;

/// The time for the last commit and the release of the epoch, when the node stops.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(5);

/// A node that has asked etcd for its calls, and has no workers yet.
#[derive(Debug)]
pub struct Joining {
    config: Config,
    client: PairClient,
    threads: Threads,
    snapshot: Result<(Position, Contents), etcd::Error>,
}

/// When this is dropped, the node saves what it can and leaves the pair.
#[derive(Debug)]
pub struct Membership {
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
    _threads: Threads,
}

impl Joining {
    /// Reads the store, and changes nothing. It is no error if etcd is out of reach.
    pub fn begin(settings: &StoreSettings, pair: &Pair) -> Result<Self, LoadError> {
        let failure = |source| LoadError::of_store(settings, source);
        let client = PairClient::new(pair).map_err(|error| match error {
            TlsError::Credentials(error) => error.into(),
            TlsError::NoTrust => failure(StoreError::Etcd(error.to_string())),
        })?;
        let id = getrandom::u64().map_err(|error| std::io::Error::other(error.to_string()))?;
        let layout = client.layout.clone();
        let config = Config { id, policy: settings.store_down, layout, sealing_key: settings.keys()?.current };
        let threads = Threads::start("etcd", 1)?;
        let snapshot = match threads.block_on(client.first_contact()) {
            Ok(()) => Ok(read_contents(&config, &mut client.connect(threads.handle().clone())).map_err(failure)?),
            Err(error @ etcd::Error::OutOfReach(_)) => Err(error),
            Err(error) => return Err(failure(error.into())),
        };
        if let Ok((_, Contents { records, .. })) = &snapshot
            && settings.refuses_floor_keys()
            && let Some((key, _)) = records.iter().find(|(_, record)| record.as_ref().is_some_and(Record::has_key))
        {
            return Err(failure(StoreError::KeysInClear { record: key.to_string() }));
        }
        Ok(Self { config, client, threads, snapshot })
    }

    pub fn contents(&self) -> Result<&Contents, StoreError> {
        self.snapshot.as_ref().map(|(_, contents)| contents).map_err(|error| error.clone().into())
    }

    /// Returns once the node stands by, or once it serves if this host has all of `ips`.
    pub fn complete(self, service: Arc<Service>, ips: Vec<IpAddr>) -> Result<Membership, LoadError> {
        let Self { config, client, threads, snapshot } = self;
        client.view.send_replace(match &snapshot {
            Ok((position, _)) => EtcdView::new(Instant::now(), position.revision, Ok(position.status.clone())),
            Err(error) => EtcdView::new(Instant::now(), 0, Err(error.clone())),
        });
        if let Err(error) = &snapshot {
            tracing::error!(%error, "this node starts without its calls, and takes them in when etcd answers");
        }
        let snapshot = Input::Snapshot(snapshot.map_err(StoreError::from));
        let mut driver = threads.block_on(Driver::start(config, service, client, ips, snapshot))?;

        let (stop, stopped) = oneshot::channel();
        let handle = threads.handle().clone();
        let thread = std::thread::Builder::new().name("pair".into()).spawn(move || {
            // After a panic the node would no longer follow its address, and yet would look healthy.
            let _guard = floorplane_runtime::AbortOnPanic;
            handle.block_on(async {
                tokio::select! {
                    () = driver.run() => {}
                    _ = stopped => {}
                }
                _ = tokio::time::timeout(LEAVE_TIMEOUT, driver.leave()).await;
            });
        })?;
        Ok(Membership { running: Some((stop, thread)), _threads: threads })
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            _ = thread.join();
        }
    }
}
