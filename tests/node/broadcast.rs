//! The packets that the node sends on a bearer, as the kernel and tshark read them.

use std::fs::File;
use std::io::Write;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use crate::support::arrival::{self, Arrival};
use crate::support::bearer::{Plan, assert_unmap};
use crate::support::host::ip;
use crate::support::*;

on_each_setup!(
    own_network:
    the_kernel_accepts_what_comes_through_the_tunnel,
    multicast_leaves_by_the_chosen_interface_with_its_ttl,
    a_tunnel_has_the_dscp_of_what_it_carries,
);

/// Multicast sockets for a bearer's general purpose subchannel and its first media subchannel. They receive from one
/// device only.
struct Receiver {
    control: UdpSocket,
    media: UdpSocket,
    floor: UdpSocket,
}

impl Receiver {
    fn tune(device: &str, plan: &Plan) -> Self {
        let index = ip(&format!("-o link show {device}")).split(':').next().unwrap().parse().unwrap();
        let [control, media, floor] = [plan.control, plan.subchannels[0][0], plan.subchannels[0][1]].map(|group| {
            let socket = Socket::new(Domain::for_address(group), Type::DGRAM, None).unwrap();
            socket.bind_device(Some(device.as_bytes())).unwrap();
            socket.bind(&group.into()).unwrap();
            match group.ip() {
                IpAddr::V4(group) => socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(index)),
                IpAddr::V6(group) => socket.join_multicast_v6(&group, index),
            }
            .unwrap();
            socket.set_read_timeout(Some(TIMEOUT)).unwrap();
            let socket = socket.into();
            arrival::watch(&socket);
            socket
        });
        Self { control, media, floor }
    }

    #[track_caller]
    fn assert_empty(&self) {
        for socket in [&self.control, &self.media, &self.floor] {
            assert_eq!(arrival::drain(socket), [[0; 0]; 0], "at {:?}", socket.local_addr());
        }
    }
}

/// Gives a device the host number `host` in the networks 10.77.`network`.0/24 and fd77:`network`::/64, and sets it up.
fn bring_up(device: &str, network: usize, host: u8) {
    ip(&format!("address add 10.77.{network}.{host}/24 dev {device}"));
    ip(&format!("address add fd77:{network}::{host}/64 dev {device} nodad"));
    ip(&format!("link set {device} up"));
}

fn await_multicast(device: &str) {
    wait_until("the link", || ip(&format!("-6 route show table local dev {device}")).contains("ff00::/8"));
}

fn address(ipv6: bool, network: usize, host: u8) -> IpAddr {
    if ipv6 { format!("fd77:{network}::{host}") } else { format!("10.77.{network}.{host}") }.parse().unwrap()
}

/// Creates the TUN device `air`. Packets that are written to the returned file arrive on that device.
#[expect(unsafe_code)]
fn tun() -> File {
    let file = File::options().read(true).write(true).open("/dev/net/tun").expect("this test needs /dev/net/tun");
    // SAFETY: all zeros is a valid `ifreq`, and it outlives the call that reads and fills it.
    let result = unsafe {
        let mut request: libc::ifreq = std::mem::zeroed();
        request.ifr_name[..3].copy_from_slice(&b"air".map(|byte| byte as libc::c_char));
        request.ifr_ifru.ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI) as libc::c_short;
        libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request)
    };
    assert_eq!(result, 0, "{}", std::io::Error::last_os_error());
    file
}

