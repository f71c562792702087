//! Keeps tests apart from each other, and from whatever else runs on the machine.
//!
//! A namespace or a seccomp filter applies to one thread and to the processes that this thread starts. So each is set
//! up on a new thread, and the kernel removes it when the last of its users has gone, however the test ends.

use std::fs::{self, File};
use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::{AtomicU32, Ordering};

use rustix::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space, unshare_unsafe};

use crate::process::{Process, tool};
use crate::wait::join;

/// A network namespace. It exists at least as long as this value.
#[derive(Debug)]
pub struct Namespace(File);

impl Namespace {
    /// A new namespace, which has only its loopback device.
    pub fn create() -> Self {
        isolated(Self::current)
    }

    /// The namespace of the calling thread.
    pub fn current() -> Self {
        Self::open("/proc/thread-self/ns/net")
    }

    pub(crate) fn open(path: &str) -> Self {
        Self(File::open(path).unwrap())
    }

    /// A path by which another process can open the namespace.
    pub(crate) fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    /// Runs `work` in the namespace. Sockets that it opens and processes that it starts stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_own_thread(|| {
            move_into_link_name_space(self.0.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
            work()
        })
    }

    /// Runs each line as an `ip` command in the namespace.
    pub fn ip(&self, lines: &str) {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, format!("{lines}\n")).unwrap();
        self.enter(|| Process::output(tool("ip").arg("-batch").arg(file.path())));
    }

    /// Sets a sysctl of the namespace, given by its path under /proc/sys/net.
    pub fn set(&self, name: &str, value: &str) {
        self.enter(|| fs::write(format!("/proc/sys/net/{name}"), value).unwrap());
    }
}

/// Returns a new number each time. Another test process is very unlikely to get the same one.
pub fn serial() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    std::process::id().wrapping_mul(2048).wrapping_add(NEXT.fetch_add(1, Ordering::Relaxed))
}

/// Returns a new address in 127.0.0.0/8, so that all of its ports are free.
pub fn own_loopback() -> IpAddr {
    let number = serial();
    Ipv4Addr::new(127, (1 + number / 254 / 256 % 254) as u8, (number / 254) as u8, (1 + number % 254) as u8).into()
}

/// Runs `test` in a new network namespace, which has only its loopback device.
pub fn isolated<T: Send>(test: impl FnOnce() -> T + Send) -> T {
    on_own_thread(|| {
        unshare(UnshareFlags::NEWNET);
        ip("link set lo up");
        test()
    })
}

/// Runs `test` in a new mount namespace, so that whatever it mounts is unmounted when it ends.
pub fn with_own_mounts(test: impl FnOnce() + Send) {
    on_own_thread(|| {
        unshare(UnshareFlags::NEWNS);
        Process::output(tool("mount").args(["--make-rprivate", "/"]));
        test();
    });
}

#[expect(unsafe_code)]
fn unshare(namespace: UnshareFlags) {
    // SAFETY: the callers unshare only a namespace. The descriptor table stays shared with the other threads.
    unsafe { unshare_unsafe(namespace) }.expect("making a namespace needs root: use tests/run");
}

/// Runs one `ip` command in the calling thread's namespace, and returns what it printed.
#[track_caller]
pub fn ip(arguments: &str) -> String {
    Process::output(tool("ip").args(arguments.split(' ')))
}

/// Runs `test` where `io_uring_setup` fails, as it does under Docker's default profile.
#[expect(unsafe_code)]
pub fn without_io_uring(test: impl FnOnce() + Send) {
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

fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let builder = std::thread::Builder::new().name(std::thread::current().name().unwrap_or("test").into());
    std::thread::scope(|scope| join(builder.spawn_scoped(scope, work).unwrap()))
}
