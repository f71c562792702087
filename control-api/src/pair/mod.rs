//! Two nodes on two machines, with their calls in etcd and an address that moves between them.
//!
//! ```text
//! address ─┐                     ┌─ standby: snapshot, follower ◄─ watch ─┐
//!          ├─► member, in turn ──┤                                        ├─ etcd (see layout)
//! scout ───┘                     └─ active: claim, then writer ── commit ─┘
//! ```
//!
//! It all runs on threads of its own, so that neither a busy API nor a slow etcd holds up the other.

mod active;
mod address;
mod claim;
mod follower;
mod layout;
mod member;
mod scout;
mod snapshot;
mod standby;
mod writer;

use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;

use self::claim::Claimant;
use self::layout::{Layout, Status};
use self::member::Member;
use self::scout::Sight;
use self::snapshot::Position;
use crate::control::Control;
use crate::etcd::{self, Client, Cluster, EtcdUrl};
use crate::http::{read_certificates, read_key};
use crate::registry::Record;
use crate::store::{Contents, SealingKey};
use crate::threads::Threads;
use crate::{StartError, State, StoreError, outbound};

/// A start waits so long for etcd. Meanwhile the other node, which may have the calls, gets the address.
const FIRST_CONTACT: Duration = Duration::from_secs(5);
/// For the last commit and the release, when the node stops.
const LAST_WORDS: Duration = Duration::from_secs(5);

/// `--state etcd://…`, with what belongs to it.
#[derive(Clone, Debug)]
pub struct Pair {
    pub url: EtcdUrl,
    /// With either of these two, etcd is reached by TLS.
    pub ca: Option<PathBuf>,
    /// The client's certificate chain and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// A second address for the API, which stays with this machine.
    pub http_local: Option<SocketAddr>,
}

/// All that it takes to read and write one pair's keys.
#[derive(Clone, Debug)]
struct Access {
    cluster: Arc<Cluster>,
    layout: Layout,
    key: Option<SealingKey>,
}

/// A node that has asked etcd for its calls, and has no workers yet.
#[derive(Debug)]
pub(crate) struct Joining {
    access: Access,
    threads: Threads,
    found: Result<(Position, Contents), etcd::Error>,
}

/// Dropping it has the node save what it can, and leave the pair.
#[derive(Debug)]
pub(crate) struct Membership {
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
    _threads: Threads,
}

impl Access {
    fn new(state: &State, pair: &Pair) -> Result<Self, StartError> {
        let mut tls = None;
        if pair.ca.is_some() || pair.identity.is_some() {
            let roots = pair.ca.as_deref().map(|path| read_certificates("--etcd-ca", path)).transpose()?;
            let distrust = || state.error(StoreError::Etcd("there is no certificate to trust: give --etcd-ca".into()));
            let builder = outbound::trusting(roots).ok_or_else(distrust)?;
            tls = Some(Arc::new(match &pair.identity {
                None => builder.with_no_client_auth(),
                Some((chain, key)) => {
                    let chain = read_certificates("--etcd-cert", chain)?;
                    let unfit = |error| format!("cannot be used with --etcd-cert: {error}");
                    read_key("--etcd-key", key, |key| builder.with_client_auth_cert(chain, key).map_err(unfit))?
                }
            }));
        }
        let cluster = Cluster::new(pair.url.clone(), tls.map(Into::into));
        Ok(Self { cluster, layout: Layout::new(&pair.url.node), key: state.keys()?.current })
    }

    /// With the revision that it was read at.
    async fn status(&self, client: &mut Client) -> Result<(u64, Status), etcd::Error> {
        let page = client.range(&self.layout.directory("pair"), 100, 0).await?;
        Ok((page.header.revision, self.layout.status(page.kvs)))
    }

    async fn first_contact(&self) -> Result<(), etcd::Error> {
        let (mut client, began) = (self.cluster.client(claim::PATIENCE), Instant::now());
        loop {
            match self.status(&mut client).await {
                Err(etcd::Error::OutOfReach(_)) if began.elapsed() < FIRST_CONTACT => {
                    tokio::time::sleep(claim::PATIENCE / 4).await
                }
                outcome => return outcome.map(drop),
            }
        }
    }
}

impl From<etcd::Error> for StoreError {
    fn from(error: etcd::Error) -> Self {
        Self::Etcd(error.to_string())
    }
}

impl Joining {
    /// It changes nothing in etcd. Only one that is out of reach is no error.
    pub(crate) fn begin(state: &State, pair: &Pair) -> Result<Self, StartError> {
        let (access, threads) = (Access::new(state, pair)?, Threads::start("etcd", 1)?);
        let found = match threads.block_on(access.first_contact()) {
            Ok(()) => Ok(snapshot::read(&access, threads.handle()).map_err(|source| state.error(source))?),
            Err(error @ etcd::Error::OutOfReach(_)) => Err(error),
            Err(error) => return Err(state.error(error.into())),
        };
        if let Ok((_, contents)) = &found
            && state.refuses_floor_keys()
            && let Some((key, _)) =
                contents.records.iter().find(|(_, record)| record.as_ref().is_some_and(Record::has_key))
        {
            return Err(state.error(StoreError::KeysInClear { record: key.to_string() }));
        }
        Ok(Self { access, threads, found })
    }

    pub(crate) fn contents(&self) -> Result<&Contents, StoreError> {
        self.found.as_ref().map(|(_, contents)| contents).map_err(|error| error.clone().into())
    }

    /// Returns once the node stands by, or serves if this host has `ips`.
    pub(crate) fn complete(
        self,
        state: &State,
        control: Arc<Control>,
        ips: Vec<IpAddr>,
    ) -> Result<Membership, StartError> {
        let Self { access, threads, found } = self;
        let (sights, sight) = watch::channel(match &found {
            Ok((position, _)) => Sight::new(Ok(position.status.clone()), position.revision),
            Err(error) => Sight::new(Err(error.clone()), 0),
        });
        threads.spawn(scout::run(access.clone(), sights));
        let mut member = Member {
            claimant: Claimant::new(access.clone(), RandomState::new().hash_one(0)),
            has_address: threads.block_on(async { address::follow(ips) })?,
            access,
            control,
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
            member.control.registry().standing.is_loaded = !member.is_empty_handed;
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
