//! Runs the commands and reads the example files in the README and in `docs/`, exactly as they are written there.

use std::fs;
use std::path::Path;

use crate::support::process::{BINARY, without_options};
use crate::support::*;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// The commands that take too long here or need another host, each with the file that tests it instead.
const ELSEWHERE: &[(&str, &str)] = &[
    ("cargo run --release -- demo", "tests/node/demo.rs"),
    ("cargo install", "tests/install"),
    ("cargo build", "tests/install"),
    ("cargo bench", "benches/lab/main.rs"),
    ("tests/run", ".ci/run"),
    (".ci/run", ".ci/run"),
    ("tools/kamailio/", "tools/kamailio/test"),
    ("sudo tools/deploy/site", "tests/node/pair/site.rs"),
    ("tools/deploy/build-deb", "tests/deploy/package"),
    ("sudo apt install ./", "tests/deploy/package"),
    ("site>", "tests/node/pair/faults.rs"),
    ("floorplane load --scenario", "tests/node/load/scenarios.rs"),
    ("floorplane load --target https:", "tests/node/load/targets.rs"),
    ("tcpreplay-edit", "tests/node/load/export.rs"),
];

/// The pages whose commands need Kamailio. The tests in `kamailio` follow them.
const SIP_PAGES: [&str; 2] = ["docs/connect-a-phone.md", "docs/controllers.md"];

/// The contents of each code block on the page that is marked with this language.
pub(crate) fn blocks(page: &str, language: &str) -> Vec<String> {
    let text = fs::read_to_string(format!("{ROOT}/{page}")).unwrap();
    let fenced = text.split("\n```").skip(1).step_by(2);
    fenced
        .filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'))
        .map(|block| format!("{block}\n"))
        .collect()
}

fn commands(page: &str) -> String {
    let all = blocks(page, "sh").concat().replace("\\\n", "");
    all.lines()
        .filter(|line| ELSEWHERE.iter().all(|(start, _)| !line.starts_with(start)))
        .map(|line| format!("{line}\n"))
        .collect()
}

fn pages() -> Vec<String> {
    let docs = fs::read_dir(format!("{ROOT}/docs"))
        .unwrap()
        .map(|entry| format!("docs/{}", entry.unwrap().file_name().display()));
    docs.chain(["README.md", "CHANGELOG.md", "CONTRIBUTING.md"].map(String::from))
        .filter(|name| name.ends_with(".md"))
        .collect()
}

/// `manual.sh` sets up the host that each page assumes. Everything runs in namespaces, and ends with the shell.
#[test]
fn every_command_works() {
    let run = |page: &str| {
        let directory = tempfile::tempdir().unwrap();
        let script = format!("source '{ROOT}/tests/node/manual.sh'\nprepare {page}\n{}", commands(page));
        let mut shell = without_options(tool("unshare"));
        shell.args(["--net", "--pid", "--mount-proc", "--kill-child", "bash", "-exc", &script]);
        Process::output(shell.env("BINARY", BINARY).env("FIRST_CALL", first_call()).current_dir(&directory));
    };
    std::thread::scope(|scope| {
        for page in pages().into_iter().filter(|page| !SIP_PAGES.contains(&page.as_str()) && !commands(page).is_empty())
        {
            scope.spawn(move || run(&page));
        }
    });
    assert!(ELSEWHERE.iter().all(|(_, file)| Path::new(ROOT).join(file).exists()));
}

/// The README's commands for a first call, which other pages build on.
fn first_call() -> String {
    blocks("README.md", "sh").into_iter().find(|block| block.contains("curl")).unwrap()
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.replace(|c: char| !c.is_alphanumeric() && c != '-' && c != '_', "")
    };
    let mut broken = Vec::new();
    for page in pages() {
        let path = Path::new(ROOT).join(&page);
        let text = fs::read_to_string(&path).unwrap();
        for link in
            text.split("](").skip(1).filter_map(|rest| rest.split(')').next()).filter(|link| !link.contains("://"))
        {
            let (file, part) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let has_part = || {
                fs::read_to_string(&target).unwrap().lines().any(|line| line.starts_with('#') && anchor(line) == part)
            };
            if !target.exists() || !part.is_empty() && !has_part() {
                broken.push(format!("{page}: {link}"));
            }
        }
    }
    assert_eq!(broken, [""; 0]);
}

#[test]
fn the_configuration_and_the_scenario_are_read() {
    let directory = tempfile::tempdir().unwrap();
    let file = |page: &str| {
        let path = directory.path().join(page.replace('/', "-"));
        fs::write(&path, &blocks(page, "toml")[0]).unwrap();
        path
    };
    let cpu = floorplane_runtime::host::allowed_cpus()[0].to_string();
    fs::write(directory.path().join("token"), "secret").unwrap();
    isolated(|| {
        ["10.0.0.5", "10.1.0.5", "2001:db8::5"]
            .iter()
            .for_each(|address| _ = host::ip(&format!("address add {address} dev lo")));
        Process::output(floorplane().args(["check", "--cpus", &cpu, "--config"]).arg(file("docs/running.md")));
        Process::output(floorplane().args(["load", "--duration", "500ms", "--scenario"]).arg(file("docs/load.md")));
    });
}
