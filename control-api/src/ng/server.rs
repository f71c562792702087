//! Receives ng requests, and sends their replies.

use std::future::{poll_fn, ready};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Instant;

use floorplane_model::{Code, Problem};
use floorplane_ng::{Encoding, MAX_COOKIE_BYTES, Options, Reply};
use floorplane_runtime::RequestPort;
use futures_util::FutureExt;
use ipnet::IpNet;
use parking_lot::Mutex;
use tokio::net::UdpSocket;
use tokio::net::unix::pipe;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::replies::{Replies, Seen};
use super::totals::Totals;
use super::{commands, watch};
use floorplane_service::{RequestGuard, Service};

/// While this many requests await their replies, further ones wait in the socket.
const MAX_IN_FLIGHT: usize = 1024;

/// Addresses that may use ng: a network in CIDR notation, or one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cidr(IpNet);

impl FromStr for Cidr {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let one = || text.trim().parse::<IpAddr>().map(|ip| ip.to_canonical().into());
        text.trim()
            .parse()
            .or_else(|_| one())
            .map(Self)
            .map_err(|_| "give an address or a network, such as 10.0.0.0/24")
    }
}

#[derive(Debug)]
struct Server {
    socket: UdpSocket,
    /// If it is empty, only loopback is allowed.
    allowed: Vec<Cidr>,
    /// The DSCP of the node's media.
    dscp: u8,
    service: Arc<Service>,
    totals: Arc<Mutex<Totals>>,
    replies: Mutex<Replies>,
}

/// The ng port, ready to be served. It reads no request until it is [run](Self::run).
#[derive(Debug)]
pub(crate) struct Listener {
    pub(crate) port: RequestPort,
    readiness: pipe::Receiver,
    server: Arc<Server>,
}

impl Listener {
    /// It must be called within the Tokio runtime that is to run it.
    pub(crate) fn new(
        port: RequestPort,
        allowed: Vec<Cidr>,
        dscp: u8,
        service: Arc<Service>,
        totals: Arc<Mutex<Totals>>,
    ) -> io::Result<Self> {
        let server =
            Server { socket: port.sender()?.try_into()?, allowed, dscp, service, totals, replies: Mutex::default() };
        // Tokio's type for pipes can wait for any descriptor to become readable, and needs no unsafe code.
        let readiness = pipe::Receiver::from_owned_fd_unchecked(port.as_fd().try_clone_to_owned()?)?;
        Ok(Self { port, readiness, server: Arc::new(server) })
    }

    pub(crate) async fn run(self) {
        tokio::spawn(watch::run(self.server.service.clone()));
        // The workers are woken once for all the requests that were waiting in the socket, when this task has to wait.
        // Tokio makes a task that keeps finding input yield after a few dozen requests, which bounds the delay.
        let service = self.server.service.clone();
        let mut serving = pin!(self.server.run(self.port, self.readiness));
        poll_fn(|context| {
            let _deferred_wake = service.defer_wake();
            serving.as_mut().poll(context)
        })
        .await;
    }
}

async fn receive(
    port: &mut RequestPort,
    readiness: &pipe::Receiver,
    buffer: &mut [u8],
) -> io::Result<(usize, SocketAddr)> {
    loop {
        readiness.readable().await?;
        match readiness.try_io(|| port.receive(buffer)) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            received => return received,
        }
    }
}

