//! Asks a network device's driver about its queues (the ioctl `SIOCETHTOOL`).

use std::io;
use std::os::fd::AsRawFd;

use rustix::net::{AddressFamily, SocketFlags, SocketType};

use super::tables::Link;

const ETHTOOL_GCHANNELS: u32 = 0x3c;

/// `ethtool_channels` of linux/ethtool.h.
#[derive(Default)]
#[repr(C)]
struct Channels {
    command: u32,
    maximums: [u32; 4],
    receive: u32,
    transmit: u32,
    other: u32,
    combined: u32,
}

/// How many transmit queues the device is using. Netlink reports only how many it has allocated.
pub(super) fn active_transmit_queues(link: &Link) -> u32 {
    let mut channels = Channels { command: ETHTOOL_GCHANNELS, ..Channels::default() };
    // SAFETY: the structure is the one that its command reads and writes.
    match unsafe { ethtool(&link.name, &mut channels) } {
        Ok(()) => (channels.transmit + channels.combined).clamp(1, link.queues.max(1)),
        // A driver that does not report its channels cannot be told to use fewer.
        Err(_) => link.queues,
    }
}

/// # Safety
///
/// `data` must begin with an ethtool command, and be the structure that belongs to that command.
unsafe fn ethtool<T>(name: &str, data: &mut T) -> io::Result<()> {
    let socket = rustix::net::socket_with(AddressFamily::INET, SocketType::DGRAM, SocketFlags::CLOEXEC, None)?;
    let ifr_ifru = libc::__c_anonymous_ifr_ifru { ifru_data: std::ptr::from_mut(data).cast() };
    let mut request = libc::ifreq { ifr_name: [0; libc::IFNAMSIZ], ifr_ifru };
    for (character, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *character = byte as libc::c_char;
    }
    // SAFETY: the name ends with a zero, and the caller guarantees that `data` is what the command expects.
    if unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) } == 0 {
        Ok(())
    } else {
        Err(io::Error::last_os_error())
    }
}
