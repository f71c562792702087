//! One connection, which can stop between two requests and go on in another process.
//!
//! To close an idle connection would race with its client's next request. So it is handed over as it is. One with TLS
//! cannot be: this process then relays it, and the new one closes it after its next reply.

use std::io::{self, IoSlice};
use std::os::fd::OwnedFd;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use axum::Router;
use axum::body::Bytes;
use axum::http::{Request, Version, header};
use futures_util::TryFutureExt;
use hyper::body::Incoming;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::server::TlsStream;

use super::Server;
use super::places::Place;
use super::stall::Impatient;
use crate::gate::Pass;

/// For the head of a request, so also for a connection that is idle between two.
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);
/// For a relayed connection to begin its request, since it keeps the old process from ending.
const RELAY_IDLE_TIMEOUT: Duration = Duration::from_secs(3);
const LONGEST_HEAD_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kept {
    Alive,
    /// Another process relays it, and is waiting to end.
    ForOneRequest,
}

pub(super) trait Stream: AsyncRead + AsyncWrite + Unpin + Send + Sized {
    /// Gives itself back if another process could not go on with it.
    fn into_descriptor(self) -> Result<io::Result<OwnedFd>, Self> {
        Err(self)
    }
}

impl Stream for TlsStream<TcpStream> {}

impl Stream for UnixStream {}

impl Stream for TcpStream {
    fn into_descriptor(self) -> Result<io::Result<OwnedFd>, Self> {
        Ok(self.into_std().map(Into::into))
    }
}

pub(super) async fn serve(server: Arc<Server>, place: Arc<Place>, stream: impl Stream, kept: Kept) {
    let mut lent = Lent { unread: Bytes::new(), stream: Impatient::new(stream) };
    while let Some(pass) = server.control.gate.enter().await {
        if !converse(&server, &place, &mut lent, pass, kept).await {
            _ = lent.stream.shutdown().await;
            return;
        }
    }
    if let Err(error) = pass_on(&server, lent).await {
        tracing::debug!(%error, "an API connection ended in the hand-over");
    }
}

/// Returns whether the gate has stopped it, and its client may send another request.
async fn converse(
    server: &Arc<Server>,
    place: &Arc<Place>,
    lent: &mut Lent<impl Stream>,
    pass: Pass,
    kept: Kept,
) -> bool {
    let router = TowerToHyperService::new(Router::new().fallback(super::handle).with_state(server.clone()));
    let (lease, is_last) = (Arc::downgrade(&pass), &AtomicBool::new(false));
    let service = service_fn(|mut request: Request<Incoming>| {
        let asks_to_close = request.headers().get(header::CONNECTION).is_some_and(|value| value == "close");
        is_last.store(asks_to_close || request.version() == Version::HTTP_10, Relaxed);
        lease.upgrade().into_iter().for_each(|pass| _ = request.extensions_mut().insert(pass));
        request.extensions_mut().insert(place.clone());
        router.call(request).inspect_ok(|response| _ = is_last.fetch_or(super::sse::is_stream(response), Relaxed))
    });
    let mut http = hyper::server::conn::http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT);
    http.max_header_size(LONGEST_HEAD_BYTES).max_buf_size(LONGEST_HEAD_BYTES);
    let mut connection = http.keep_alive(kept == Kept::Alive).serve_connection(TokioIo::new(&mut *lent), service);
    tokio::select! {
        biased;
        ended = &mut connection => {
            ended.unwrap_or_else(|error| tracing::debug!(%error, "an API connection ended"));
            return false;
        }
        () = server.control.gate.closing() => {}
    }
    // The reply to a request that is under way tells its client that the connection ends.
    let is_busy = Arc::strong_count(&pass) > 1;
    Pin::new(&mut connection).graceful_shutdown();
    drop(pass);
    let goes_on = (&mut connection).await.is_ok() && !is_busy && !is_last.load(Relaxed);
    let taken = connection.into_parts().read_buf;
    lent.unread = [taken, lent.unread.clone()].concat().into();
    goes_on
}

async fn pass_on(server: &Server, Lent { unread, stream }: Lent<impl Stream>) -> io::Result<()> {
    let leave = |connection| _ = server.idle_connections.send(connection);
    let mut stream = match if unread.is_empty() { stream.into_descriptor() } else { Err(stream) } {
        Ok(descriptor) => return descriptor.map(leave),
        Err(stream) => stream,
    };
    let (mut ours, theirs) = UnixStream::pair()?;
    leave(theirs.into_std()?.into());
    let mut begun = Vec::from(unread);
    if begun.is_empty() {
        tokio::time::timeout(RELAY_IDLE_TIMEOUT, stream.read_buf(&mut begun)).await.unwrap_or(Ok(0))?;
    }
    if !begun.is_empty() {
        relay(&begun, &mut stream, &mut ours).await?;
    }
    stream.shutdown().await
}

/// Ends with the reply, whether or not the client closes its side.
async fn relay(begun: &[u8], client: &mut impl Stream, successor: &mut UnixStream) -> io::Result<()> {
    let ((from_client, mut to_client), (mut from_successor, mut to_successor)) =
        (tokio::io::split(client), successor.split());
    let request = async {
        // A request may be refused before all of it is read, and that reply must still get through.
        _ = tokio::io::copy(&mut begun.chain(from_client), &mut to_successor).await;
        _ = to_successor.shutdown().await;
        std::future::pending().await
    };
    tokio::select! {
        replied = tokio::io::copy(&mut from_successor, &mut to_client) => replied.map(drop),
        never = request => never,
    }
}

/// A stream that hyper cannot shut down, behind what was read from it too early.
struct Lent<S> {
    unread: Bytes,
    stream: S,
}

impl<S: Stream> AsyncRead for Lent<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            return Pin::new(&mut self.stream).poll_read(cx, buffer);
        }
        let length = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread.split_to(length));
        Poll::Ready(Ok(()))
    }
}

impl<S: Stream> AsyncWrite for Lent<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_flush(cx)
    }
}
