//! A node on another host, driven first by the load generator and then by tcpreplay with the generator's export.

use super::*;
use crate::support::veth::{FAR_MAC, Veth};

const TOKEN: &str = "open-sesame";
const LISTENERS: u64 = 4;
const SCENARIO: &str = "[[group]]\ncalls = 3\nmembers = 5\npresses_per_minute = 300\nburst = '200ms'\n\
                        queue_depth = 2\nchurn_per_minute = 600";

/// Starts a node in a namespace of its own, across a veth pair from the caller's device `near`.
fn node_across_a_link(token_file: &str) -> Node {
    let veth = Veth::to_new_namespace();
    veth.near.ip("address add 10.77.0.2/24 dev near\nroute add local 10.78.0.0/24 dev lo");
    veth.far.ip("address add 10.77.0.1/24 dev far\nroute add 10.78.0.0/24 via 10.77.0.2 dev far onlink");
    let options = [("--http", "10.77.0.1:8380"), ("--media-ip", "10.77.0.1"), ("--token-file", token_file)];
    veth.far.enter(|| Node::start_with(&options))
}

#[test]
fn tcpreplay_drives_a_node_from_an_export() {
    let token = tempfile::NamedTempFile::new().unwrap();
    fs::write(&token, TOKEN).unwrap();
    let token = token.path().to_str().unwrap();
    isolated(|| {
        let node = node_across_a_link(token);
        let target = format!("--target {} --token-file {token}", node.api.url);
        Load::start(&format!("{target} --calls 2 --duration 100ms")).finish().expect(0).assert_nothing_lost();
        let arguments = format!("{target} --source-ip 10.78.0.0/24 --scenario s.toml --duration 1s --export out");
        let run = Load::start_with(&arguments, &[("s.toml", SCENARIO)]).finish().expect(0);
        run.assert_nothing_lost();
        assert_mentions(&run.stderr, &["leaves the scenario's churn out"]);

        let pcap = run.path("out/traffic.pcap");
        let mut tshark = tool("tshark");
        let reading = "--enable-heuristic rtp_udp -d rtp.pt==97,amr -o udp.try_heuristic_first:TRUE -T fields \
                       -e amr.wb.toc.ft -e rtcp.app.name -e _ws.malformed -o";
        let rows = Process::output(tshark.args(reading.split(' ')).arg("amr.mode:Wideband AMR").arg("-r").arg(&pcap));
        assert!(rows.lines().all(|row| ["2\t\t", "\tMCPT\t"].contains(&row)), "{rows}");
        assert_eq!(rows.lines().filter(|row| row.starts_with('2')).count() as u64, run.number("packets_sent"));

        let ask = |method, path, body: &[u8]| {
            node.api.send(method, path, &[("Authorization", &format!("Bearer {TOKEN}"))], body)
        };
        let post = |name, status: u16| {
            let reply = ask("POST", "/v1/batch", &fs::read(run.path(name)).unwrap()).expect(200);
            assert!(reply["responses"].as_array().unwrap().iter().all(|one| one["status"] == status), "{reply}");
        };
        let dropped = || -> u64 {
            let metrics = ask("GET", "/metrics", b"").text;
            let samples = metrics.lines().filter(|line| line.contains("reason=\"no_floor\""));
            samples.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
        };
        iptables(&format!("-A INPUT -d 10.78.0.0/24 -p udp -m length --length {SPEECH_BYTES} -j DROP"));
        post("out/setup-001.json", 201);
        Process::output(tool("tcpreplay-edit").args(["-i", "near", "--timer=nano", "--enet-dmac", FAR_MAC]).arg(&pcap));

        // A replay does not wait for grants. If the node is delayed, it may read speech before the request for the
        // floor, and drop that speech.
        let expected = run.number("copies_expected");
        wait_until("every copy", || matched()[0] + LISTENERS * dropped() == expected);
        assert!(matched()[0] > expected / 2);
        post("out/teardown-001.json", 204);
        assert_eq!(ask("GET", "/v1/node", b"").expect(200)["calls"], 0);
    });
}

#[test]
fn an_export_replaces_an_earlier_one_and_nothing_else() {
    let files = [("setup-001.json", "old"), ("setup-002.json", "old"), ("setup-notes.json", "mine")];
    let run = Load::start_with("--calls 1 --duration 40ms --export .", &files).finish().expect(0);
    let [first, second, notes] = files.map(|(name, _)| fs::read_to_string(run.path(name)).ok());
    assert_mentions(&first.unwrap(), &["\"requests\"", "\"local\""]);
    assert_eq!((second, notes.as_deref()), (None, Some("mine")));
    assert_mentions(&run.stderr, &["loopback addresses"]);
}