impl Server {
    async fn run(self: Arc<Self>, mut port: RequestPort, readiness: pipe::Receiver) {
        let permits = Arc::new(Semaphore::new(MAX_IN_FLIGHT));
        let mut buffer = vec![0; 1 << 16];
        // While a take-over holds requests back, they wait in the socket.
        while let Ok(permit) = permits.clone().acquire_owned().await
            && let Some(guard) = self.service.lifecycle.enter().await
        {
            let received = tokio::select! {
                biased;
                () = self.service.lifecycle.closing() => continue,
                received = receive(&mut port, &readiness, &mut buffer) => received,
            };
            let dropped = port.take_drops();
            if dropped > 0 && self.count_drops("receive_buffer_full", dropped) {
                tracing::warn!(dropped, "the kernel has dropped ng requests, since too many were waiting");
            }
            let Ok((length, from)) = received else { continue };
            if let Err(reason) = self.handle(&buffer[..length], from, (permit, guard))
                && self.count_drops(reason, 1)
            {
                tracing::warn!(%from, reason, "an ng request gets no reply; --ng-allow says who may send one");
            }
        }
    }

    /// Counts dropped requests. Returns whether to log them, which it does each time that their total has doubled.
    fn count_drops(&self, reason: &'static str, count: u64) -> bool {
        let mut totals = self.totals.lock();
        let total = totals.drops.entry(reason).or_default();
        let before = std::mem::replace(total, *total + count);
        total.leading_zeros() < before.leading_zeros()
    }

    /// Carries a request out at once, so that requests take effect in their order. The wait for the workers is a task of
    /// its own, which holds `guards`. The error is the reason why the datagram gets no reply.
    fn handle(
        self: &Arc<Self>,
        datagram: &[u8],
        from: SocketAddr,
        guards: (OwnedSemaphorePermit, RequestGuard),
    ) -> Result<(), &'static str> {
        let ip = from.ip().to_canonical();
        let is_allowed = if self.allowed.is_empty() {
            ip.is_loopback()
        } else {
            self.allowed.iter().any(|Cidr(network)| network.contains(&ip))
        };
        if !is_allowed {
            return Err("not_allowed");
        }
        let space = datagram.iter().take(MAX_COOKIE_BYTES + 1).position(|&byte| byte == b' ');
        let (cookie, body) = datagram.split_at(space.filter(|&at| at > 0).ok_or("malformed")? + 1);
        let encoding = Encoding::of(body);
        let request = Options::parse(encoding, body);
        if request.as_ref().is_ok_and(Options::is_reply) {
            return Err("malformed");
        }
        let command = request.as_ref().map_or("other", Options::name);
        let changes = matches!(command, "offer" | "answer" | "delete" | "start-recording" | "stop-recording");
        let key = match changes.then(|| self.replies.lock().look_up(Instant::now(), from, datagram)) {
            None => None,
            Some(Seen::Never(key)) => Some(key),
            Some(seen) => {
                self.count(command, "repeated");
                if let Seen::Answered(reply) = seen {
                    _ = self.socket.try_send_to(&reply, from);
                }
                return Ok(());
            }
        };

        // The panic hook has logged a panic by now. It fails this request, and must not stop the others.
        let panicked = |_| Problem::new(Code::Internal, "the node has failed at this request: see its log");
        let execute =
            |request| catch_unwind(AssertUnwindSafe(|| commands::execute(&self.service, &request, self.dscp)));
        let reply = request.and_then(|request| execute(request).map_err(panicked));
        let reply = reply.unwrap_or_else(|problem| ready(Reply::refusal(&problem)).boxed());
        let server = self.clone();
        let cookie = cookie.to_vec();
        tokio::spawn(async move {
            let reply = AssertUnwindSafe(reply).catch_unwind().await;
            let reply = reply.unwrap_or_else(|panic| Reply::refusal(&panicked(panic)));
            server.count(command, reply.result);
            let datagram: Arc<[u8]> = [cookie, reply.into_bytes(encoding)].concat().into();
            if let Some(key) = key {
                server.replies.lock().keep(Instant::now(), key, datagram.clone());
            }
            if let Err(error) = server.socket.send_to(&datagram, from).await {
                tracing::debug!(%error, %from, "an ng reply cannot be sent");
            }
            drop(guards);
        });
        Ok(())
    }

    fn count(&self, command: &'static str, result: &'static str) {
        *self.totals.lock().requests.entry((command, result)).or_default() += 1;
    }
}
