//! Accepts connections, with or without TLS, up to a limit.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use socket2::{SockRef, Socket};
use tokio::net::{TcpListener, TcpStream, UnixStream};

use super::connection;
use super::request::Client;
use super::server::Server;

/// The kernel would otherwise buffer megabytes for a client that does not read, and report a slow one's progress late.
const MAX_UNSENT_BYTES: u32 = 128 << 10;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The whole life of a connection that is only for a health check.
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
/// The pause after a failed accept, which most likely means that there are no descriptors left.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(200);

/// While a take-over holds requests back, new connections wait in the listener's backlog.
pub(crate) async fn serve(listener: TcpListener, server: Arc<Server>) {
    let lifecycle = &server.control.service.lifecycle;
    while let Some(_guard) = lifecycle.enter().await {
        tokio::select! {
            biased;
            () = lifecycle.closing() => {}
            () = accept_all(&listener, &server) => {}
        }
    }
}

async fn accept_all(listener: &TcpListener, server: &Arc<Server>) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => server.admit(|client| open(client, stream)),
            Err(error) => {
                tracing::warn!(%error, "the API cannot accept a connection");
                tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
            }
        }
        // The next connection may evict this one, so this one first gets the chance to have its request read.
        if server.slots.is_full() {
            tokio::task::yield_now().await;
        }
    }
}

impl Server {
    /// Goes on with a connection of the process that this one has taken over from.
    pub(crate) fn serve_inherited(self: &Arc<Self>, connection: OwnedFd) -> std::io::Result<()> {
        let socket = Socket::from(connection);
        if socket.local_addr()?.is_unix() {
            // The old process relays this connection, and can exit only when it is closed.
            let stream = UnixStream::from_std(socket.into())?;
            self.admit(|client| connection::serve(Client { keep_alive: false, ..client }, stream));
        } else if self.credentials.read().tls().is_none() {
            let stream = TcpStream::from_std(socket.into())?;
            self.admit(|client| connection::serve(client, stream));
        }
        Ok(())
    }

    /// Finds a slot for a new connection, and serves it in a task of its own.
    fn admit<F: Future<Output = ()> + Send + 'static>(self: &Arc<Self>, serve: impl FnOnce(Client) -> F) {
        let needs_token = self.credentials.read().has_token();
        let slot = self.slots.take(!needs_token);
        let is_probe = slot.is_none();
        let Some(slot) = slot.or_else(|| self.probe_slots.take(false)) else { return };
        let connection = serve(Client { server: self.clone(), slot: slot.clone(), is_probe, keep_alive: !is_probe });
        tokio::spawn(async move {
            tokio::select! {
                biased;
                () = connection => {}
                () = slot.evicted() => tracing::debug!("an API connection without the token has made room"),
                () = tokio::time::sleep(PROBE_TIMEOUT), if is_probe => {}
            }
        });
    }
}

async fn open(client: Client, stream: TcpStream) {
    _ = stream.set_nodelay(true);
    _ = SockRef::from(&stream).set_tcp_notsent_lowat(MAX_UNSENT_BYTES);
    let tls = client.server.credentials.read().tls();
    let Some(tls) = tls else { return connection::serve(client, stream).await };
    // TLS has a buffer of its own, so a write to it can succeed while the socket takes nothing. The timeout goes below it.
    let stream = Box::pin(connection::with_write_timeout(stream));
    match tokio::time::timeout(HANDSHAKE_TIMEOUT, tls.accept(stream)).await {
        Ok(Ok(stream)) => connection::serve(client, stream).await,
        Ok(Err(error)) => tracing::debug!(%error, "a TLS handshake failed"),
        Err(_) => tracing::debug!("a TLS handshake timed out"),
    }
}
