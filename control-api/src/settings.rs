//! What a node is started with, and the steps of a start.

use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::num::NonZeroU32;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use floorplane_runtime::{Egress, InheritedDescriptors, Io, RequestPort, Runtime, host};
use floorplane_store::credentials::CredentialsError;
use floorplane_store::{Directory, KeyFileError, Pair, Place, Store, StoreSettings};
use socket2::{Domain, Socket, Type};

use crate::http::Credentials;
use crate::ng::Cidr;
use crate::webhook::{Webhook, WebhookUrl};
use floorplane_model::MediaIp;
use floorplane_service::pair::Joining;
use floorplane_service::take_over::TakeOverError;
use floorplane_service::{Contents, LoadError, Service, ServiceSettings, check_ports};

/// Connections wait here during a take-over. The kernel may allow fewer.
const BACKLOG: i32 = 4096;

/// The options of `floorplane serve`, read and with their defaults filled in.
#[derive(Clone, Debug)]
pub struct Settings {
    pub http: SocketAddr,
    pub token_file: Option<PathBuf>,
    /// The certificate chain and its key.
    pub tls: Option<(PathBuf, PathBuf)>,
    pub ng: Option<SocketAddr>,
    /// The addresses that may use ng. If there are none, only loopback may.
    pub ng_allow: Vec<Cidr>,
    pub webhook: Option<WebhookUrl>,
    /// There must be at least one.
    pub media_ips: Vec<MediaIp>,
    pub ports: RangeInclusive<u16>,
    /// Where further port blocks are bound when legs need them, if anywhere.
    pub further_ports: Option<RangeInclusive<u16>>,
    /// The CPUs on which each worker may run; at least one worker.
    pub cpus: Vec<Vec<usize>>,
    /// `None` falls back to epoll where io_uring is refused.
    pub io: Option<Io>,
    pub egress: Option<Egress>,
    pub dscp_media: u8,
    pub dscp_floor: u8,
    pub max_legs: usize,
    pub max_talker_pps: NonZeroU32,
    pub record_dir: Option<PathBuf>,
    pub state: Option<StoreSettings>,
}

