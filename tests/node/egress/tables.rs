//! Which copies fall back from a faster way to a UDP socket, and how the node follows the kernel's routes, rules and neighbours.

use rustix::process::Signal;

use super::lab::{AUTO, Lab, ROUTES, join};
use crate::support::*;

#[test]
fn what_cannot_be_served_exactly_goes_by_socket_on_io_uring() {
    what_cannot_be_served_exactly_goes_by_socket("uring", "xdp");
}

#[test]
fn what_cannot_be_served_exactly_goes_by_socket_on_epoll() {
    what_cannot_be_served_exactly_goes_by_socket("epoll", "xdp");
}

#[test]
fn what_the_packet_socket_cannot_serve_exactly_goes_by_socket() {
    what_cannot_be_served_exactly_goes_by_socket("uring", "packet");
}

fn what_cannot_be_served_exactly_goes_by_socket(io: &str, way: &str) {
    Lab::run(&[("--io", io), ("--egress", way)], |lab| {
        lab.veth.far.ip(&format!("address add 10.77.0.3/24 dev {}", lab.veth.far.name));
        // Each change makes one of the two listeners fall back for the given reason. Replacing "add" by "del" undoes
        // it.
        for (reason, change) in [
            ("policy", "rule add to 10.78.0.1 lookup 7"),
            ("policy", "rule add from 10.77.0.1 lookup 7"),
            ("policy", "rule add not from 10.9.0.0/16 lookup 7"),
            ("policy", "xfrm policy add src 10.77.0.0/24 dst 10.78.0.0/24 dir out"),
            ("policy", "xfrm policy add src fd77::1 dst fd78::/64 dir out"),
            ("route", "route add 10.78.0.0/16 tos 0x18 via 10.77.0.3"),
            ("route", "route add fd78::/64 from fd77::1 via fd77::2"),
            ("route", "route add 10.78.0.1 via 10.77.0.2 realm 5"),
            ("mtu", "route add 10.78.0.1 via 10.77.0.2 mtu 1427"),
            ("mtu", "route add fd78::1 via fd77::2 mtu 1447"),
        ] {
            eprintln!("ip {change}");
            lab.veth.near.ip(change);
            lab.await_way(reason, 1);
            lab.veth.near.ip(&change.replacen(" add ", " del ", 1));
            lab.await_way(lab.way, 2);
        }

        // Only the last of these changes affects a listener. When it takes effect, the node has also seen the others.
        lab.veth.near.ip("rule add from 10.9.0.0/16 lookup 7
             rule add to 10.78.0.2 lookup 7
             rule add priority 40000 lookup 7
             xfrm policy add src 0.0.0.0/0 dst 0.0.0.0/0 dir in
             route add 10.78.0.1 via 10.77.0.2 mtu 1428
             route add blackhole 10.78.0.1 metric 9
             route add blackhole 10.78.0.0/24
             route add fd78::1 via fd77::2 mtu 1300");
        lab.await_way("mtu", 1);
        lab.await_way(lab.way, 1);
        assert_eq!(lab.node.metric("drops_total", ""), 0);
    });
}

#[test]
fn a_route_by_another_interface_takes_the_packet_socket_unless_af_xdp_was_named() {
    for (egress, way) in [(("--egress", "xdp"), "link"), (AUTO, "packet")] {
        Lab::run(&[egress], |lab| {
            lab.veth.near.ip("link add upper link near up type macvlan
                 route add 10.78.0.1 via 10.77.0.2 dev upper onlink");

            lab.await_way(way, 1);
            lab.await_way("xdp", 1);
        });
    }
}

#[test]
fn listeners_are_spread_over_the_paths_of_a_route_and_each_keeps_to_one() {
    for way in ["xdp", "packet"] {
        Lab::run(&[("--egress", way), ("--workers", "1")], |lab| {
            lab.alice.free_floor(&[&lab.four, &lab.six]);
            let members: Vec<_> =
                (0..40).map(|host| join(lab.veth, &lab.call, &host.to_string(), [10, 78, 1, host].into())).collect();
            lab.alice.take_floor(&members.iter().chain([&lab.four, &lab.six]).collect::<Vec<_>>());
            lab.set_neighbours(3, 3);
            lab.set_neighbours(4, 4);
            lab.veth.near.ip("route add 10.78.1.0/24 nexthop via 10.77.0.3 weight 3 nexthop via 10.77.0.4
                 route replace fd78::/64 nexthop via fd77::3 nexthop via fd77::4");
            let capture = lab.capture();
            // Returns the last byte of the MAC address of each copy of one packet.
            let gateways = || {
                let all = lab.count("all");
                lab.alice.speak();
                wait_until("all copies", || lab.count("all") == all + 42);
                capture.frames().iter().map(|frame| frame[5]).collect::<Vec<_>>()
            };
            let count = |gateways: &[u8], last| gateways.iter().filter(|&&other| other == last).count();
            let first = wait_for("the routes to be known", || Some(gateways()).filter(|macs| count(macs, 2) == 1));

            let before = lab.count(way);
            assert_eq!(gateways(), first);
            assert_eq!(lab.count(way), before + 42);
            assert!((28..=33).contains(&count(&first, 3)) && count(&first, 3) + count(&first, 4) == 41, "{first:?}");
        });
    }
}

#[test]
fn a_path_whose_link_has_lost_its_carrier_is_not_used() {
    Lab::run(&[AUTO], |lab| {
        lab.veth.near.ip("link add spare up type veth peer name beyond
             address del 10.77.0.1/24 dev near
             address add 10.77.0.9/24 dev near
             address add 10.77.0.1/32 dev lo
             address add 10.79.0.1/24 dev spare
             neighbour add 10.79.0.2 lladdr 02:00:00:00:00:09 dev spare
             neighbour replace 10.77.0.2 lladdr 02:00:00:00:00:02 dev near
             route replace 10.78.0.0/16 nexthop via 10.79.0.2 weight 200 nexthop via 10.77.0.2");

        lab.await_recovery();
    });
}

/// The kernel sends no netlink notification when it learns a path's MTU by ICMP.
#[test]
fn a_narrow_path_is_left_to_the_kernel() {
    Lab::run(&[], |lab| {
        lab.veth.far.set("ipv4/ip_forward", "1");
        lab.veth.far.ip("link add narrow mtu 1300 up type veth peer name beyond
             link set beyond up
             route add 10.80.0.0/16 dev narrow");
        let leg = json!({"user": "sip:remote@example.org", "media": "10.80.0.1:4000", "floor": "10.80.0.1:4002"});
        lab.veth.near.ip("route add 10.80.0.0/16 via 10.77.0.2");
        lab.node.api.put(&lab.call.leg_path("remote"), leg).expect(201);
        wait_until("small packets to go by AF_XDP", || {
            let before = lab.count(lab.way);
            lab.alice.talk_to(&[&lab.four, &lab.six]);
            lab.count(lab.way) == before + 9
        });

        lab.await_way("route", 1);
    });
}

#[test]
fn a_listener_on_this_host_is_served_by_socket() {
    Lab::run(&[], |lab| {
        let local = lab.call.admit(Client::bind("local", lab.node.ip()), json!({}));

        lab.alice.talk_to(&[&lab.four, &lab.six, &local]);

        assert_eq!(lab.count("route"), 4, "Floor Taken and three packets");
    });
}

#[test]
fn nothing_leaves_the_host_from_a_loopback_address() {
    Lab::run(&[AUTO, ("--media-ip", "inner/127.0.0.1")], |lab| {
        let capture = lab.capture();
        let leg = json!({"user": "sip:inner@example.org", "network": "inner", "media": "10.77.0.2:4000", "floor": "10.77.0.2:4002"});

        lab.node.api.put(&lab.call.leg_path("inner"), leg).expect(201);

        lab.node.await_drops("send_failed", 1);
        assert_eq!(capture.frames(), [[0; 0]; 0]);
    });
}

#[test]
fn what_the_kernel_would_not_send_is_not_sent() {
    Lab::run(&[], |lab| {
        for change in ["route add prohibit 10.78.0.1", "xfrm policy add dst 10.78.0.1 dir out action block"] {
            let before = lab.node.drops("send_failed");
            let undo = change.replace(" action block", "");
            lab.veth.near.ip(change);
            lab.talk_until(change, || lab.node.drops("send_failed") > before);
            lab.veth.near.ip(&undo.replacen(" add ", " del ", 1));
            lab.await_recovery();
        }
    });
}

impl Lab<'_> {
    /// Talks until both the IPv4 and the IPv6 frame are sent by the lab's way to the MAC address that ends in the byte `last`.
    #[track_caller]
    fn await_mac(&self, last: u8) {
        let capture = self.capture();
        wait_until(&format!("frames for MAC address {last}"), || {
            let xdp = self.count(self.way);
            let all = self.node.metric("packets_sent_total", "");
            self.alice.speak();
            wait_until("two copies", || self.node.metric("packets_sent_total", "") == all + 2);
            let macs: Vec<_> = capture.frames().iter().map(|frame| frame[5]).collect();
            macs == [last; 2] && self.count(self.way) == xdp + 2
        });
    }

    /// Adds IPv4 and IPv6 neighbour entries for host number `host`, with a MAC address that ends in the byte `last`.
    fn set_neighbours(&self, host: u8, last: u8) {
        let lines = ["10.77.0.", "fd77::"]
            .map(|link| format!("neighbour replace {link}{host} lladdr 02:00:00:00:00:{last:02x} dev near"));
        self.veth.near.ip(&lines.join("\n"));
    }
}

const OTHER_ROUTES: &str = "route replace 10.78.0.0/16 via 10.77.0.3\nroute replace fd78::/64 via fd77::3";

#[test]
fn a_changed_next_hop_is_followed() {
    Lab::run(&[], |lab| {
        lab.set_neighbours(3, 3);
        lab.veth.near.ip(OTHER_ROUTES);
        lab.await_mac(3);

        lab.set_neighbours(3, 4);
        lab.await_mac(4);

        let before = lab.count("neighbour");
        lab.veth.near.ip("neighbour del 10.77.0.3 dev near");
        lab.talk_until("copies to wait for ARP", || lab.count("neighbour") > before + 3);

        lab.veth.near.ip(ROUTES);
        lab.await_recovery();
    });
}

#[test]
fn a_change_whose_notice_was_lost_is_followed() {
    Lab::run(&[], |lab| {
        lab.set_neighbours(3, 3);
        lab.node.process.signal(Signal::STOP);
        let flood = (0..5000).map(|number| format!("route add blackhole 10.99.{}.{}\n", number / 250, number % 250));
        lab.veth.near.ip(&(flood.collect::<String>() + OTHER_ROUTES));
        let sockets = lab.node.process.proc_file("net/netlink");
        assert!(sockets.lines().skip(1).any(|row| row.split_whitespace().nth(8) != Some("0")), "no drops: {sockets}");
        lab.node.process.signal(Signal::CONT);

        lab.await_mac(3);
    });
}

/// Only media flows, and AF_XDP bypasses the kernel. So the node itself must make the kernel resolve the router's
/// address again.
#[test]
fn a_router_that_changes_its_mac_address_in_silence_is_found_again() {
    Lab::run(&[], |lab| {
        let far = &lab.veth.far.name;
        for family in ["ipv4", "ipv6"] {
            for (name, value) in [
                ("base_reachable_time_ms", "200"),
                ("delay_first_probe_time", "0"),
                ("retrans_time_ms", "50"),
                ("ucast_solicit", "1"),
            ] {
                lab.veth.near.set(&format!("{family}/neigh/near/{name}"), value);
            }
        }
        // The router gets permanent entries for the node. Otherwise its own ARP requests would reveal its new MAC
        // address.
        lab.veth.far.ip(&format!(
            "link set {far} address 02:00:00:00:00:05
             neighbour replace 10.77.0.1 lladdr 02:00:00:00:00:01 dev {far}
             neighbour replace fd77::1 lladdr 02:00:00:00:00:01 dev {far}"
        ));
        let stale = |ip| format!("neighbour replace {ip} lladdr 02:00:00:00:00:02 dev near nud stale\n");
        lab.veth.near.ip(&["10.77.0.2", "fd77::2"].map(stale).concat());

        lab.await_mac(5);
    });
}

#[test]
fn a_link_that_comes_back_is_used_again() {
    Lab::run(&[], |lab| {
        for (end, name) in [(&lab.veth.near, "near"), (&lab.veth.far, &*lab.veth.far.name)] {
            end.ip(&format!("link set {name} down\nlink set {name} up"));
            lab.veth.await_link();
            lab.veth.far.ip(&format!("address replace fd77::2/64 dev {} nodad", lab.veth.far.name));
            lab.veth.near.ip(ROUTES);

            lab.await_recovery();
        }
    });
}

/// This happens when keepalived has moved the address to another host.
#[test]
fn an_address_that_is_no_longer_ours_is_not_used() {
    Lab::run(&[], |lab| {
        lab.veth.near.ip("address add fd77::9/64 dev near nodad\naddress del fd77::1/64 dev near");

        lab.talk_until("a copy by socket", || lab.count("route") > 0);
    });
}
