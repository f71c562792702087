//! A node that cannot serve must not look alive, to systemd or to anyone else.

use std::os::unix::net::UnixDatagram;
use std::os::unix::process::ExitStatusExt;
use std::time::{Duration, Instant};

use rustix::process::{Resource, Signal};

use super::State;
use crate::support::arrival::receive_datagram;
use crate::support::node::command;
use crate::support::*;

fn thread_ids(node: &Node, name: &str) -> Vec<i32> {
    let tasks = node.process.thread_files("comm").filter(|(_, found)| found.trim() == name);
    tasks.map(|(task, _)| task.file_name().unwrap().to_str().unwrap().parse().unwrap()).collect()
}

/// Stops a thread by ptrace, as a debugger would. It runs again when the calling thread ends.
#[expect(unsafe_code)]
fn stop_thread(id: i32) {
    for request in [libc::PTRACE_SEIZE, libc::PTRACE_INTERRUPT] {
        // SAFETY: neither request takes a pointer.
        let result = unsafe { libc::ptrace(request, id, 0_usize, 0_usize) };
        assert_eq!(result, 0, "this test needs ptrace: {}", std::io::Error::last_os_error());
    }
}

/// Runs `work` while all of the node's threads of this name are stopped.
pub(crate) fn while_stopped(node: &Node, name: &str, work: impl FnOnce() + Send) {
    let ids = thread_ids(node, name);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            ids.into_iter().for_each(stop_thread);
            work();
        });
    });
}

/// Stops one thread of the node. The returned function says whether that thread has ended.
#[expect(unsafe_code)]
pub(crate) fn hang(node: &Node, thread: &str) -> impl FnMut() -> bool + use<> {
    let id = thread_ids(node, thread).into_iter().min().unwrap();
    stop_thread(id);
    // The process cannot be reaped until its tracer has waited for the traced thread, so the caller must keep calling
    // this.
    move || {
        let mut status = 0;
        // SAFETY: the pointer is to `status`.
        let found = unsafe { libc::waitpid(id, &mut status, libc::WNOHANG | libc::__WALL) };
        found == id && !libc::WIFSTOPPED(status)
    }
}

/// Starts a node as systemd would, and returns it with the socket that receives its notifications.
fn supervised(state: &State) -> (Node, UnixDatagram) {
    let path = format!("{}.notify", state.path);
    let socket = UnixDatagram::bind(&path).unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    // With a worker on every CPU, the control plane has only one thread, so stopping that thread makes it hang.
    let workers = std::thread::available_parallelism().unwrap().get().min(16).to_string();
    let mut serve = command("serve", &[state.option(), ("--workers", &workers)]);
    serve.env("NOTIFY_SOCKET", &path).env("WATCHDOG_USEC", "5000000");
    (Node::spawn(serve), socket)
}

fn next_notice(socket: &UnixDatagram) -> Option<String> {
    let mut buffer = [0; 256];
    receive_datagram(socket, &mut buffer).ok().map(|length| String::from_utf8_lossy(&buffer[..length]).trim().into())
}

#[test]
fn a_worker_that_hangs_ends_the_process_and_the_call_comes_back() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option()]);
    let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);
    node.process.set_limit(Resource::Core, Some(0));

    wait_until("the thread to end", hang(&node, "worker-1"));

    assert_eq!(wait_for("the process to end", || node.process.status()).signal(), Some(libc::SIGABRT));
    assert_mentions(&node.process.stderr(), &["a worker has hung", "\"worker\":1"]);
    node.restart(&[]);
    [&alice, &bob].iter().for_each(|member| _ = member.expect(IDLE));
    alice.burst(&[&bob]);
}

#[test]
fn a_process_that_is_frozen_whole_is_not_taken_for_hung() {
    let node = Node::start();
    let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);

    node.process.signal(Signal::STOP);
    // The process is frozen for longer than the watchdog lets a worker hang.
    std::thread::sleep(Duration::from_secs(4));
    node.process.signal(Signal::CONT);

    alice.burst(&[&bob]);
    node.assert_holds(1, 2);
}

#[test]
fn systemd_follows_the_service_through_a_take_over_to_its_stop() {
    let state = State::new();
    let (mut node, systemd) = supervised(&state);
    let ready = |node: &Node| format!("MAINPID={}\nREADY=1", node.process.id());
    assert_eq!([(); 3].map(|()| next_notice(&systemd).unwrap()), [&*ready(&node), "WATCHDOG=1", "WATCHDOG=1"]);

    node.take_over(&[]);
    node.process.signal(Signal::TERM);

    let notices = std::iter::from_fn(|| next_notice(&systemd)).filter(|notice| notice != "WATCHDOG=1");
    let mut notices: Vec<_> = notices.take(3).collect();
    notices[..2].sort();
    assert_eq!(notices, [format!("MAINPID={}", node.process.id()), ready(&node), "STOPPING=1".into()]);
    node.process.succeed();
}

#[test]
fn the_watchdog_is_not_fed_while_the_control_plane_hangs() {
    let state = State::new();
    let (node, systemd) = supervised(&state);
    while next_notice(&systemd).unwrap() != "WATCHDOG=1" {}

    let has_ended = hang(&node, "control");

    systemd.set_read_timeout(Some(Duration::from_millis(2500))).unwrap();
    let began = Instant::now();
    while next_notice(&systemd).is_some() && began.elapsed() < TIMEOUT / 2 {}
    let starved = began.elapsed() < TIMEOUT / 2;
    node.process.signal(Signal::KILL);
    wait_until("the thread to end", has_ended);
    assert!(starved);
}
