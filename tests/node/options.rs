//! Flags, the environment and the configuration file.

use std::fs;
use std::process::Command;

use tempfile::TempDir;

use crate::support::node::command;
use crate::support::*;

/// A `serve` command whose only option is a configuration file with this text.
fn serve_from(text: impl AsRef<[u8]>) -> (Command, TempDir) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("floorplane.toml");
    fs::write(&path, text).unwrap();
    let mut command = floorplane();
    command.args(["serve", "--config"]).arg(path);
    (command, directory)
}

#[test]
fn a_flag_beats_the_environment_which_beats_the_file() {
    let ip = own_loopback();
    let (mut serve, _directory) = serve_from(format!(
        "http = '127.0.0.1:0'\nmedia_ip = '{ip}'\nports = '21000-21031'\nworkers = 1\nio = 'uring'\n"
    ));
    serve.env("FLOORPLANE_WORKERS", "2").env("FLOORPLANE_IO", "epoll").args(["--workers", "3"]);

    let node = Node::spawn(serve);

    assert_has(&node.api.read("/v1/node"), json!({"workers": 3, "io": "epoll"}));
    let [alice] = node.call("fire", json!({})).members(["alice"]);
    assert_eq!(alice.media.node.ip(), ip);
    assert!((21_000..21_032).contains(&alice.media.node.port()));
}

#[test]
fn several_addresses_can_be_given_in_each_way() {
    let [access, core] = ["access", "core"].map(|name| format!("{name}/{}", own_loopback()));
    let base = "http = '127.0.0.1:0'\nports = '20000-20031'\nworkers = 2\n";
    let (from_file, _first) = serve_from(format!("{base}media_ip = ['{access}', '{core}']"));
    let (mut from_environment, _second) = serve_from(base);
    from_environment.env("FLOORPLANE_MEDIA_IP", format!("{access},{core}"));

    for serve in [from_file, from_environment] {
        let node = Node::spawn(serve);
        let console = node.call("fire", json!({})).join("console", json!({"network": "core"}));
        assert_eq!(format!("core/{}", console.media.node.ip()), core);
    }
}

#[test]
fn files_from_windows_are_read() {
    let ip = own_loopback();
    let lines = ["\u{feff}http = '127.0.0.1:0'", &format!("media_ip = '{ip}'"), "workers = 1", "token_file = 'token'"];
    let (serve, directory) = serve_from(lines.join("\r\n") + "\r\n");
    fs::write(directory.path().join("token"), "\u{feff}secret\r\n").unwrap();

    let node = Node::spawn(serve);

    assert_eq!(node.api.send("GET", "/v1/node", &[("Authorization", "Bearer secret")], b"").expect(200)["workers"], 1);
}

#[test]
fn a_bad_file_is_refused_with_the_key_at_fault() {
    let utf16: Vec<u8> = "\u{feff}workers = 1".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let cases: [(&[u8], &str); 7] = [
        (b"wrokers = 1", "wrokers"),
        (b"workers = 'many'", "workers"),
        (b"dscp_media = 64", "dscp_media"),
        (b"ports = true", "ports"),
        (b"record_dir = true", "record_dir"),
        (b"workers = = 1", "TOML"),
        (&utf16, "UTF-8"),
    ];
    for (text, word) in cases {
        let (file, _directory) = serve_from(text);
        Process::run(command("serve", &[]).args(file.get_args().skip(1))).assert_refused(&["floorplane.toml", word]);
    }
    Process::run(&mut command("serve", &[("--config", "/nonexistent.toml")])).assert_refused(&["/nonexistent.toml"]);
}

#[test]
fn a_bad_value_is_refused_with_its_flag() {
    for option in [
        ("--http", "localhost"),
        ("--media-ip", "127.0.0"),
        ("--ports", "20100-20000"),
        ("--ports", "20000-70000"),
        ("--workers", "0"),
        ("--io", "select"),
        ("--dscp-floor", "64"),
        ("--max-legs", "0"),
        ("--max-talker-pps", "0"),
        ("--log", "verbose"),
        ("--tls-cert", "certificate-without-a-key.pem"),
    ] {
        Process::run(&mut command("serve", &[option])).assert_refused(&[option.0]);
    }
    Process::run(command("serve", &[]).env("FLOORPLANE_DSCP_MEDIA", "high")).assert_refused(&["high"]);
}

#[test]
fn a_misspelt_key_is_named_with_the_nearest_right_one() {
    let advice = [
        ("wrokers", "`workers`?"),
        ("Media-IP", "`media_ip`?"),
        ("token", "`token_file`?"),
        ("zzz", "the keys are http,"),
    ];
    for (key, advice) in advice {
        let (mut serve, _directory) = serve_from(format!("{key} = 1"));
        Process::run(&mut serve).assert_refused(&[&format!("`{key}`"), advice]);
    }
}

#[test]
fn a_misspelt_variable_is_warned_of() {
    let mut serve = command("serve", &[]);
    serve.env("FLOORPLANE_WROKERS", "1");

    let node = Node::spawn(serve);

    let log = node.process.stderr();
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let warns = |line: &Value| line["level"] == "WARN" && line["message"].to_string().contains("FLOORPLANE_WROKERS");
    assert!(lines.iter().any(warns), "{log}");
}

#[test]
fn a_refusal_keeps_its_exit_status_when_nobody_reads_it() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let status = floorplane().args(["check", "--config", "/missing.toml"]).stderr(writer).status().unwrap();
    assert_eq!(status.code(), Some(2));
}
