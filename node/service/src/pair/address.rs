//! Whether this host has the pair's addresses, which keepalived moves.

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use floorplane_runtime::host;
use tokio::net::unix::pipe;
use tokio::sync::watch;

/// The addresses are also checked this often, in case a check has failed, as it does when descriptors run out.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);

pub(super) fn follow(ips: Vec<IpAddr>) -> io::Result<watch::Receiver<bool>> {
    // The netlink socket is read like a pipe, because registering it as one needs no unsafe code.
    let notices = pipe::Receiver::from_owned_fd_unchecked(host::address_notices()?)?;
    let (sender, receiver) = watch::channel(host::has_addresses(&ips)?);
    tokio::spawn(async move {
        loop {
            _ = tokio::time::timeout(CHECK_INTERVAL, drain(&notices)).await;
            if let Ok(now) = host::has_addresses(&ips) {
                sender.send_if_modified(|before| std::mem::replace(before, now) != now);
            }
        }
    });
    Ok(receiver)
}

/// A netlink notice only says that it is time to check again, so its contents are not needed.
async fn drain(notices: &pipe::Receiver) -> io::Result<()> {
    notices.readable().await?;
    while notices.try_read(&mut [0; 1]).is_ok() {}
    Ok(())
}
