//! A node, a router at the other end of its link, and clients behind that router.

use std::io::Read;
use std::net::IpAddr;
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use crate::support::veth::Veth;
use crate::support::*;

pub(super) const ROUTES: &str = "route replace 10.78.0.0/16 via 10.77.0.2\nroute replace fd78::/64 via fd77::2";
pub(super) const OPTIONS: [(&str, &str); 4] =
    [("--egress", "xdp"), ("--media-ip", "10.77.0.1"), ("--media-ip", "fd77::1"), ("--max-talker-pps", "100000")];
pub(super) const AUTO: (&str, &str) = ("--egress", "auto");

/// Runs a command, whose words are separated by spaces, in a namespace. Returns what it printed.
#[track_caller]
pub(super) fn run_in(namespace: &host::Namespace, command: &str) -> String {
    let (program, arguments) = command.split_once(' ').unwrap();
    namespace.enter(|| Process::output(tool(program).args(arguments.split(' '))))
}

/// Runs `test` in the node's namespace. The node is host 1 on 10.77.0.0/24 and fd77::/64, and the router is host 2.
pub(super) fn with_network(test: impl FnOnce(&Veth) + Send) {
    let veth = isolated(Veth::from_here);
    let far = &veth.far.name;
    veth.far.ip(&format!(
        "address add 10.77.0.2/24 dev {far}
         address add fd77::2/64 dev {far} nodad
         route add local 10.78.0.0/16 dev lo
         address add fd78::1/64 dev lo nodad"
    ));
    veth.near.set("ipv6/conf/near/keep_addr_on_down", "1");
    veth.near.ip(&format!("address add 10.77.0.1/24 dev near\naddress add fd77::1/64 dev near nodad\n{ROUTES}"));
    veth.near.enter(|| test(&veth));
}

/// A call in which Alice, who is on the link itself, has the floor. Two listeners behind the router hear her,
/// one over IPv4 and one over IPv6.
pub(super) struct Lab<'a> {
    pub(super) veth: &'a Veth,
    pub(super) node: &'a Node,
    pub(super) call: Call<'a>,
    pub(super) alice: Client,
    pub(super) four: Client,
    pub(super) six: Client,
    /// The way by which the node sends when nothing makes it fall back.
    pub(super) way: &'static str,
}

