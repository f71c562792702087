//! The manual page and the shells' completions.

use crate::support::*;

#[test]
fn the_manual_is_one_page_with_every_command() {
    let page = Process::output(floorplane().arg("manual"));

    assert!(page.is_ascii());
    assert_eq!(page.matches("\n.TH floorplane 1 \"\" ").count(), 1);
    let sections =
        ["SERVE", "LOAD", "CTL", "CTL LEG", "CTL DRAIN"].map(|name| format!("\n.SH \"FLOORPLANE {name}\"\n"));
    assert_mentions(&page, &sections.each_ref().map(String::as_str));
    assert_mentions(&page, &[r"\-\-media\-ip", "FLOORPLANE_MEDIA_IP", r"\-\-undo", "Exit status"]);
}

#[test]
fn bash_completes_a_command_and_the_other_shells_have_scripts() {
    let script = |shell| Process::output(floorplane().args(["completions", shell]));
    let typing = "COMP_WORDS=(floorplane ctl dr) COMP_CWORD=2; _floorplane floorplane dr ctl; echo \"${COMPREPLY[@]}\"";
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, script("bash") + typing).unwrap();

    assert_eq!(Process::output(tool("bash").arg(file.path())), "drain\n");
    assert_mentions(&script("zsh"), &["#compdef floorplane", "--undo", "]:VALUE:_files -/'"]);
    assert!(!script("zsh").contains(":_default"), "file names would be offered for ids and addresses");
    assert_mentions(&script("fish"), &["complete -c floorplane", "-l undo"]);
}
