//! Keeps tests apart from each other, and from whatever else runs on the machine.
//!
//! A network namespace and a seccomp filter belong to one thread and to the processes that it starts. So each gets
//! a thread of its own, and is gone with the last of them, however the test ends.

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::{AtomicU32, Ordering};

use super::{Process, tool};

/// A number that differs between calls, and most likely between processes.
pub(crate) fn serial() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    std::process::id().wrapping_mul(2048).wrapping_add(NEXT.fetch_add(1, Ordering::Relaxed))
}

/// An address in 127.0.0.0/8 on which all ports are free.
pub(crate) fn own_loopback() -> IpAddr {
    let number = serial();
    Ipv4Addr::new(127, (1 + number / 254 / 256 % 254) as u8, (number / 254) as u8, (1 + number % 254) as u8).into()
}

/// Runs `test` in a new network namespace, which has only its loopback device.
#[expect(unsafe_code)]
pub(crate) fn isolated<T: Send>(test: impl FnOnce() -> T + Send) -> T {
    on_own_thread(|| {
        // SAFETY: no pointer is passed, and the descriptor table stays shared with the other threads.
        let result = unsafe { libc::unshare(libc::CLONE_NEWNET) };
        let error = io::Error::last_os_error();
        assert_eq!(result, 0, "this test needs root, to make a network namespace ({error}): use tests/run");
        ip("link set lo up");
        test()
    })
}

/// Runs `test` in a new mount namespace, so that what it mounts is gone with it.
#[expect(unsafe_code)]
pub(crate) fn with_own_mounts(test: impl FnOnce() + Send) {
    on_own_thread(|| {
        // SAFETY: no pointer is passed, and the descriptor table stays shared with the other threads.
        let result = unsafe { libc::unshare(libc::CLONE_NEWNS) };
        assert_eq!(result, 0, "this test needs root, to mount ({}): use tests/run", io::Error::last_os_error());
        Process::output(tool("mount").args(["--make-rprivate", "/"]));
        test();
    });
}

#[track_caller]
pub(crate) fn ip(arguments: &str) -> String {
    Process::output(tool("ip").args(arguments.split(' ')))
}

/// Runs `test` where `io_uring_setup` fails, as it does under Docker's default profile.
#[expect(unsafe_code)]
pub(crate) fn without_io_uring(test: impl FnOnce() + Send) {
    on_own_thread(|| {
        let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
        let mut steps = [
            step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
            step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, libc::SYS_io_uring_setup as u32),
            step(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32),
            step(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_ALLOW),
        ];
        let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
        rustix::thread::set_no_new_privs(true).unwrap();
        let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
        // SAFETY: `program` and `steps` outlive the call, in which the kernel copies them.
        let result = unsafe { libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program) };
        assert_eq!(result, 0, "this test needs seccomp: {}", io::Error::last_os_error());
        test();
    });
}

pub(super) fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let builder = std::thread::Builder::new().name(std::thread::current().name().unwrap_or("test").into());
    let outcome = std::thread::scope(|scope| builder.spawn_scoped(scope, work).unwrap().join());
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
