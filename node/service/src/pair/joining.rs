//! Joining a pair, and leaving it.

use std::net::IpAddr;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use floorplane_store::etcd;
use floorplane_store::pair::access::{Access, TlsError};
use floorplane_store::pair::claim::Claimant;
use floorplane_store::pair::scout::{self, Sight};
use floorplane_store::pair::snapshot::Position;
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;

use super::address;
use super::member::{Member, read_contents};
use crate::contents::Contents;
use crate::error::LoadError;
use crate::service::Service;
use crate::threads::Threads;
use floorplane_model::Record;
use floorplane_store::{Pair, StoreError, StoreSettings};

/// For the last commit and the release, when the node stops.
const LAST_WORDS: Duration = Duration::from_secs(5);

/// A node that has asked etcd for its calls, and has no workers yet.
#[derive(Debug)]
pub struct Joining {
    access: Access,
    threads: Threads,
    found: Result<(Position, Contents), etcd::Error>,
}

/// Dropping it has the node save what it can, and leave the pair.
#[derive(Debug)]
pub struct Membership {
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
    _threads: Threads,
}

impl Joining {
    /// It changes nothing in etcd. Only one that is out of reach is no error.
    pub fn begin(state: &StoreSettings, pair: &Pair) -> Result<Self, LoadError> {
        let access = Access::new(pair, state.keys()?.current).map_err(|error| match error {
            TlsError::Credentials(error) => error.into(),
            TlsError::NoTrust => LoadError::of_store(state, StoreError::Etcd(error.to_string())),
        })?;
        let threads = Threads::start("etcd", 1)?;
        let found = match threads.block_on(access.first_contact()) {
            Ok(()) => {
                Ok(read_contents(&access, threads.handle()).map_err(|source| LoadError::of_store(state, source))?)
            }
            Err(error @ etcd::Error::OutOfReach(_)) => Err(error),
            Err(error) => return Err(LoadError::of_store(state, error.into())),
        };
        if let Ok((_, contents)) = &found
            && state.refuses_floor_keys()
            && let Some((key, _)) =
                contents.records.iter().find(|(_, record)| record.as_ref().is_some_and(Record::has_key))
        {
            return Err(LoadError::of_store(state, StoreError::KeysInClear { record: key.to_string() }));
        }
        Ok(Self { access, threads, found })
    }

    pub fn contents(&self) -> Result<&Contents, StoreError> {
        self.found.as_ref().map(|(_, contents)| contents).map_err(|error| error.clone().into())
    }

    /// Returns once the node stands by, or serves if this host has `ips`.
    pub fn complete(
        self,
        state: &StoreSettings,
        service: Arc<Service>,
        ips: Vec<IpAddr>,
    ) -> Result<Membership, LoadError> {
        let Self { access, threads, found } = self;
        // The workers must be silent first. Otherwise a standby would announce the recordings that have been left open.
        let silent = service.step_down();
        threads.block_on(silent);
        let (sights, sight) = watch::channel(match &found {
            Ok((position, _)) => Sight::new(Ok(position.status.clone()), position.revision),
            Err(error) => Sight::new(Err(error.clone()), 0),
        });
        threads.spawn(scout::run(access.clone(), sights));
        let mut member = Member {
            claimant: Claimant::new(
                access.clone(),
                getrandom::u64().map_err(|error| std::io::Error::other(error.to_string()))?,
            ),
            has_address: threads.block_on(async { address::follow(ips) })?,
            access,
            service,
            policy: state.store_down,
            sight,
            follower: None,
            basis: None,
            term: None,
            asked_loan: None,
            loan: None,
            spent_loan: 0,
            set_aside: Vec::new(),
            owes_notice: false,
            is_empty_handed: found.is_err(),
            is_called: true,
            is_back_without_etcd: false,
            chores: JoinSet::new(),
            complaint: String::new(),
        };
        threads.block_on(async {
            match found {
                Ok((position, _)) if position.status.is_void(None) => {}
                Ok((position, contents)) => member.load(position, contents).await,
                Err(error) => {
                    tracing::error!(%error, "this node starts without its calls, and takes them in when etcd answers")
                }
            }
            member.look();
            member.service.pair.lock().is_loaded = !member.is_empty_handed;
            if *member.has_address.borrow_and_update() {
                member.begin_serving().await;
            }
        });

        let ((stop, stopped), handle) = (oneshot::channel(), threads.handle().clone());
        let run = move || {
            // A node that took no more notice of its address would look alive.
            let _guard = floorplane_runtime::AbortOnPanic;
            handle.block_on(async {
                tokio::select! {
                    () = member.run() => {}
                    _ = stopped => {}
                }
                _ = tokio::time::timeout(LAST_WORDS, member.leave()).await;
            });
        };
        let thread = std::thread::Builder::new().name("pair".into()).spawn(run)?;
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