/// Why a node cannot start, and what to change.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    #[error("--http {0} can be reached from other hosts: give a --token-file, or listen on loopback")]
    NoToken(SocketAddr),
    #[error("--http {address} cannot be bound ({source}): stop the process that holds it, or choose another address")]
    Http { address: SocketAddr, source: io::Error },
    #[error("--ng {address} cannot be bound ({source}): stop the process that holds it, or choose another address")]
    Ng { address: SocketAddr, source: io::Error },
    #[error("--webhook {0} needs certificates to trust: install ca-certificates, or name a file in SSL_CERT_FILE")]
    NoTrust(WebhookUrl),
    #[error("--media-ip {0} and --media-ip {1} cannot go together: {2}")]
    MediaIps(String, String, &'static str),
    #[error(
        "--http-local {address} cannot be used ({cause}): give a free port on loopback, or with a --token-file on this machine's own address"
    )]
    HttpLocal { address: SocketAddr, cause: String },
    #[error("--media-ip {0} cannot tell which node of a pair is active: give the address that keepalived moves")]
    NotFloating(String),
    #[error(transparent)]
    Load(#[from] LoadError),
    #[error("--record-dir {} cannot be written ({source}): give a directory that this user may write", .directory.display())]
    RecordDir { directory: PathBuf, source: io::Error },
    #[error("--take-over has failed: {0}")]
    TakeOver(#[from] TakeOverError),
    #[error(transparent)]
    KeyFile(#[from] KeyFileError),
    #[error(transparent)]
    Credentials(#[from] CredentialsError),
    #[error(transparent)]
    Runtime(#[from] floorplane_runtime::StartError),
    #[error("the control plane cannot be started ({0}): check the limits on processes and file descriptors")]
    Control(#[from] io::Error),
}

/// The steps of a start, each on its own, so that they can be tried without serving anything.
impl Settings {
    pub fn check_credentials(&self) -> Result<(), StartError> {
        self.credentials().map(drop)
    }

    pub fn listen(&self) -> Result<TcpListener, StartError> {
        listen(self.http, self.floats(self.http)).map_err(|source| StartError::Http { address: self.http, source })
    }

    pub fn listen_locally(&self) -> Result<Option<TcpListener>, StartError> {
        let Some(address) = self.pair().and_then(|pair| pair.http_local) else { return Ok(None) };
        let refusal = |cause| StartError::HttpLocal { address, cause };
        if self.token_file.is_none() && !address.ip().to_canonical().is_loopback() {
            return Err(refusal("other hosts can reach it".into()));
        }
        listen(address, false).map(Some).map_err(|error| refusal(error.to_string()))
    }

    pub fn listen_for_ng(&self) -> Result<Option<RequestPort>, StartError> {
        self.ng
            .map(|address| {
                RequestPort::bind(address, self.floats(address)).map_err(|source| StartError::Ng { address, source })
            })
            .transpose()
    }

    /// Makes the directory if it is missing. Returns how many bytes are free there.
    pub fn check_record_dir(&self) -> Result<Option<u64>, StartError> {
        let check = |directory: &PathBuf| {
            floorplane_runtime::check_record_dir(directory)
                .map_err(|source| StartError::RecordDir { directory: directory.clone(), source })
        };
        self.record_dir.as_ref().map(check).transpose()
    }

    /// Checks that a client for the webhook can be set up. It sends nothing.
    pub fn check_webhook(&self) -> Result<(), StartError> {
        self.webhook().map(drop)
    }

    /// Reads the store and changes nothing. Returns how many records it has, and each bad one with its fault. If
    /// `runtime` is given, it must have the ports that the records need.
    pub fn check_state(&self, runtime: Option<&Runtime>) -> Result<(usize, Vec<String>), StartError> {
        let Some(state) = &self.state else { return Ok((0, Vec::new())) };
        let check = |Contents { records, bad, .. }: &Contents| {
            if let Some(runtime) = runtime {
                check_ports(&self.service(runtime, Vec::new(), None), records)?;
            }
            Ok((records.len(), bad.iter().map(|bad| format!("{:?}: {}", bad.key, bad.cause.escape_debug())).collect()))
        };
        match &state.place {
            Place::Directory(path) if !path.exists() => state.keys().map(|_| (0, Vec::new())).map_err(Into::into),
            Place::Directory(path) => {
                let (_directory, mut store, contents) = read_state(state, path)?;
                store.open().map_err(|source| LoadError::of_store(state, source))?;
                check(&contents)
            }
            Place::Etcd(pair) => {
                self.floating_ips()?;
                check(Joining::begin(state, pair)?.contents().map_err(|source| LoadError::of_store(state, source))?)
            }
        }
    }

    pub fn start_workers(&self) -> Result<Runtime, StartError> {
        self.start_workers_with(InheritedDescriptors {
            floating: self.pair().is_some(),
            ..InheritedDescriptors::default()
        })
    }

    pub(crate) fn pair(&self) -> Option<&Pair> {
        if let Place::Etcd(pair) = &self.state.as_ref()?.place { Some(pair) } else { None }
    }

    /// The addresses that make a node of a pair the active one.
    pub(crate) fn floating_ips(&self) -> Result<Vec<IpAddr>, StartError> {
        match self.media_ips.iter().find(|media_ip| media_ip.bound.is_unspecified()) {
            Some(any) => Err(StartError::NotFloating(any.to_string())),
            None => Ok(self.media_ips.iter().map(|media_ip| media_ip.bound).collect()),
        }
    }

    /// Whether keepalived may move this address, so that it must be bound even while this host does not have it. The
    /// API may have a floating address of its own, in a network that has no media.
    fn floats(&self, address: SocketAddr) -> bool {
        self.pair().is_some() && !address.ip().is_loopback()
    }

    pub(crate) fn start_workers_with(&self, inherited: InheritedDescriptors) -> Result<Runtime, StartError> {
        for (index, one) in self.media_ips.iter().enumerate() {
            if let Some((other, advice)) =
                self.media_ips[index + 1..].iter().find_map(|other| Some((other, one.clash(other)?)))
            {
                return Err(StartError::MediaIps(one.to_string(), other.to_string(), advice));
            }
        }
        let wildcards = self.media_ips.iter().filter(|media_ip| media_ip.bound.is_unspecified());
        let config = floorplane_runtime::Config {
            addresses: self.media_ips.iter().map(|media_ip| media_ip.bound).collect(),
            announced_for_wildcards: wildcards.map(|media_ip| media_ip.announced).collect(),
            ports: self.ports.clone(),
            further_ports: self.further_ports.clone(),
            cpus: self.cpus.clone(),
            io: self.io,
            egress: self.egress,
            dscp_media: self.dscp_media,
            dscp_floor: self.dscp_floor,
            max_talker_pps: self.max_talker_pps,
            record_dir: self.record_dir.clone(),
        };
        Ok(Runtime::start_with(&config, inherited)?)
    }

    /// `control_addresses` are those that ng and the API have been bound to.
    pub(crate) fn service(
        &self,
        runtime: &Runtime,
        control_addresses: Vec<SocketAddr>,
        store: Option<Box<dyn Store>>,
    ) -> Service {
        let Self { media_ips, max_legs, state, .. } = self;
        Service::new(
            runtime,
            &ServiceSettings { media_ips, control_addresses, max_legs: *max_legs, store: state.as_ref() },
            store,
        )
    }

    pub(crate) fn webhook(&self) -> Result<Option<Webhook>, StartError> {
        self.webhook.as_ref().map(|url| Webhook::new(url).ok_or_else(|| StartError::NoTrust(url.clone()))).transpose()
    }

    pub(crate) fn credentials(&self) -> Result<Credentials, StartError> {
        if self.token_file.is_none() && !self.http.ip().to_canonical().is_loopback() {
            return Err(StartError::NoToken(self.http));
        }
        Ok(Credentials::load(self.token_file.as_deref(), self.tls.as_ref())?)
    }
}

/// Locks the directory, and reads its store.
pub(crate) fn read_state(
    state: &StoreSettings,
    path: &Path,
) -> Result<(Directory, Box<dyn Store>, Contents), LoadError> {
    let keys = state.keys()?;
    let directory = Directory::lock(path).map_err(|source| LoadError::of_store(state, source))?;
    let mut store = state.store(path, &directory, keys).map_err(|source| LoadError::of_store(state, source))?;
    let contents = Contents::read(&mut *store).map_err(|source| LoadError::of_store(state, source))?;
    Ok((directory, store, contents))
}

fn listen(address: SocketAddr, floats: bool) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    host::bind(&socket, address, floats)?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}