fn the_kernel_accepts_what_comes_through_the_tunnel(setup: Setup) {
    isolated(|| {
        let node = setup.start_with(&[("--media-ip", "127.0.0.1"), ("--media-ip", "::1")]);
        let call = node.call("fire", json!({}));
        let [alice, bob] = call.members(["alice", "bob"]);
        for (outer, ipv6) in [("127.0.0.1", false), ("127.0.0.1", true), ("::1", false), ("::1", true)] {
            let plan = Plan::new(1, ipv6, 1);
            let source = address(ipv6, 1, 1);
            let (tun, radio) = isolated(|| {
                let tun = tun();
                bring_up("air", 1, 2);
                await_multicast("air");
                (tun, Receiver::tune("air", &plan))
            });
            let bmsc = node.tunnel("cell", outer.parse().unwrap(), plan, json!({"source": source, "ttl": 7}));
            let pass_on = |socket: &UdpSocket| {
                let mut packet = bmsc.next_packet();
                let checksum = if ipv6 { 46 } else { 26 };
                assert_ne!(packet[checksum..][..2], [0, 0], "the kernel would not check this");
                // A damaged copy is written first. The kernel must drop it, which shows that it does verify checksums.
                for _ in 0..2 {
                    *packet.last_mut().unwrap() ^= 1;
                    (&tun).write_all(&packet).unwrap();
                }
                let Arrival { bytes, from, ttl, .. } = arrival::receive(socket);
                assert_eq!((from.ip(), ttl), (source, Some(7)));
                bytes
            };

            call.map(&bmsc, json!({}));
            bmsc.plan.assert_map(&pass_on(&radio.control), "fire", 0);
            call.report_listening(&bob, &bmsc);
            alice.take_floor(&[]);
            assert_eq!(Message::decode(&pass_on(&radio.floor)).text(field::GRANTED_PARTY), alice.user);
            // The lengths are odd and even, up to the longest packet that a talker may send.
            for payload_bytes in [1, 2, 33, 34, 61, 1387, 1388] {
                let packet = alice.rtp(payload_bytes);
                alice.media.send(&packet);
                assert_eq!(pass_on(&radio.media), packet);
            }
            alice.free_floor(&[]);
            assert_eq!(Message::decode(&pass_on(&radio.floor)).subtype, IDLE);
            call.assert_nothing_more(&[&alice, &bob]);
            call.change_leg(&bob, json!({"bearer": null}));
            bob.expect(IDLE);
            node.api.delete(&bmsc.path).expect(204);
            assert_unmap(&pass_on(&radio.floor), "fire");
            radio.assert_empty();
        }
    });
}

fn multicast_leaves_by_the_chosen_interface_with_its_ttl(setup: Setup) {
    isolated(|| {
        let near = rustix::thread::gettid().as_raw_nonzero();
        // The sockets keep this namespace alive.
        let radios = isolated(|| {
            [0, 1].map(|link| {
                ip(&format!("link add far{link} type veth peer name near{link} netns {near}"));
                bring_up(&format!("far{link}"), link + 1, 2);
                [false, true].map(|ipv6| Receiver::tune(&format!("far{link}"), &Plan::new(1, ipv6, 1)))
            })
        });
        for link in [0, 1] {
            bring_up(&format!("near{link}"), link + 1, 1);
        }
        ip("address add 10.77.2.9/32 dev near1");
        ip("address add fd77:2::9/64 dev near1 nodad preferred_lft 0");
        for device in ["near0", "near1"] {
            await_multicast(device);
            wait_until("the link", || ip(&format!("link show {device}")).contains("state UP"));
        }
        let node = setup.start_with(&[("--media-ip", "10.77.1.1"), ("--dscp-media", "34"), ("--dscp-floor", "26")]);
        let call = node.call("fire", json!({}));
        let [alice, bob] = ["alice", "bob"].map(|name| call.admit(Client::bind(name, node.ip()), json!({})));
        for client in [&alice, &bob] {
            client.expect(IDLE);
        }

        for ipv6 in [false, true] {
            // Each case has two bearers with the same multicast addresses. A bearer is given as (link, host, TTL,
            // settings).
            let by_name = [(0, 1, 5, json!({})), (1, 1, 200, json!({"interface": "near1"}))];
            let second = json!({"interface": address(ipv6, 2, 1), "source": address(ipv6, 2, 9)});
            let by_address = [(0, 1, 1, json!({"interface": "near0"})), (1, 9, 9, second)];
            for bearers in [by_name, by_address] {
                let plans = [1, 2].map(|number| Plan::new(number, ipv6, 1));
                for (link, _, ttl, settings) in &bearers {
                    let body = merged(merged(plans[*link].body(), json!({"ttl": ttl})), settings.clone());
                    node.api.put(&format!("/v1/bearers/{link}"), body).expect(201);
                    node.api.put(&format!("{}/bearers/{link}", call.path), json!({})).expect(201);
                }
                alice.take_floor(&[&bob]);
                let packets = [(); 3].map(|()| alice.speak());
                packets.iter().for_each(|packet| bob.hear(packet));
                alice.free_floor(&[&bob]);

                for &(link, host, ttl, _) in &bearers {
                    let radio = &radios[link][usize::from(ipv6)];
                    let receive = |socket, dscp| {
                        let arrival = arrival::receive(socket);
                        let seen = (arrival.from.ip(), arrival.ttl, arrival.dscp);
                        assert_eq!(seen, (address(ipv6, link + 1, host), Some(ttl), Some(dscp)));
                        arrival.bytes
                    };
                    plans[link].assert_map(&receive(&radio.control, 26), "fire", 0);
                    assert_eq!([(); 3].map(|()| receive(&radio.media, 34)), packets);
                    assert_eq!([(); 2].map(|()| Message::decode(&receive(&radio.floor, 26)).subtype), [TAKEN, IDLE]);
                    node.api.delete(&format!("/v1/bearers/{link}")).expect(204);
                    assert_unmap(&receive(&radio.floor, 26), "fire");
                }
                radios.as_flattened().iter().for_each(Receiver::assert_empty);
            }
        }
        assert_eq!(node.metric("drops_total", ""), 0);
    });
}

