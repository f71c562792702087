//! The limits on the parts of one HTTP request.

use super::*;
use crate::resources::invited;

#[test]
fn a_head_has_up_to_64_kib_and_100_headers() {
    with_node(&[], |node| {
        let status =
            |headers: String| Connection::open(node).send(format!("GET /healthz HTTP/1.1\r\n{headers}\r\n")).status();
        let of_bytes =
            |bytes: usize| format!("A: {}\r\n", "a".repeat(bytes - "GET /healthz HTTP/1.1\r\nA: \r\n\r\n".len()));

        assert_eq!([65_536, 65_537].map(of_bytes).map(status), [200, 431]);
        assert_eq!([100, 101].map(|count| "A: a\r\n".repeat(count)).map(status), [200, 431]);
    });
}

#[test]
fn a_body_has_up_to_64_kib_whether_or_not_its_length_is_announced() {
    with_node(&[], |node| {
        let put = |bytes| node.api.send("PUT", "/v1/calls/fire", &[], &vec![b' '; bytes]);
        let put_in_chunks = |bytes| {
            let head = "PUT /v1/calls/fire HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n";
            Connection::open(node).send(head).send("1\r\n \r\n".repeat(bytes) + "0\r\n\r\n").status()
        };

        put(65_537).assert_problem(413, "too_large", None);
        put(65_536).expect(201);
        assert_eq!([65_536, 65_537].map(put_in_chunks), [200, 413]);
    });
}

#[test]
fn a_body_takes_no_more_memory_for_coming_in_padded_chunks() {
    with_node(&[], |node| {
        let resident_kib = || -> usize {
            let status = node.process.proc_file("status");
            status
                .lines()
                .find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse().ok())
                .unwrap()
        };
        let mut connection = Connection::open(node);
        let before_kib = resident_kib();
        connection.send("PUT /v1/calls/fire HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n");

        connection.send(format!("1{}\r\n \r\n", " ".repeat(8 << 10)).repeat(1024));

        assert_eq!(connection.send("0\r\n\r\n").status(), 201);
        assert!(resident_kib() - before_kib < 4 << 10, "from {before_kib} to {} KiB", resident_kib());
    });
}

#[test]
fn up_to_64_mib_of_a_refused_body_are_read() {
    with_node(&[], |node| {
        let mut connection = Connection::open(node);
        let mebibyte = vec![b' '; 1 << 20];
        let mut goes_on_after = |count: usize| {
            assert_eq!(connection.send_head("PUT /v1/calls/fire", "", count << 20).status(), 413);
            (0..count).all(|_| connection.stream().write_all(&mebibyte).is_ok())
                && connection.stream().write_all(b"GET /healthz HTTP/1.1\r\n\r\n").is_ok()
                && connection.head().inspect(|&(_, length)| connection.skip(length)).is_some()
        };

        assert_eq!([64, 65].map(&mut goes_on_after), [true, false]);
    });
}

#[test]
fn a_name_has_up_to_255_bytes() {
    with_node(&[], |Node { api, .. }| {
        let [longest, too_long] = [255, 256].map(|bytes| "x".repeat(bytes));
        let bearer =
            merged(bearer::Plan::new(1, false, 1).body(), json!({"tunnel": format!("{}:4000", own_loopback())}));

        for (field, path, body) in [
            ("call", "/v1/calls/ID", json!({})),
            ("leg", "/v1/calls/fire/legs/ID?create=true", invited()),
            (
                "session",
                "/v1/sessions/ID",
                merged(Client::bind("carol", own_loopback()).addresses(), json!({"user": "u"})),
            ),
            ("bearer", "/v1/bearers/ID", bearer),
        ] {
            api.put(&path.replace("ID", &too_long), body.clone()).assert_problem(400, "invalid", Some(field));
            api.put(&path.replace("ID", &longest), body).expect(201);
        }
        for field in ["user", "alias"] {
            let put = |name| api.put(&format!("/v1/calls/fire/legs/{field}"), merged(invited(), json!({field: name})));
            put(&too_long).assert_problem(400, "invalid", Some(field));
            put(&longest).expect(201);
        }
    });
}

#[test]
fn sdp_has_up_to_16_kib_and_16_media_lines_and_lies_up_to_four_multiparts_deep() {
    with_node(&[], |Node { api, .. }| {
        let path = |leg: &str| format!("/v1/calls/fire/legs/{leg}?create=true");
        let sdp = || Client::bind("carol", own_loopback()).sdp("");
        let of_bytes = |bytes| api.put(&path("bytes"), with_sdp(&long_sdp(bytes)));
        let of_lines =
            |lines: usize| api.put(&path("lines"), with_sdp(&(sdp() + &"m=video 0 RTP/AVP 96\r\n".repeat(lines - 2))));
        let at_depth = |depth| {
            let (content_type, body) =
                (0..depth).fold(("application/sdp".to_owned(), sdp()), |(inner, body), level| {
                    let body = format!("--b{level}\r\nContent-Type: {inner}\r\n\r\n{body}--b{level}--\r\n");
                    (format!("multipart/mixed;boundary=b{level}"), body)
                });
            api.send("PUT", &(path("depth") + "&user=u"), &[("Content-Type", &content_type)], body.as_bytes())
        };

        of_bytes(16_385).assert_problem(413, "too_large", Some("sdp"));
        of_bytes(16_384).assert_status(201);
        of_lines(17).assert_problem(400, "invalid", Some("sdp"));
        of_lines(16).assert_status(201);
        at_depth(5).assert_problem(400, "invalid", Some("sdp"));
        at_depth(4).assert_status(201);
    });
}
