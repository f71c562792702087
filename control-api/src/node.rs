//! A whole node: its workers, its control plane and its API.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::num::NonZeroU32;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;

use floorplane_runtime::{Egress, Io, Runtime};

use crate::control::Control;
use crate::http::{self, Credentials, CredentialsError, Server};
use crate::webhook::Webhook;
use crate::{Cidr, MediaIp, WebhookUrl, ng};

/// Changes are made one at a time, so a second thread only takes over HTTP and JSON. Without a CPU to spare
/// for it, handing requests between the two costs more than that.
const MOST_CONTROL_THREADS: usize = 2;

/// The options of `floorplane serve`, read and with their defaults filled in.
#[derive(Clone, Debug)]
pub struct Settings {
    pub http: SocketAddr,
    pub token_file: Option<PathBuf>,
    /// The certificate chain and its key.
    pub tls: Option<(PathBuf, PathBuf)>,
    pub ng: Option<SocketAddr>,
    /// If empty, loopback.
    pub ng_allow: Vec<Cidr>,
    pub webhook: Option<WebhookUrl>,
    /// At least one.
    pub media_ips: Vec<MediaIp>,
    pub ports: RangeInclusive<u16>,
    /// The CPU of each worker; at least one.
    pub cpus: Vec<usize>,
    /// `None` falls back to epoll where io_uring is refused.
    pub io: Option<Io>,
    pub egress: Egress,
    pub dscp_media: u8,
    pub dscp_floor: u8,
    pub max_legs: usize,
    pub max_talker_pps: NonZeroU32,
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
    #[error(transparent)]
    Credentials(#[from] CredentialsError),
    #[error(transparent)]
    Runtime(#[from] floorplane_runtime::StartError),
    #[error("the control plane cannot be started ({0}): check the limits on processes and file descriptors")]
    Control(#[from] io::Error),
}

/// A running node. Dropping it stops it.
#[derive(Debug)]
pub struct Node {
    // Dropped first, so that no request is left waiting for a worker that has stopped.
    _control_threads: tokio::runtime::Runtime,
    runtime: Runtime,
    server: Arc<Server>,
    settings: Settings,
    http: SocketAddr,
    ng: Option<SocketAddr>,
}

impl Node {
    /// Returns once the workers are receiving and the API is listening.
    pub fn start(settings: Settings) -> Result<Self, StartError> {
        let credentials = settings.credentials()?;
        let webhook = settings.webhook()?;
        let runtime = settings.start_workers()?;
        let listener = settings.listen()?;
        let http = listener.local_addr()?;
        let ng_socket = settings.listen_for_ng()?;
        let ng = ng_socket.as_ref().map(UdpSocket::local_addr).transpose()?;

        let control =
            Arc::new(Control::new(&runtime, settings.media_ips.clone(), settings.max_legs, webhook.is_some()));
        let server = Arc::new(Server { control: control.clone(), credentials: credentials.into() });
        let spare_cpus = floorplane_runtime::host::allowed_cpus().len().saturating_sub(settings.cpus.len());
        let threads = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(spare_cpus.clamp(1, MOST_CONTROL_THREADS))
            .thread_name("control")
            .enable_all()
            .build()?;
        let _context = threads.enter();
        listener.set_nonblocking(true)?;
        threads.spawn(control.clone().pump(runtime.bell().clone())?);
        if let Some((webhook, attempts)) = webhook.zip(control.webhook.clone()) {
            threads.spawn(webhook.run(control.events.reader(None, None), control.boot_id().into(), attempts));
        }
        if let Some(socket) = ng_socket {
            threads.spawn(ng::serve(socket.try_into()?, settings.ng_allow.clone(), control.clone()));
        }
        threads.spawn(control.keep_measuring());
        threads.spawn(http::serve(tokio::net::TcpListener::from_std(listener)?, server.clone()));
        Ok(Self { _control_threads: threads, runtime, server, settings, http, ng })
    }

    /// The API's base URL, with the port that was really bound.
    pub fn url(&self) -> String {
        format!("{}://{}", if self.settings.tls.is_some() { "https" } else { "http" }, self.http)
    }

    /// Where ng is served, with the port that was really bound.
    pub fn ng(&self) -> Option<SocketAddr> {
        self.ng
    }

    pub fn runtime(&self) -> &Runtime {
        &self.runtime
    }

    /// Reads the token and the certificate again. If either is bad, the old ones both stay.
    pub fn reload(&self) -> Result<(), StartError> {
        *self.server.credentials.write() = self.settings.credentials()?;
        Ok(())
    }
}

/// The steps of a start, each on its own, so that they can be tried without serving anything.
impl Settings {
    pub fn check_credentials(&self) -> Result<(), StartError> {
        self.credentials().map(drop)
    }

    pub fn listen(&self) -> Result<std::net::TcpListener, StartError> {
        std::net::TcpListener::bind(self.http).map_err(|source| StartError::Http { address: self.http, source })
    }

    pub fn listen_for_ng(&self) -> Result<Option<UdpSocket>, StartError> {
        self.ng.map(|address| ng::bind(address).map_err(|source| StartError::Ng { address, source })).transpose()
    }

    /// It sends nothing.
    pub fn check_webhook(&self) -> Result<(), StartError> {
        self.webhook().map(drop)
    }

    pub fn start_workers(&self) -> Result<Runtime, StartError> {
        for (index, one) in self.media_ips.iter().enumerate() {
            if let Some((other, cure)) =
                self.media_ips[index + 1..].iter().find_map(|other| Some((other, one.clash(other)?)))
            {
                return Err(StartError::MediaIps(one.to_string(), other.to_string(), cure));
            }
        }
        Ok(Runtime::start(&floorplane_runtime::Config {
            addresses: self.media_ips.iter().map(|media_ip| media_ip.bound).collect(),
            ports: self.ports.clone(),
            cpus: self.cpus.clone(),
            io: self.io,
            egress: self.egress,
            dscp_media: self.dscp_media,
            dscp_floor: self.dscp_floor,
            max_talker_pps: self.max_talker_pps,
        })?)
    }

    fn webhook(&self) -> Result<Option<Webhook>, StartError> {
        self.webhook.as_ref().map(|url| Webhook::new(url).ok_or_else(|| StartError::NoTrust(url.clone()))).transpose()
    }

    fn credentials(&self) -> Result<Credentials, StartError> {
        if self.token_file.is_none() && !self.http.ip().to_canonical().is_loopback() {
            return Err(StartError::NoToken(self.http));
        }
        Ok(Credentials::load(self.token_file.as_deref(), self.tls.as_ref())?)
    }
}
