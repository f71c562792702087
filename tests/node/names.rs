//! The names that users rely on in their scripts. `tests/fixtures/names.txt` lists them, and none may be removed.
//!
//! `ADD_NAMES=1 tests/run --test node names::` adds new ones.

use std::collections::BTreeSet;
use std::fs;

use crate::pair::etcd::{STATE, with_etcd};
use crate::support::ng::NG;
use crate::support::*;

const SNAPSHOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/names.txt");

type Names = BTreeSet<String>;

fn members(object: &Value) -> Vec<(&String, &Value)> {
    object.as_object().map(|members| members.iter().collect()).unwrap_or_default()
}

fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().map(Vec::as_slice).unwrap_or_default().iter()
}

/// Adds the JSON fields and enum values within a schema. The names of the schemas themselves are left out, because they
/// may change.
fn add_fields(names: &mut Names, description: &Value, at: &str, schema: &Value) {
    if let Some(pointer) = schema["$ref"].as_str() {
        return add_fields(names, description, at, description.pointer(&pointer[1..]).unwrap());
    }
    let values = items(&schema["enum"]).chain(schema.get("const"));
    names.extend(values.filter_map(Value::as_str).map(|value| format!("value {at} {value}")));
    for (name, field) in members(&schema["properties"]) {
        names.insert(format!("field {at}.{name}"));
        add_fields(names, description, &format!("{at}.{name}"), field);
    }
    let parts = ["allOf", "oneOf", "anyOf"].into_iter().flat_map(|kind| items(&schema[kind]));
    parts.for_each(|part| add_fields(names, description, at, part));
    if let Some(item) = schema.get("items") {
        add_fields(names, description, at, item);
    }
}

fn add_api(names: &mut Names, description: &Value) {
    let json = |body: &Value| body["content"]["application/json"]["schema"].clone();
    for (path, operations) in members(&description["paths"]) {
        for (method, operation) in members(operations).into_iter().filter(|(_, operation)| operation.is_object()) {
            let route = format!("{} {path}", method.to_uppercase());
            let query = items(&operation["parameters"]).filter(|parameter| parameter["in"] == "query");
            names.extend(query.map(|parameter| format!("query {route} {}", parameter["name"].as_str().unwrap())));
            names.insert(format!("route {route}"));
            let reply = json(&operation["responses"]["200"]);
            // Lists are skipped, because their items have the same fields as the single resources.
            if !reply["$ref"].as_str().is_some_and(|name| name.ends_with("List")) {
                [json(&operation["requestBody"]), reply]
                    .iter()
                    .for_each(|body| add_fields(names, description, path, body));
            }
        }
    }
    for name in ["Problem", "Event"] {
        add_fields(names, description, &name.to_lowercase(), &description["components"]["schemas"][name]);
    }
}

fn add_commands(names: &mut Names, command: &[&str]) {
    let help = Process::output(floorplane().args(command).arg("-h"));
    let title = [&["floorplane"], command].concat().join(" ");
    let listed =
        |heading| help.lines().skip_while(move |&line| line != heading).skip(1).take_while(|line| !line.is_empty());
    for name in
        listed("Commands:").filter(|line| !line.starts_with("   ")).filter_map(|line| line.split_whitespace().next())
    {
        if name != "help" {
            names.insert(format!("command {title} {name}"));
            add_commands(names, &[command, &[name]].concat());
        }
    }
    let flags = help.lines().filter(|line| line.starts_with("      --") || line.starts_with("  -"));
    let flags = flags.filter_map(|line| line.split([' ', '[', '=']).find(|word| word.starts_with("--")));
    names.extend(flags.filter(|&flag| flag != "--help").map(|flag| format!("flag {title} {flag}")));
    let variables = help.split("[env: ").skip(1).filter_map(|rest| rest.split(['=', ']']).next());
    names.extend(variables.map(|name| format!("variable {name}")));
}

fn add_metrics(names: &mut Names, page: &str) {
    for series in page.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.split(' ').next()) {
        let (name, labels) = series.split_once('{').unwrap_or((series, ""));
        names.insert(format!("metric {name}"));
        for (label, value) in labels.trim_end_matches('}').split(',').filter_map(|pair| pair.split_once('=')) {
            names.insert(format!("label {name} {label}"));
            if label == "reason" {
                names.insert(format!("reason {name} {}", value.trim_matches('"')));
            }
        }
    }
}

/// Starts a node with every option that adds a metric.
fn start_node() -> Node {
    Node::start_with(&[STATE, NG, ("--webhook", "http://127.0.0.1:1/")])
}

#[test]
fn a_counter_is_there_before_its_first_count() {
    let node = Node::start_with(&[NG]);
    let series = || {
        let page = node.api.get("/metrics").text;
        Vec::from_iter(page.lines().filter_map(|line| Some(line.rsplit_once(' ')?.0.to_owned())))
    };
    let at_start = series();

    let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);
    alice.burst(&[&bob]);
    std::net::UdpSocket::bind("127.0.0.1:0").unwrap().send_to(b"junk", node.ng_address()).unwrap();
    for command in ["ping", "offer", "answer", "delete", "query", "dance"] {
        node.ng().send(command, json!({}));
    }

    assert_eq!(node.metric("events_total", "recording.failed"), 0);
    assert_eq!(series(), at_start);
}

#[test]
fn no_route_field_flag_or_metric_has_gone() {
    with_etcd(&[], |_| {
        let node = start_node();
        let mut names = Names::new();
        add_api(&mut names, &node.api.read("/openapi.json"));
        add_metrics(&mut names, &node.api.get("/metrics").text);
        add_commands(&mut names, &[]);

        let listed: Names = fs::read_to_string(SNAPSHOT).unwrap().lines().map(String::from).collect();
        assert_eq!(
            Vec::from_iter(listed.difference(&names)),
            [""; 0],
            "these names are listed in the fixture, and are gone"
        );
        if std::env::var_os("ADD_NAMES").is_some() {
            return fs::write(SNAPSHOT, names.into_iter().map(|name| name + "\n").collect::<String>()).unwrap();
        }
        assert_eq!(
            Vec::from_iter(names.difference(&listed)),
            [""; 0],
            "these names are new: ADD_NAMES=1 adds them to the fixture"
        );
    });
}
