//! The bearer token and TLS, and reading them again on SIGHUP.

use std::fs;
use std::path::Path;

use rustix::process::Signal;

use crate::support::node::command;
use crate::support::*;

fn status_with(node: &Node, token: &str) -> u16 {
    node.api.send("GET", "/v1/node", &[("Authorization", &format!("Bearer {token}"))], b"").status
}

/// Writes `NAME.crt` and `NAME.key`, and returns their paths.
pub(crate) fn certificate(directory: &Path, name: &str) -> [String; 2] {
    let [certificate, key] = ["crt", "key"].map(|ending| format!("{}/{name}.{ending}", directory.display()));
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 \
                   -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1 -subj";
    let mut openssl = tool("openssl");
    Process::output(openssl.args(request.split(' ')).args([
        &format!("/CN={name}"),
        "-out",
        &certificate,
        "-keyout",
        &key,
    ]));
    [certificate, key]
}

/// Makes a request with curl, and returns its status, or `None` if no reply came.
fn curl(url: &str, trusted: &str, token: &str) -> Option<u16> {
    let mut curl = tool("curl");
    curl.args(["-q", "--silent", "--noproxy", "*", "--output", "/dev/null", "--write-out", "%{http_code}"]);
    let ended = Process::run(curl.args(["--cacert", trusted, "--oauth2-bearer", token, &format!("{url}/v1/node")]));
    ended.stdout.parse().ok().filter(|_| ended.code == Some(0))
}

#[test]
fn the_token_guards_all_but_the_health_routes() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "open-sesame\n").unwrap();
    let node = Node::start_with(&[("--token-file", file.path().to_str().unwrap()), ("--log", "trace")]);

    for path in ["/healthz", "/readyz"] {
        node.api.read(path);
    }
    for path in ["/metrics", "/openapi.json", "/v1/node", "/v1/calls", "/v1/events", "/nowhere"] {
        let refusal = node.api.get(path);
        refusal.assert_problem(401, "unauthorized", None);
        assert_eq!(refusal.header("www-authenticate"), "Bearer");
    }
    node.api.put("/v1/calls/fire", json!({})).assert_problem(401, "unauthorized", None);
    let tokens = ["open-sesame", "open-sesam", "open-sesame2", "OPEN-SESAME"];
    assert_eq!(tokens.map(|token| status_with(&node, token)), [200, 401, 401, 401]);
    assert_eq!(
        node.api.send("GET", "/v1/node", &[("Authorization", "Bearer open-sesame")], b"").expect(200)["calls"],
        0
    );
    assert!(!node.process.stderr().contains("open-sesame"), "the token is in the log");
}

#[test]
fn sighup_reads_the_token_again_and_keeps_the_old_one_if_the_file_is_bad() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "first").unwrap();
    let node = Node::start_with(&[("--token-file", file.path().to_str().unwrap())]);

    fs::write(&file, "second").unwrap();
    assert_eq!(status_with(&node, "first"), 200);
    node.process.signal(Signal::HUP);
    wait_until("the new token to hold", || status_with(&node, "second") == 200);
    assert_eq!(status_with(&node, "first"), 401);

    fs::write(&file, "\n").unwrap();
    node.process.signal(Signal::HUP);
    node.await_log("is empty");
    assert_eq!(status_with(&node, "second"), 200);
    node.api.get("/v1/node").assert_problem(401, "unauthorized", None);
}

#[test]
fn sighup_without_credentials_disturbs_nothing() {
    let node = Node::start();
    let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);

    node.process.signal(Signal::HUP);

    node.await_log("SIGHUP");
    alice.burst(&[&bob]);
}

#[test]
fn https_is_served_and_sighup_changes_the_certificate() {
    let directory = tempfile::tempdir().unwrap();
    let [first, second, live] = ["first", "second", "live"].map(|name| certificate(directory.path(), name));
    let install = |pair: &[String; 2]| pair.iter().zip(&live).for_each(|(from, to)| _ = fs::copy(from, to).unwrap());
    install(&first);
    let token = format!("{}/token", directory.path().display());
    fs::write(&token, "secret").unwrap();
    let node = Node::start_with(&[("--tls-cert", &live[0]), ("--tls-key", &live[1]), ("--token-file", &token)]);
    let url = &node.api.url;

    assert!(url.starts_with("https://"));
    assert_eq!(curl(url, &first[0], "secret"), Some(200));
    assert_eq!(curl(url, &first[0], "guess"), Some(401));
    assert_eq!(curl(url, &second[0], "secret"), None);
    assert_eq!(curl(&url.replace("https", "http"), &first[0], "secret"), None);

    install(&second);
    node.process.signal(Signal::HUP);
    wait_until("the new certificate", || curl(url, &second[0], "secret") == Some(200));
    assert_eq!(curl(url, &first[0], "secret"), None);

    // A renewal is half done: the certificate has been replaced, but its key has not.
    fs::copy(&first[0], &live[0]).unwrap();
    node.process.signal(Signal::HUP);
    node.await_log("--tls-key");
    assert_eq!(curl(url, &second[0], "secret"), Some(200));
}

#[test]
fn bad_credentials_fail_the_start() {
    let directory = tempfile::tempdir().unwrap();
    let [one, other] = ["one", "other"].map(|name| certificate(directory.path(), name));
    let empty = format!("{}/empty", directory.path().display());
    fs::write(&empty, "").unwrap();

    for (options, words) in [
        (&[("--token-file", &*empty)][..], ["--token-file", "empty"]),
        (&[("--tls-cert", &empty), ("--tls-key", &one[1])], ["--tls-cert", "PEM"]),
        (&[("--tls-cert", &one[0]), ("--tls-key", &one[0])], ["--tls-key", "PEM"]),
        (&[("--tls-cert", &one[0]), ("--tls-key", &other[1])], ["--tls-key", "--tls-cert"]),
    ] {
        Process::run(&mut command("serve", options)).assert_refused(&words);
    }
}

#[test]
fn web_pages_cannot_drive_a_node_that_has_no_token() {
    let node = Node::start();
    let put = |host, origin| node.api.send("PUT", "/v1/calls/fire", &[("Host", host), ("Origin", origin)], b"{}");

    put("localhost:8380", "http://pages.example").assert_problem(403, "forbidden", None);
    put("pages.example:8380", "http://pages.example:8380").assert_problem(403, "forbidden", None);
    put("localhost:8380", "http://localhost:8380").expect(201);
}
