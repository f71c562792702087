//! `floorplane demo`.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use crate::gstreamer;
use crate::support::process::Ended;
use crate::support::*;

const MAGIC: &[u8] = b"#!AMR-WB\n";

fn demo(directory: &Path, arguments: &[&str]) -> Ended {
    Process::run(floorplane().arg("demo").args(arguments).current_dir(directory))
}

#[test]
fn speech_comes_back_the_same_and_tshark_names_every_message() {
    let directory = tempfile::tempdir().unwrap();
    let file = |name: &str| directory.path().join(name);
    gstreamer::launch(directory.path(), &format!("{} ! filesink location=frames", gstreamer::encoder())).succeed();
    let speech = [MAGIC, &fs::read(file("frames")).unwrap()].concat();
    assert_eq!(speech.len(), MAGIC.len() + gstreamer::FRAMES * gstreamer::FRAME_BYTES);
    fs::write(file("in.awb"), &speech).unwrap();

    let ended = demo(directory.path(), &["--play", "in.awb", "--save", "out.awb", "--pcap", "out.pcap"]);

    assert_eq!(ended.code, Some(0), "{}", ended.stderr);
    assert_eq!(fs::read(file("out.awb")).unwrap(), speech);
    // tshark is given no decoding rules, because a new user would open the file without any.
    let rows = tshark::read_file(&file("out.pcap"), &[]);
    assert!(rows.iter().all(|row| row.get("malformed").is_empty()), "{rows:#?}");
    let names: Vec<_> = rows.iter().filter(|row| row.get("app") == "MCPT").map(|row| row.name()).collect();
    let expected = ["Request", "Granted", "Taken", "Deny", "Release", "Idle", "Revoke", "Queue Position Info"];
    let expected: BTreeSet<_> = expected.map(|name| format!("Floor {name}")).into();
    assert_eq!(names.iter().map(|&name| name.to_owned()).collect::<BTreeSet<_>>(), expected);
    let capture = fs::read(file("out.pcap")).unwrap();
    assert_eq!(names.len(), capture.windows(4).filter(|word| word == b"MCPT").count());
    let on_the_bearer = rows.iter().filter(|row| row.get("app") == "MCMC").count();
    assert!(on_the_bearer > 0);
    assert_eq!(on_the_bearer, capture.windows(4).filter(|word| word == b"MCMC").count());
}

#[test]
fn it_needs_no_file_and_no_io_uring() {
    host::without_io_uring(|| {
        let directory = tempfile::tempdir().unwrap();

        let ended = demo(directory.path(), &[]);

        assert_eq!(ended.code, Some(0), "{}", ended.stderr);
        assert_mentions(&ended.stdout, &["epoll", "granted", "Who held the floor", "p99"]);
        let saved = ended.stdout.split("The bearer saved ").nth(1).and_then(|rest| rest.split(' ').next());
        assert!(saved.is_some_and(|copies| copies.parse::<u32>().unwrap() > 0), "{}", ended.stdout);
        assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);
    });
}

#[test]
fn a_bad_file_is_refused_before_anything_is_written() {
    let directory = tempfile::tempdir().unwrap();
    let frame = [&[0x14][..], &[0; 32]].concat();
    let cases = [
        ("empty.awb", Vec::new(), "#!AMR-WB"),
        ("narrow.amr", b"#!AMR\n\x3c".to_vec(), "#!AMR-WB"),
        ("silent.awb", MAGIC.to_vec(), "no speech"),
        ("cut.awb", [MAGIC, &frame, &frame[..20]].concat(), "byte 42"),
        ("odd.awb", [MAGIC, &[11 << 3]].concat(), "byte 9"),
    ];
    for (name, bytes, cause) in cases {
        fs::write(directory.path().join(name), bytes).unwrap();
        demo(directory.path(), &["--play", name, "--save", "out.awb"]).assert_refused(&["--play", name, cause]);
    }
    for name in ["missing.awb", "."] {
        demo(directory.path(), &["--play", name, "--save", "out.awb"]).assert_refused(&["--play", name]);
    }
    assert!(!directory.path().join("out.awb").exists());

    let good = [MAGIC, &frame].concat();
    fs::write(directory.path().join("good.awb"), &good).unwrap();
    demo(directory.path(), &["--play", "good.awb", "--save", "./good.awb"]).assert_refused(&["good.awb"]);
    demo(directory.path(), &["--play", "good.awb", "--pcap", "missing/out.pcap"]).assert_refused(&["--pcap"]);
    assert_eq!(fs::read(directory.path().join("good.awb")).unwrap(), good);
}
