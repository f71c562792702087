//! Checks an interface for what AF_XDP would bypass: qdiscs, tc filters and captures.

use std::fs;

use super::bpf;
use crate::egress::netlink::ask;
use crate::egress::tables::Link;
use crate::egress::{Egress, Obstacle};

/// The size of `tcmsg`, after which the attributes begin.
const TC_BYTES: usize = 20;
/// The parent of a clsact qdisc's filters for outgoing packets.
const CLSACT_EGRESS: u32 = 0xffff_fff3;
/// The offset of the queue's length in `tc_stats`.
const QUEUE_LENGTH_AT: usize = 28;

struct Qdisc {
    kind: String,
    handle: u32,
    has_backlog: bool,
}

/// `current` is the way by which the workers send now.
pub(in crate::egress) fn check_interface(link: &Link, current: Egress) -> Result<(), Obstacle> {
    let name = || link.name.clone();
    let qdiscs = qdiscs(link.index)?;
    let has_backlog = qdiscs.iter().any(|qdisc| qdisc.has_backlog);
    for Qdisc { kind, handle, .. } in qdiscs {
        let filters_parent = match &*kind {
            // Only the kernel's default qdiscs have no handle, and they cannot be given a rate.
            _ if handle == 0 => continue,
            "ingress" | "mq" | "noqueue" | "pfifo" | "bfifo" | "pfifo_fast" => continue,
            "clsact" => CLSACT_EGRESS,
            "fq_codel" => handle,
            _ => return Err(Obstacle::Qdisc { link: name(), kind }),
        };
        if has_filter(link.index, filters_parent)? {
            return Err(Obstacle::Filter { link: name() });
        }
    }
    if bpf::link_has_program(link.index)? {
        return Err(Obstacle::Filter { link: name() });
    }
    if has_capture(link.index)? {
        return Err(Obstacle::Capture { link: name() });
    }
    if has_backlog && current != Egress::Xdp {
        return Err(Obstacle::Backlog { link: name() });
    }
    Ok(())
}

fn qdiscs(link: u32) -> Result<Vec<Qdisc>, Obstacle> {
    let mut qdiscs = Vec::new();
    ask(None, (libc::RTM_GETQDISC, true), tc_request(link, 0).as_flattened(), |qdisc| {
        if qdisc.u32(4) == link {
            let value = |kind| qdisc.attribute(TC_BYTES, kind).unwrap_or_default();
            let has_backlog = value(libc::TCA_STATS).u32(QUEUE_LENGTH_AT) > 0;
            qdiscs.push(Qdisc { kind: value(libc::TCA_KIND).text(), handle: qdisc.u32(8), has_backlog });
        }
        Ok(())
    })
    .map_err(Obstacle::of_netlink("the qdiscs"))?;
    Ok(qdiscs)
}

fn has_filter(link: u32, parent: u32) -> Result<bool, Obstacle> {
    let mut has_filter = false;
    ask(None, (libc::RTM_GETTFILTER, true), tc_request(link, parent).as_flattened(), |_| {
        has_filter = true;
        Ok(())
    })
    .map_err(Obstacle::of_netlink("the tc filters"))?;
    Ok(has_filter)
}

fn tc_request(link: u32, parent: u32) -> [[u8; 4]; 5] {
    [0, link, 0, parent, 0].map(u32::to_ne_bytes)
}

/// A packet socket gets outgoing frames only if it is bound to all protocols, on this interface or on all of them.
fn has_capture(link: u32) -> Result<bool, Obstacle> {
    let sockets = fs::read_to_string("/proc/thread-self/net/packet").map_err(|source| Obstacle::Unreadable {
        what: "the list of captures",
        source,
        remedy: "mount /proc, or give --egress xdp",
    })?;
    Ok(sockets.lines().any(|row| {
        let mut columns = row.split_whitespace().skip(3);
        let is_for_all_protocols = columns.next() == Some("0003");
        is_for_all_protocols && columns.next().is_some_and(|index| index == "0" || index.parse() == Ok(link))
    }))
}
