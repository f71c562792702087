//! Batches and lists: their sizes, and how many are served at once.

use super::*;

const MAX_BYTES: usize = 16 << 20;
const CONTINUE: &str = "Expect: 100-continue\r\n";

fn empty_batch(bytes: usize) -> String {
    let batch = r#"{"requests": []}"#;
    batch.to_owned() + &" ".repeat(bytes - batch.len())
}

/// Creates a call whose list of legs is about a megabyte long, and returns the path of that list.
fn long_list(node: &Node) -> &'static str {
    let join = |leg| request("PUT", &format!("/v1/calls/long/legs/{leg}?create=true"), with_sdp(&long_sdp(16_000)));
    assert_eq!(statuses(node, (0..64).map(join)), [201; 64]);
    "/v1/calls/long/legs"
}

#[test]
fn a_batch_has_up_to_16_mib() {
    with_node(&[], |Node { api, .. }| {
        let post = |bytes| api.send("POST", "/v1/batch", &[], empty_batch(bytes).as_bytes());

        post(MAX_BYTES).expect(200);
        post(MAX_BYTES + 1).assert_problem(413, "too_large", None);
    });
}

#[test]
fn a_batch_holds_up_to_ten_thousand_requests_and_a_page_a_thousand_items() {
    with_node(&[], |Node { api, .. }| {
        let join = |number: usize| {
            let body = json!({"user": format!("sip:{number}@example.org"), "invite": true});
            request("PUT", &format!("/v1/calls/{}/legs/{number}?create=true", number % 999), body)
        };
        let post = |count| api.post("/v1/batch", batch((0..count).map(join)));
        let page = |limit: usize| {
            let page = api.read(&format!("/v1/calls?limit={limit}"));
            (page["items"].as_array().unwrap().len(), page["next"].is_string())
        };

        post(10_001).assert_problem(413, "too_large", Some("requests"));
        api.post("/v1/batch", json!({})).assert_problem(400, "invalid", Some("requests"));
        assert_eq!(post(0).expect(200), json!({"responses": []}));
        assert_eq!(api.read("/v1/node")["legs"], 2);

        let reply = post(10_000).expect(200);

        assert_eq!(crate::batch::statuses(&reply), [201; 10_000]);
        assert!((0..10_000).all(|number| reply["responses"][number]["body"]["id"] == json!(number.to_string())));
        assert_has(&api.read("/v1/node"), json!({"calls": 1000, "legs": 10_002}));
        assert_eq!(page(1000), (1000, false));
        api.put("/v1/calls/more", json!({})).expect(201);
        assert_eq!(page(1001), (1000, true));
    });
}

#[test]
fn a_request_in_a_batch_has_a_path_and_a_body_of_up_to_64_kib() {
    with_node(&[], |node| {
        let with_path = |bytes: usize| request("GET", &format!("/v1/node?{}", "&".repeat(bytes - 9)), Value::Null);
        let with_body = |bytes: usize| request("PUT", "/v1/calls/fire", json!({"id": "x".repeat(bytes - 9)}));
        // If the node parsed all of these query parameters, it would exceed its memory cap.
        let bloated = request("GET", &format!("/v1/node?{}", "a&".repeat(7 << 20)), Value::Null);

        assert_eq!(statuses(node, [with_path(65_536), with_path(65_537), bloated]), [200, 413, 413]);
        assert_eq!(statuses(node, [with_body(65_536), with_body(65_537)]), [201, 413]);
    });
}

#[test]
fn a_batch_goes_on_until_its_reply_is_over_32_mib() {
    with_node(&[], |node| {
        let list = long_list(node);
        let fit = (32 << 20) / node.api.get(list).text.len();

        let statuses = statuses(node, vec![request("GET", list, Value::Null); 1000]);

        assert_eq!(statuses, [vec![200; fit + 1], vec![413; 999 - fit]].concat());
    });
}

#[test]
fn eight_batches_are_read_at_once() {
    with_node(&[], |node| {
        let body = empty_batch(MAX_BYTES);
        let announce = || {
            let mut connection = Connection::open(node);
            connection.send_head("POST /v1/batch", CONTINUE, body.len());
            connection
        };
        let mut eight = [(); 8].map(|()| announce());
        for connection in &mut eight {
            assert_eq!(connection.status(), 100);
            connection.send(&body[..body.len() - 1]);
        }
        let mut ninth = announce();
        ninth.assert_waits();
        // If the node read all of these bodies at once, it would exceed its memory cap.
        let _waiting = [(); 100].map(|()| announce());
        node.api.read("/v1/calls");

        assert_eq!(eight[0].send(" ").status(), 200);

        assert_eq!(ninth.status(), 100);
        assert_eq!(ninth.send(&body).status(), 200);
    });
}

#[test]
fn eight_batches_and_eight_lists_are_sent_at_once() {
    with_node(&[], |node| {
        let list = format!("GET {}", long_list(node));
        let long_reply = batch_with_long_reply();
        for (target, body) in [("POST /v1/batch", &*long_reply), (&list, "")] {
            let ask = |body: &str| {
                let mut connection = Connection::open(node);
                connection.send_head(target, "", body.len()).send(body);
                connection
            };
            let mut eight = Vec::from_iter((0..8).map(|_| ask(body)));
            let lengths = Vec::from_iter(eight.iter_mut().map(|connection| connection.head().unwrap().1));
            let [mut ninth, mut tenth] = [(); 2].map(|()| ask(&empty_batch(20)));
            ninth.assert_waits();
            tenth.assert_waits();
            node.api.read("/v1/node");

            // A request keeps its slot until its reply has been read, or until its client has disconnected.
            eight[0].skip(lengths[0]);
            eight.pop();

            assert_eq!([ninth.head().unwrap().0, tenth.head().unwrap().0], [200; 2]);
        }
    });
}
