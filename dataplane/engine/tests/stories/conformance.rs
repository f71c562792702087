//! Checks that every story, media test and test of the reference controller that `docs/conformance.md` names still
//! exists.

use std::fs;
use std::path::Path;

#[test]
fn every_story_in_the_conformance_page_exists() {
    let engine = Path::new(env!("CARGO_MANIFEST_DIR"));
    let page = fs::read_to_string(engine.join("../../docs/conformance.md")).unwrap();
    let exists = |module: &str, story: &str| {
        let is_in = |directory: &str, root: &str| {
            let read =
                |name: &str| fs::read_to_string(engine.join(format!("{directory}/{name}.rs"))).unwrap_or_default();
            read(root).contains(&format!("\nmod {module};")) && read(module).contains(&format!("#[test]\nfn {story}()"))
        };
        let python = fs::read_to_string(engine.join(format!("../../tools/kamailio/tests/test_{module}.py")));
        is_in("tests/stories", "main")
            || is_in("../../tests/node/media", "mod")
            || python.is_ok_and(|source| source.contains(&format!("def test_{story}(")))
    };

    let named: Vec<_> = page.split('`').skip(1).step_by(2).filter_map(|code| code.split_once("::")).collect();
    let missing: Vec<_> = named.iter().filter(|(module, story)| !exists(module, story)).collect();

    assert!(!named.is_empty(), "the page should name its stories as `module::story`");
    assert!(missing.is_empty(), "no such stories: {missing:?}");
}
