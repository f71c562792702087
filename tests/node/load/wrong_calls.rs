//! Each wrong invocation of the load generator exits with status 2, and with a message that names the cause.

use std::net::TcpListener;

use super::*;

#[test]
fn wrong_options() {
    let closed = TcpListener::bind((own_loopback(), 0)).unwrap().local_addr().unwrap();
    let target = format!("--target http://{closed}");
    for (arguments, words) in [
        ("--calls 0", "--calls"),
        ("--listeners many", "--listeners"),
        ("--calls 1000000 --listeners 999999", "at most 4,000,000 handsets"),
        ("--duration 30", "with its unit"),
        ("--duration 1ms", "at least 20ms"),
        ("--max-loss 5", "\"5%\""),
        ("--max-loss NaN", "\"5%\""),
        ("--scenario busy-city --calls 3", "cannot be used with"),
        ("--scenario missing.toml", "neither a file nor one of busy-city"),
        ("--find-max --export out", "cannot be used with"),
        ("--max-calls 5", "--find-max"),
        ("--token-file token", "--target"),
        ("--source-ip 0.0.0.0", "can reach"),
        ("--source-ip 10.0.0.1", "unless there is a --target"),
        ("--report missing/page.html", "--report missing/page.html"),
        ("--report -", "only --json"),
        ("--hdr-log ./result.json", "named twice"),
        ("--export token", "--export token"),
        (&format!("--target {closed}"), "the URL of a node's API"),
        (&target, "no answer from"),
        (&format!("{target} --ca token"), "https://"),
        (&format!("{target} --token-file token"), "just the token"),
        (&format!("--target https://{closed} --ca token"), "no certificate in PEM"),
    ] {
        let run = Load::start_with(arguments, &[("token", "two words")]).finish().expect(2);
        assert_mentions(&run.stderr, &[words]);
        assert_eq!(run.json, Value::Null, "{arguments}");
    }
}

#[test]
fn wrong_scenarios() {
    let group = |more: &str| format!("# A comment\r\n[[group]]\r\ncalls = 1\r\nmembers = 2\r\n{more}\r\n");
    for (scenario, words) in [
        (group("mbms = 0.5"), ["line 5", "unknown key `mbms`; did you mean `mbms_share`?"]),
        ("\n\nsede = 1".into(), ["line 3", "unknown key `sede`; did you mean `seed`?"]),
        (group("seed = 1"), ["line 5", "unknown key `seed`"]),
        (group("calls = 2"), ["line 5", "duplicate key"]),
        (group("mbms_share = 50"), ["line 5", "\"5%\""]),
        (group("churn_per_minute = nan"), ["line 5", "from 0 to 60000"]),
        (group("burst = 5"), ["line 5", "with its unit"]),
        (group("burst = ['5s', '1s']"), ["line 5", "smaller value first"]),
        (group("burst = '5s'"), ["number 1", "presses_per_minute"]),
        (group("").replace("= 2", "= 1"), ["line 4", "from 2 to"]),
        ("[[group]]\ncalls = 1".into(), ["line 1", "missing key `members`"]),
        (String::new(), ["s.toml", "no [[group]]"]),
        ("s\0e\0e\0d\0".into(), ["s.toml", "UTF-16"]),
    ] {
        let run = Load::start_with("--scenario s.toml", &[("s.toml", &scenario)]).finish().expect(2);
        assert_mentions(&run.stderr, &words);
    }
}
