//! The modules of the control plane depend on each other in one direction only.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

const CRATES: [&str; 6] = ["control-api", "node/model", "node/ng", "node/service", "node/state", "node/store"];

type Module = Vec<String>;

fn source_files(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { source_files(&path) } else { vec![path] }).collect()
}

/// The code of each module of a crate, without its tests and comments.
fn modules_of(source: &Path) -> BTreeMap<Module, String> {
    let mut modules = BTreeMap::new();
    for file in source_files(source) {
        let path = file.strip_prefix(source).unwrap().with_extension("");
        let names = path.iter().map(|name| name.to_str().unwrap().to_owned());
        let module: Module = names.filter(|name| name != "mod" && name != "lib").collect();
        let text = fs::read_to_string(&file).unwrap();
        let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
        if !module.iter().any(|name| name == "tests") {
            modules.insert(module, code.filter(|line| !line.trim_start().starts_with("//")).collect());
        }
    }
    modules
}

/// Rewrites `super::{a, b}` as `super::a, super::b`, and likewise for `crate`.
fn without_groups(code: &str) -> String {
    let mut code = code.to_owned();
    for root in ["crate::", "super::"] {
        while let Some((before, rest)) = code.split_once(&format!("{root}{{")) {
            let (group, after) = rest.split_once('}').unwrap();
            let paths = group.split(',').map(str::trim).filter(|name| !name.is_empty());
            code = format!("{before}{}{after}", String::from_iter(paths.map(|name| format!("{root}{name} "))));
        }
    }
    code
}

/// The modules that `code` names by a path from `crate::` or `super::`. An item counts as part of the module that it is
/// named through, so a name that a parent re-exports is an import of that parent.
fn imports(module: &Module, code: &str, all: &BTreeMap<Module, String>) -> BTreeSet<Module> {
    let code = without_groups(code);
    let paths = code.split(|c: char| !(c.is_alphanumeric() || c == '_' || c == ':'));
    let mut found = BTreeSet::new();
    for path in paths.filter(|path| path.starts_with("crate::") || path.starts_with("super::")) {
        let mut target = module.clone();
        for name in path.split("::") {
            match name {
                "crate" => target.clear(),
                "super" => drop(target.pop()),
                name => target.push(name.into()),
            }
        }
        while !all.contains_key(&target) {
            target.pop();
        }
        found.insert(target);
    }
    found
}

#[test]
fn no_modules_of_the_control_plane_import_each_other() {
    let mut cycles = Vec::new();
    for name in CRATES {
        let modules = modules_of(&Path::new(env!("CARGO_MANIFEST_DIR")).join(name).join("src"));
        // An import is an edge between two siblings: those at which the two modules' paths part.
        let mut edges = BTreeSet::new();
        for (module, code) in &modules {
            for target in imports(module, code, &modules) {
                match module.iter().zip(&target).position(|(one, other)| one != other) {
                    Some(depth) => drop(edges.insert((module[..=depth].join("::"), target[..=depth].join("::")))),
                    None if target.len() < module.len() => {
                        cycles.push(format!("{name}: {module:?} imports its parent"))
                    }
                    None => {}
                }
            }
        }
        assert!(edges.len() > 10, "{name}: {edges:?}");
        // An edge is part of no cycle if nothing leads to it, or nothing leads on from it.
        loop {
            let before = edges.clone();
            edges.retain(|(from, to)| {
                before.iter().any(|edge| edge.1 == *from) && before.iter().any(|edge| edge.0 == *to)
            });
            if edges == before {
                break;
            }
        }
        cycles.extend(edges.iter().map(|(from, to)| format!("{name}: {from} imports {to}")));
    }
    assert!(cycles.is_empty(), "{cycles:#?}");
}