/// The address that keepalived moves between the nodes of a pair is such an address.
#[test]
fn a_second_address_in_an_interfaces_subnet_can_be_the_source() {
    isolated(|| {
        ip("link add near type veth peer name far");
        bring_up("near", 1, 1);
        ip("address add 10.77.1.9/24 dev near");
        let node = Node::start();

        let body = merged(Plan::new(1, false, 1).body(), json!({"interface": "near", "source": "10.77.1.9"}));

        assert_eq!(node.api.put("/v1/bearers/cell", body).expect(201)["source"], "10.77.1.9");
    });
}

fn a_tunnel_has_the_dscp_of_what_it_carries(setup: Setup) {
    isolated(|| {
        let node = setup.start_with(&[("--media-ip", "127.0.0.1"), ("--media-ip", "::1")]);
        let call = node.call("fire", json!({}));
        let [alice, bob] = call.members(["alice", "bob"]);
        let tunnels = [("four", 4, "127.0.0.1"), ("six", 6, "::1")].map(|(name, number, outer)| {
            let bmsc = node.tunnel(name, outer.parse().unwrap(), Plan::new(number, false, 1), json!({}));
            arrival::watch(&bmsc.socket);
            call.map(&bmsc, json!({}));
            bmsc
        });

        alice.take_floor(&[&bob]);
        alice.speak();

        for bmsc in tunnels {
            // The three packets are Map Group To Bearer, Floor Taken and speech.
            assert_eq!([(); 3].map(|()| arrival::receive(&bmsc.socket).dscp), [40, 40, 46].map(Some), "{}", bmsc.name);
        }
    });
}

#[test]
fn tshark_reads_the_tunnel_and_a_session() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let bmsc = node.bearer("cell", 1, 1);
    let [alice] = call.members(["alice"]);
    let bob = node.session("bob", json!({}));
    call.connect(&bob);
    call.map(&bmsc, json!({}));
    alice.broadcast(&[&bob], &[(&bmsc, 0)]);
    node.api.post("/v1/bearers/cell/page", json!({"group": "fire"})).expect(204);
    bmsc.expect_map("fire", 0);
    bmsc.expect_paging("fire");
    node.api.delete(&call.path).expect(204);
    bmsc.expect_unmap("fire", 0);
    bob.expect_disconnect("fire", None);

    let tunnel = bmsc.socket.local_addr().unwrap();
    let [media, floor] = bmsc.plan.subchannels[0];
    let ports =
        [(tunnel, "ip"), (bmsc.plan.control, "rtcp"), (media, "rtp"), (floor, "rtcp"), (bob.floor.node, "rtcp")];
    let rules = ports.map(|(address, protocol): (SocketAddr, _)| format!("udp.port=={},{protocol}", address.port()));
    let rows = tshark::read_packets(&[&bmsc.log.borrow()[..], &bob.floor.log.borrow()].concat(), &rules);

    assert!(rows.iter().all(|row| row.get("malformed").is_empty()), "{rows:#?}");
    let (tunnelled, session) = rows.split_at(bmsc.log.borrow().len());
    let kinds = |rows: &[tshark::Row]| {
        let kind = |row: &tshark::Row| match row.get("app") {
            "" => format!("RTP {}", row.get("rtp_ssrc")),
            "MCPT" => row.name().into(),
            app => format!("{app} {}", row.get("subtype")),
        };
        rows.iter().map(kind).collect::<Vec<_>>()
    };
    let rtp = &format!("RTP {:#010x}", alice.ssrc);
    assert_eq!(kinds(tunnelled), ["MCMC 0", "Floor Taken", rtp, rtp, rtp, "Floor Idle", "MCMC 2", "MCMC 1"]);
    assert_eq!(tunnelled[1].get("party"), alice.user);
    assert_eq!(kinds(session), ["MCPC 16", "MCPC 2", "Floor Idle", "Floor Taken", "Floor Idle", "MCPC 17"]);
}
