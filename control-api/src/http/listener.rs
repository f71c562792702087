//! Accepts connections, with or without TLS, up to a limit.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use socket2::Socket;
use tokio::net::{TcpListener, TcpStream, UnixStream};

use super::Server;
use super::connection::{self, Kept};

/// One more is closed at once.
pub(super) const MOST_CONNECTIONS: u32 = 1024;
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
                    Ok((stream, _)) => server.spawn(open(server.clone(), stream)),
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
            self.spawn(connection::serve(server, stream, Kept::ForOneRequest));
        } else if self.credentials.read().tls().is_none() {
            self.spawn(connection::serve(server, TcpStream::from_std(socket.into())?, Kept::Alive));
        }
        Ok(())
    }

    /// Ends when there is no connection left.
    pub(crate) async fn is_deserted(&self) {
        drop(self.places.acquire_many(MOST_CONNECTIONS).await);
    }

    /// It counts as a connection.
    pub(crate) fn spawn(&self, connection: impl Future<Output = ()> + Send + 'static) {
        if let Ok(place) = self.places.clone().try_acquire_owned() {
            tokio::spawn(async move {
                connection.await;
                drop(place);
            });
        }
    }
}

async fn open(server: Arc<Server>, stream: TcpStream) {
    _ = stream.set_nodelay(true);
    let tls = server.credentials.read().tls();
    let Some(tls) = tls else { return connection::serve(server, stream, Kept::Alive).await };
    match tokio::time::timeout(HANDSHAKE_TIMEOUT, tls.accept(stream)).await {
        Ok(Ok(stream)) => connection::serve(server, stream, Kept::Alive).await,
        Ok(Err(error)) => tracing::debug!(%error, "a TLS handshake failed"),
        Err(_) => tracing::debug!("a TLS handshake timed out"),
    }
}
