//! One connection, which can stop between two requests and go on in another process.
//!
//! Closing an idle connection would race with its client's next request, so the connection is passed on as it is. One
//! with TLS cannot be passed on. This process then relays it, and the new one closes it after its next reply.

use std::io::{self, IoSlice};
use std::os::fd::OwnedFd;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::TryFutureExt;
use http::{Request, Version, header};
use hyper::body::{Bytes, Incoming};
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::timeout;
use tokio_io_timeout::TimeoutWriter;
use tokio_rustls::server::TlsStream;

use super::request::Client;
use super::server::Server;
use super::sse;
use floorplane_service::RequestGuard;

/// The time for the head of a request to arrive, which includes the time that the connection is idle before it.
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);
/// A client that has stopped reading would otherwise keep its connection and its reply for ever.
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
/// The time for the closing message of TLS to be written.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);
/// The time for a relayed connection to begin its request. It is short because the old process cannot exit meanwhile.
const RELAY_IDLE_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_HEAD_BYTES: usize = 64 << 10;
/// hyper doubles the size of its reads whenever one of 8 KiB or more is filled, and its buffer then grows to nearly twice
/// [`MAX_HEAD_BYTES`]. With shorter reads, the buffer grows only as far as a head needs.
const MAX_READ_BYTES: u64 = (8 << 10) - 1;

pub(super) trait Stream: AsyncRead + AsyncWrite + Unpin + Send + Sized {
    /// Returns the stream as the error if another process could not go on with it.
    fn into_descriptor(self) -> Result<io::Result<OwnedFd>, Self> {
        Err(self)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for TlsStream<S> {}

impl Stream for UnixStream {}

impl Stream for TcpStream {
    fn into_descriptor(self) -> Result<io::Result<OwnedFd>, Self> {
        Ok(self.into_std().map(Into::into))
    }
}

pub(super) fn with_write_timeout<S: AsyncWrite>(stream: S) -> TimeoutWriter<S> {
    let mut stream = TimeoutWriter::new(stream);
    stream.set_timeout(Some(WRITE_TIMEOUT));
    stream
}

pub(super) async fn serve(client: Client, mut stream: impl Stream) {
    let mut unread = Bytes::new();
    while let Some(guard) = client.server.control.service.lifecycle.enter().await {
        if !serve_requests(&client, &mut stream, &mut unread, guard).await {
            _ = timeout(SHUTDOWN_TIMEOUT, stream.shutdown()).await;
            return;
        }
    }
    if let Err(error) = pass_on(&client.server, stream, unread).await {
        tracing::debug!(%error, "an API connection ended in the take-over");
    }
}

/// Serves requests until the connection ends or a take-over holds requests back. Returns whether the client may send
/// another request. `unread` has the bytes that have been read from the stream and belong to the next request.
async fn serve_requests(client: &Client, stream: &mut impl Stream, unread: &mut Bytes, guard: RequestGuard) -> bool {
    let weak_guard = Arc::downgrade(&guard);
    let is_last_request = &AtomicBool::new(false);
    let service = service_fn(|request: Request<Incoming>| {
        let asks_to_close = request.headers().get(header::CONNECTION).is_some_and(|value| value == "close");
        is_last_request.store(asks_to_close || request.version() == Version::HTTP_10, Relaxed);
        let response = client.handle(request, weak_guard.upgrade());
        response.inspect_ok(|response| _ = is_last_request.fetch_or(sse::is_stream(response), Relaxed))
    });
    let stream = Borrowed { unread: std::mem::take(unread), stream: pin!(with_write_timeout(stream)) };
    let mut http = hyper::server::conn::http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT).keep_alive(client.keep_alive);
    http.max_header_size(MAX_HEAD_BYTES).max_buf_size(MAX_HEAD_BYTES);
    let mut connection = http.serve_connection(TokioIo::new(stream), service);
    tokio::select! {
        biased;
        ended = &mut connection => {
            ended.unwrap_or_else(|error| tracing::debug!(%error, "an API connection ended"));
            return false;
        }
        () = client.server.control.service.lifecycle.closing() => {}
    }
    // If a request is in flight, its reply will tell the client that the connection ends.
    let is_busy = Arc::strong_count(&guard) > 1;
    Pin::new(&mut connection).graceful_shutdown();
    drop(guard);
    let goes_on = (&mut connection).await.is_ok() && !is_busy && !is_last_request.load(Relaxed);
    let parts = connection.into_parts();
    *unread = [parts.read_buf, parts.io.into_inner().unread].concat().into();
    goes_on
}

/// Gives the connection to the process that has taken over, or else relays one more request to that process.
async fn pass_on(server: &Server, stream: impl Stream, unread: Bytes) -> io::Result<()> {
    let send = |connection| _ = server.idle_connections.send(connection);
    let mut stream = match if unread.is_empty() { stream.into_descriptor() } else { Err(stream) } {
        Ok(descriptor) => return descriptor.map(send),
        Err(stream) => stream,
    };
    let (mut ours, theirs) = UnixStream::pair()?;
    send(theirs.into_std()?.into());
    let mut begun = Vec::from(unread);
    if begun.is_empty() {
        timeout(RELAY_IDLE_TIMEOUT, stream.read_buf(&mut begun)).await.unwrap_or(Ok(0))?;
    }
    if !begun.is_empty() {
        relay(&begun, &mut stream, &mut ours).await?;
    }
    stream.shutdown().await
}

/// `begun` is the start of the request. It returns when the reply has ended, whether or not the client closes its side.
async fn relay(begun: &[u8], client: &mut impl Stream, successor: &mut UnixStream) -> io::Result<()> {
    let (from_client, mut to_client) = tokio::io::split(client);
    let (mut from_successor, mut to_successor) = successor.split();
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

/// A stream that stays open when hyper shuts it down, so that it can be used again. Reads yield `unread` first.
struct Borrowed<S> {
    unread: Bytes,
    stream: S,
}

impl<S: AsyncRead + Unpin> AsyncRead for Borrowed<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            return Pin::new(&mut (&mut self.stream).take(MAX_READ_BYTES)).poll_read(cx, buffer);
        }
        let length = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread.split_to(length));
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Borrowed<S> {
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
