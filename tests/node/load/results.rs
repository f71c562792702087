//! The load generator's outputs: JSON, the table, the histogram log, the HTML report, and the search for the highest
//! load.

use base64::prelude::*;
use hdrhistogram::Histogram;
use hdrhistogram::serialization::Deserializer;
use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};

use super::*;

#[test]
fn a_run_against_its_own_node_gives_the_same_figures_in_every_form() {
    let arguments = "--calls 3 --listeners 4 --duration 1s --max-loss 0 --max-p99 20s --hdr-log log.hlog";
    let run = Load::start(arguments).finish().expect(0);

    assert_has(&run.json, json!({"copies_expected": 600, "copies_received": 600, "floor_requests": 3}));
    assert_mentions(&run.table, &["600 expected, 600 received, 0 lost", "KPI 1: p95 < 300 ms", "thresholds held"]);
    assert_mentions(&run.stderr, &["copies/s"]);
    let log = fs::read(run.path("log.hlog")).unwrap();
    for (name, count) in [("access_us", 3), ("media_us", 600), ("late_entry_us", 0), ("setup_us", 3)] {
        let mut sum = Histogram::<u64>::new(2).unwrap();
        for entry in IntervalLogIterator::new(&log) {
            if let LogEntry::Interval(interval) = entry.unwrap()
                && interval.tag().unwrap().as_str() == name
            {
                let bytes = BASE64_STANDARD.decode(interval.encoded_histogram()).unwrap();
                sum += Deserializer::new().deserialize::<u64, _>(&mut &bytes[..]).unwrap();
            }
        }
        let [p50, p95, p99, p99_9, max] = [0.5, 0.95, 0.99, 0.999, 1.0].map(|level| sum.value_at_quantile(level));
        assert_eq!(sum.len(), count, "{name}");
        assert_eq!(
            run.json[name],
            json!({"count": count, "p50": p50, "p95": p95, "p99": p99, "p99_9": p99_9, "max": max})
        );
    }
}

#[test]
fn the_page_needs_nothing_else_and_keeps_a_name_as_text() {
    let scenario = "name = \"<script>\\u001b[2J&\"\n[[group]]\ncalls = 1\nmembers = 2";
    let load = Load::start_with("--scenario s.toml --duration 300ms --report page.html", &[("s.toml", scenario)]);
    let run = load.finish().expect(0);

    let page = fs::read_to_string(run.path("page.html")).unwrap();
    assert_mentions(&page, &["<h1>&lt;script&gt;", "Percentiles", "Delay over time", "<polyline"]);
    assert_eq!(page.matches("<svg").count(), 3);
    for outside in ["<script", "src=", "href=", "url(", "NaN"] {
        assert!(!page.contains(outside), "the page has {outside}");
    }
    assert!(!run.table.contains('\u{1b}'));
}

#[test]
fn json_can_take_the_place_of_the_table() {
    let output = Process::output(floorplane().args("load --calls 1 --duration 100ms --json -".split(' ')));
    assert_eq!(serde_json::from_str::<Value>(&output).unwrap()["copies_received"], 50);
}

#[test]
fn the_search_finds_the_load_at_which_copies_begin_to_be_lost() {
    isolated(|| {
        let node = Node::start();
        // Handsets get consecutive addresses, so this address belongs to the listener of the sixth call.
        iptables(&format!("-A INPUT -d 127.200.0.12 -p udp -m length --length {SPEECH_BYTES} -j DROP"));
        let search = "--find-max --calls 3 --listeners 1 --duration 100ms --max-p99 20s --threads 1";
        let arguments = format!("--target {} --source-ip 127.200.0.0/24 {search} --report page.html", node.api.url);
        let run = Load::start(&arguments).finish().expect(0);

        let steps = run.json["find_max"]["steps"].as_array().unwrap();
        let steps: Vec<_> = steps.iter().map(|step| json!([step["calls"], step["passed"]])).collect();
        assert_eq!(json!(steps), json!([[3, true], [6, false], [4, true], [5, true]]));
        assert_has(&run.json, json!({"calls": 5, "copies_lost": 0, "find_max": {"calls": 5}}));
        assert_mentions(&run.table, &["The most calls within the thresholds: 5"]);
        assert_mentions(&fs::read_to_string(run.path("page.html")).unwrap(), &["The search", "5 of 30 copies"]);
        assert_eq!(node.api.read("/v1/node")["calls"], 0);
    });
}

#[test]
fn the_search_ends_at_a_full_node_at_its_ceiling_or_with_nothing() {
    let node = Node::start_with(&[("--max-legs", "7")]);
    let search = |more: &str| {
        let common = "--find-max --calls 2 --listeners 1 --duration 60ms";
        Load::start(&format!("--target {} {common} {more}", node.api.url)).finish()
    };
    assert_has(&search("--max-p99 20s").expect(0).json["find_max"], json!({"calls": 3, "limit": "setup"}));
    let capped = search("--max-p99 20s --max-calls 2").expect(0);
    assert_has(&capped.json["find_max"], json!({"calls": 2, "limit": "max_calls"}));
    assert_eq!(search("--max-p99 1us").expect(1).json["find_max"]["calls"], 0);
    assert_eq!(node.api.read("/v1/node")["calls"], 0);
}
