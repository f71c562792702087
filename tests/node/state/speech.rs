//! A talker that keeps talking while the test does other things, and listeners that must receive every packet.

use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

use crate::support::*;

/// The talker stops by itself after this many packets, which take about a minute.
const MAX_PACKETS: u32 = 60_000;

pub(super) struct Speech {
    stop: Arc<AtomicBool>,
    /// How many packets each listener has received, each of them once and in order.
    heard: Vec<Arc<AtomicU32>>,
    threads: Vec<JoinHandle<()>>,
}

impl Speech {
    /// The node needs this rate limit. The talker sends a packet every millisecond, so that one is likely to be under
    /// way at any step of a test.
    pub(super) const RATE: (&str, &str) = ("--max-talker-pps", "1000000");

    pub(super) fn start(talker: &Client, listeners: &[&Client]) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let mut packet = talker.rtp(5);
        let socket = talker.media.socket.try_clone().unwrap();
        let to = talker.media.node;
        let stopped = stop.clone();
        let mut threads = vec![std::thread::spawn(move || {
            for number in 0..MAX_PACKETS {
                let is_last = stopped.load(Relaxed) || number + 1 == MAX_PACKETS;
                packet.splice(12.., number.to_be_bytes().into_iter().chain([is_last.into()]));
                socket.send_to(&packet, to).unwrap();
                if is_last {
                    return;
                }
                std::thread::sleep(Duration::from_millis(1));
            }
        })];
        let heard: Vec<_> = listeners.iter().map(|_| Arc::new(AtomicU32::new(0))).collect();
        for (listener, heard) in listeners.iter().zip(heard.clone()) {
            let socket = listener.media.socket.try_clone().unwrap();
            // After a pause, the node sends all packets that have waited at once, and the buffer must hold them.
            rustix::net::sockopt::set_socket_recv_buffer_size_force(&socket, 16 << 20).unwrap();
            threads.push(std::thread::spawn(move || listen(&socket, &heard)));
        }
        Self { stop, heard, threads }
    }

    /// Waits until every listener has received some more packets.
    #[track_caller]
    pub(super) fn await_more(&self) {
        for heard in &self.heard {
            let before = heard.load(Relaxed);
            wait_until("more speech", || heard.load(Relaxed) > before + 20);
        }
    }

    /// Stops the talker, and checks that no packet was lost, duplicated or reordered.
    #[track_caller]
    pub(super) fn finish(mut self) {
        self.await_more();
        self.stop.store(true, Relaxed);
        self.threads.drain(..).for_each(|thread| thread.join().expect("every packet, once and in order"));
    }
}

impl Drop for Speech {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}

fn listen(socket: &UdpSocket, heard: &AtomicU32) {
    loop {
        let packet = arrival::receive(socket).bytes;
        assert_eq!(u32::from_be_bytes(packet[12..16].try_into().unwrap()), heard.fetch_add(1, Relaxed));
        if packet[16] == 1 {
            return;
        }
    }
}
