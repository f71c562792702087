//! The HTTP/1.1 connections that the node opens itself: to a webhook, and to etcd.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::client::WantsClientCert;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName};
use tokio_rustls::rustls::{ClientConfig, ConfigBuilder, RootCertStore, crypto};

pub type Failure = Box<dyn Error + Send + Sync>;

/// The connection is closed when this is dropped.
#[derive(Debug)]
pub struct Connection {
    pub sender: SendRequest<String>,
    _task: JoinSet<()>,
}

impl Connection {
    /// With `is_abortive`, the connection is reset when it is dropped or the process dies.
    pub async fn open(
        host: &ServerName<'static>,
        port: u16,
        tls: Option<&TlsConnector>,
        is_abortive: bool,
    ) -> Result<Self, Failure> {
        let stream = TcpStream::connect((&*host.to_str(), port)).await?;
        stream.set_nodelay(true)?;
        // Without the reset, the kernel would deliver an abandoned request when a partition heals. etcd would then make
        // a change that no client was promised, and that could override the other node's changes in a merge.
        SockRef::from(&stream).set_linger(is_abortive.then_some(Duration::ZERO))?;
        match tls {
            Some(tls) => Self::over(tls.connect(host.clone(), stream).await?).await,
            None => Self::over(stream).await,
        }
    }

    /// Returns `None` if the other side has closed the connection.
    pub async fn reuse(kept: Option<Self>) -> Option<Self> {
        let mut kept = kept?;
        kept.sender.ready().await.is_ok().then_some(kept)
    }

    async fn over(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Result<Self, Failure> {
        let (sender, connection) =
            http1::Builder::new().title_case_headers(true).handshake(TokioIo::new(stream)).await?;
        let mut task = JoinSet::new();
        // An error of the connection is also returned by the request that it fails, so it is ignored here.
        task.spawn(async move { _ = connection.await });
        Ok(Self { sender, _task: task })
    }
}

/// Without `roots`, the host's root certificates are trusted. Returns `None` if there is no root certificate at all.
#[expect(deprecated, reason = "ring has no post-quantum key exchange, but needs only a C compiler to build")]
pub fn trusting(roots: Option<Vec<CertificateDer<'static>>>) -> Option<ConfigBuilder<ClientConfig, WantsClientCert>> {
    let mut store = RootCertStore::empty();
    let (added, _) =
        store.add_parsable_certificates(roots.unwrap_or_else(|| rustls_native_certs::load_native_certs().certs));
    let builder = ClientConfig::builder_with_provider(Arc::new(crypto::ring::default_provider()));
    Some(builder.with_safe_default_protocol_versions().ok()?.with_root_certificates(store)).filter(|_| added > 0)
}