impl Lab<'_> {
    pub(super) fn run(options: &[(&str, &str)], test: impl FnOnce(&Lab<'_>) + Send) {
        let way = ["socket", "packet"].into_iter().find(|&way| options.contains(&("--egress", way))).unwrap_or("xdp");
        with_network(|veth| Self::run_on(veth, options, way, test));
    }

    pub(super) fn run_on(veth: &Veth, options: &[(&str, &str)], way: &'static str, test: impl FnOnce(&Lab<'_>)) {
        let has_egress = options.iter().any(|&(flag, _)| flag == "--egress");
        let node = Node::start_with(&[&OPTIONS[usize::from(has_egress)..], options].concat());
        let call = node.call("fire", json!({}));
        let [alice, four, six] = [("alice", "10.77.0.2"), ("four", "10.78.0.1"), ("six", "fd78::1")]
            .map(|(name, ip)| join(veth, &call, name, ip.parse().unwrap()));
        alice.take_floor(&[&four, &six]);
        let lab = Lab { veth, node: &node, call, alice, four, six, way };
        lab.await_way(way, 2);
        test(&lab);
    }

    /// Counts the datagrams sent in a way, which is "xdp", "packet", "socket" or "all". Any other word is a reason, and then it
    /// counts those that were sent by socket for that reason.
    pub(super) fn count(&self, way: &str) -> u64 {
        match way {
            "xdp" => self.node.metric("xdp_packets_sent_total", ""),
            "packet" => self.node.metric("packet_socket_packets_sent_total", ""),
            "socket" => self.count("all") - self.count("xdp") - self.count("packet"),
            "all" => self.node.metric("packets_sent_total", ""),
            reason => self.node.metric("xdp_fallbacks_total", &format!("reason=\"{reason}\"")),
        }
    }

    /// Talks until this many copies of one packet are sent in this way. Meanwhile both listeners must receive every
    /// packet.
    #[track_caller]
    pub(super) fn await_way(&self, way: &str, copies: u64) {
        wait_until(&format!("{copies} copies by way of {way}"), || {
            let before = self.count(way);
            let packet = self.alice.rtp(1388);
            self.alice.media.send(&packet);
            self.four.hear(&packet);
            self.six.hear(&packet);
            self.count(way) == before + copies
        });
    }

    /// Talks until `holds` is true. Packets may be lost meanwhile.
    #[track_caller]
    pub(super) fn talk_until(&self, what: &str, mut holds: impl FnMut() -> bool) {
        wait_until(what, || {
            self.alice.speak();
            holds()
        });
    }

    /// Talks until both listeners hear Alice again, and by the lab's way.
    #[track_caller]
    pub(super) fn await_recovery(&self) {
        let mut heard = [false; 2];
        let listeners = [&self.four, &self.six];
        listeners.iter().for_each(|listener| _ = arrival::drain(&listener.media.socket));
        let mut spoken = Vec::new();
        wait_until("both to hear again", || {
            spoken.push(self.alice.speak());
            for (heard, listener) in heard.iter_mut().zip(listeners) {
                *heard |= arrival::drain(&listener.media.socket).iter().any(|packet| spoken.contains(packet));
            }
            heard == [true; 2]
        });
        let last = self.alice.speak();
        for listener in listeners {
            while listener.media.receive() != last {}
        }
        self.await_way(self.way, 2);
    }

    /// Starts to capture the frames that reach the far end of the link, whatever their MAC address.
    pub(super) fn capture(&self) -> Capture {
        let socket = self.veth.far.enter(|| packet_socket(libc::ETH_P_ALL));
        rustix::net::sockopt::set_socket_recv_buffer_size_force(&socket, 8 << 20).unwrap();
        socket.set_nonblocking(true).unwrap();
        Capture(socket)
    }
}

pub(super) fn join(veth: &Veth, call: &Call<'_>, name: &str, ip: IpAddr) -> Client {
    let client = call.admit(veth.far.enter(|| Client::bind(name, ip)), json!({}));
    client.expect(IDLE);
    client
}

/// Opens a socket that receives the frames of an EtherType, on all interfaces of the calling thread's namespace.
pub(super) fn packet_socket(protocol: i32) -> Socket {
    let socket = Socket::new(Domain::PACKET, Type::RAW, Some(i32::from((protocol as u16).to_be()).into())).unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    socket
}

pub(super) struct Capture(Socket);

impl Capture {
    /// Returns the UDP frames that the node has sent since the previous call of this method.
    pub(super) fn frames(&self) -> Vec<Vec<u8>> {
        let mut buffer = [0; 2048];
        let all = std::iter::from_fn(|| (&self.0).read(&mut buffer).ok().map(|length| buffer[..length].to_vec()));
        let is_udp = |frame: &[u8]| matches!((frame[12], frame[23], frame[20]), (0x08, 17, _) | (0x86, _, 17));
        all.filter(|frame| frame[6..12] == [2, 0, 0, 0, 0, 1] && is_udp(frame)).collect()
    }

    /// Has tshark decode those frames and verify their checksums. Returns these fields of each frame, joined by commas.
    pub(super) fn read(&self, fields: &[&str]) -> Vec<String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut writer = pcap_file::pcap::PcapWriter::new(file.as_file()).unwrap();
        for frame in self.frames() {
            let packet = pcap_file::pcap::PcapPacket::new(Duration::ZERO, frame.len() as u32, &frame);
            writer.write_packet(&packet.unwrap()).unwrap();
        }
        let mut tshark = tool("tshark");
        tshark.args(["-n", "-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE", "-T", "fields"]);
        tshark.args(fields.iter().flat_map(|field| ["-e", field])).arg("-r").arg(file.path());
        let row = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(",");
        Process::output(&mut tshark).lines().map(row).collect()
    }
}
