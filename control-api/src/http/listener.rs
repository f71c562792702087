//! Accepts connections, with or without TLS, up to a limit.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use socket2::{SockRef, Socket};
use tokio::net::{TcpListener, TcpStream, UnixStream};

use super::Server;
use super::connection::{self, Kept};
use super::places::Place;

/// The kernel would otherwise take megabytes for a client that does not read, and show a slow one's progress late.
const MOST_UNSENT_BYTES: u32 = 128 << 10;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// After a failed accept, which most likely means that there are no descriptors left.
const ACCEPT_PAUSE: Duration = Duration::from_millis(200);

/// While the gate is closed, connections wait in the listener's backlog.
pub(crate) async fn serve(listener: TcpListener, server: Arc<Server>) {
    let gate = &server.control.gate;
    while let Some(_pass) = gate.enter().await {
        let accept = async {
            loop {
                match listener.accept().await {
                    Ok((stream, _)) => server.admit(|place| open(server.clone(), place, stream)),
                    Err(error) => {
                        tracing::warn!(%error, "the API cannot accept a connection");
                        tokio::time::sleep(ACCEPT_PAUSE).await;
                    }
                }
            }
        };
        tokio::select! {
            biased;
            () = gate.closing() => {}
            () = accept => {}
        }
    }
}

impl Server {
    /// Goes on with a connection of the process that has handed over.
    pub(crate) fn adopt(self: &Arc<Self>, connection: OwnedFd) -> std::io::Result<()> {
        let (server, socket) = (self.clone(), Socket::from(connection));
        if socket.local_addr()?.is_unix() {
            let stream = UnixStream::from_std(socket.into())?;
            self.admit(|place| connection::serve(server, place, stream, Kept::ForOneRequest));
        } else if self.credentials.read().tls().is_none() {
            let stream = TcpStream::from_std(socket.into())?;
            self.admit(|place| connection::serve(server, place, stream, Kept::Alive));
        }
        Ok(())
    }

    /// Ends when there is no connection left.
    pub(crate) async fn is_deserted(&self) {
        self.places.all_free().await;
    }

    /// It counts as a connection.
    pub(crate) fn spawn(&self, connection: impl Future<Output = ()> + Send + 'static) {
        if let Some(place) = self.places.take(true) {
            tokio::spawn(async move {
                connection.await;
                drop(place);
            });
        }
    }

    /// A connection for which there is no place is closed.
    fn admit<F: Future<Output = ()> + Send + 'static>(&self, serve: impl FnOnce(Arc<Place>) -> F) {
        let needs_token = self.credentials.read().has_token();
        let Some(place) = self.places.take(!needs_token) else { return };
        let connection = serve(place.clone());
        tokio::spawn(async move {
            tokio::select! {
                biased;
                () = place.displaced() => tracing::debug!("an API connection without the token has made room"),
                () = connection => {}
            }
        });
    }
}

async fn open(server: Arc<Server>, place: Arc<Place>, stream: TcpStream) {
    _ = stream.set_nodelay(true);
    _ = SockRef::from(&stream).set_tcp_notsent_lowat(MOST_UNSENT_BYTES);
    let tls = server.credentials.read().tls();
    let Some(tls) = tls else { return connection::serve(server, place, stream, Kept::Alive).await };
    match tokio::time::timeout(HANDSHAKE_TIMEOUT, tls.accept(stream)).await {
        Ok(Ok(stream)) => connection::serve(server, place, stream, Kept::Alive).await,
        Ok(Err(error)) => tracing::debug!(%error, "a TLS handshake failed"),
        Err(_) => tracing::debug!("a TLS handshake timed out"),
    }
}
