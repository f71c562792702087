//! A client of the control API.
//!
//! Unlike `floorplane_client`, it can send any bytes with any headers, and it returns a reply's status, headers and
//! text unparsed. Tests need that to check errors, and the lab needs it to keep JSON parsing out of its timings.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use serde_json::Value;
use ureq::http::{HeaderMap, Request};

use crate::wait::TIMEOUT;

#[derive(Debug)]
pub struct Api {
    pub url: String,
    agent: ureq::Agent,
    authorization: Option<String>,
}

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    pub text: String,
    headers: HeaderMap,
    request: String,
}

impl Api {
    pub fn new(url: &str) -> Self {
        // A debug build of the node needs many seconds for the largest batches, even on a quiet machine.
        Self::with(url, None, 4 * TIMEOUT)
    }

    /// `timeout` applies to each request.
    pub fn with(url: &str, token: Option<&str>, timeout: Duration) -> Self {
        let authorization = token.map(|token| format!("Bearer {token}"));
        let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None);
        Self { url: url.into(), agent: config.timeout_global(Some(timeout)).build().into(), authorization }
    }

    #[track_caller]
    pub fn send(&self, method: &str, path: &str, headers: &[(&str, &str)], body: &[u8]) -> Response {
        self.try_send(method, path, headers, body).unwrap_or_else(|error| panic!("{error:#}"))
    }

    /// Returns an error only if no complete reply came. A reply with any status is `Ok`.
    pub fn try_send(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> anyhow::Result<Response> {
        let mut head = Request::builder().method(method).uri(format!("{}{path}", self.url));
        if let Some(authorization) = &self.authorization {
            head = head.header("Authorization", authorization);
        }
        for &(name, value) in headers {
            head = head.header(name, value);
        }
        let outcome = match method {
            "GET" | "DELETE" => self.agent.run(head.body(()).unwrap()),
            _ if headers.iter().any(|(name, _)| *name == "Content-Type") => self.agent.run(head.body(body).unwrap()),
            _ => self.agent.run(head.header("Content-Type", "application/json").body(body).unwrap()),
        };
        let request = format!("{method} {path} {:.200}", String::from_utf8_lossy(body));
        let (head, mut body) = outcome.with_context(|| request.clone())?.into_parts();
        let text = body.with_config().read_to_string().with_context(|| request.clone())?;
        Ok(Response { status: head.status.as_u16(), text, headers: head.headers, request })
    }

    /// Returns the text of the reply. A status other than 2xx is an error.
    pub fn try_text(&self, method: &str, path: &str, body: &str) -> anyhow::Result<String> {
        let Response { status, text, request, .. } = self.try_send(method, path, &[], body.as_bytes())?;
        ensure!((200..300).contains(&status), "{request} was answered with {status}: {text:.600}");
        Ok(text)
    }

    pub fn get(&self, path: &str) -> Response {
        self.send("GET", path, &[], b"")
    }

    pub fn delete(&self, path: &str) -> Response {
        self.send("DELETE", path, &[], b"")
    }

    pub fn put(&self, path: &str, body: Value) -> Response {
        self.send("PUT", path, &[], body.to_string().as_bytes())
    }

    pub fn patch(&self, path: &str, body: Value) -> Response {
        self.send("PATCH", path, &[], body.to_string().as_bytes())
    }

    pub fn post(&self, path: &str, body: Value) -> Response {
        self.send("POST", path, &[], body.to_string().as_bytes())
    }

    /// Gets a resource that must exist, and returns its JSON.
    #[track_caller]
    pub fn read(&self, path: &str) -> Value {
        self.get(path).expect(200)
    }

    /// Opens the stream of events. It returns once the node has answered, so no later event is missed.
    pub fn events(&self, query: &str, last_id: Option<u64>) -> Events {
        let mut stream = TcpStream::connect(self.url.trim_start_matches("http://")).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        let resume = last_id.map(|id| format!("Last-Event-ID: {id}\r\n")).unwrap_or_default();
        // With HTTP/1.0 the node does not use chunked encoding, so the body can be read line by line.
        stream.write_all(format!("GET /v1/events{query} HTTP/1.0\r\n{resume}\r\n").as_bytes()).unwrap();
        let mut reader = BufReader::new(stream);
        let head: Vec<_> = (&mut reader).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
        crate::assert_mentions(&head.join("\n"), &[" 200 ", "text/event-stream"]);
        Events { reader, last_id: 0 }
    }
}

impl Response {
    #[track_caller]
    pub fn assert_status(&self, status: u16) {
        assert_eq!(self.status, status, "{} was answered with {:.600}", self.request, self.text);
    }

    /// Checks the status, and returns the body as JSON, or null if it is empty.
    #[track_caller]
    pub fn expect(&self, status: u16) -> Value {
        self.assert_status(status);
        if self.text.is_empty() { Value::Null } else { serde_json::from_str(&self.text).unwrap() }
    }

    #[track_caller]
    pub fn assert_problem(&self, status: u16, code: &str, field: Option<&str>) {
        let problem = self.expect(status);
        assert_eq!(self.header("content-type"), "application/problem+json");
        let found = (problem["code"].as_str(), problem["field"].as_str());
        assert_eq!(found, (Some(code), field), "{} was answered with {problem}", self.request);
        assert!(problem["detail"].as_str().is_some_and(|detail| !detail.is_empty()), "no detail in {problem}");
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }
}

#[derive(Debug)]
pub struct Events {
    reader: BufReader<TcpStream>,
    pub last_id: u64,
}

impl Events {
    /// Waits for the next event, and checks that its id is higher than the previous one.
    #[track_caller]
    #[expect(clippy::should_implement_trait, reason = "a missing event fails the test, and does not end a loop")]
    pub fn next(&mut self) -> Value {
        let deadline = Instant::now() + TIMEOUT;
        let mut id = None;
        let mut data = None;
        loop {
            let mut line = String::new();
            let read = self.reader.read_line(&mut line);
            assert!(read.is_ok_and(|bytes| bytes > 0) && Instant::now() < deadline, "no event came");
            match line.trim_end().split_once(':') {
                Some(("id", value)) => id = value.trim().parse::<u64>().ok(),
                Some(("data", value)) => data = Some(serde_json::from_str(value).unwrap()),
                None if data.is_some() => break,
                _ => {}
            }
        }
        let id = id.expect("every event has an id");
        assert!(id > self.last_id, "the id {id} follows {}", self.last_id);
        self.last_id = id;
        data.unwrap()
    }

    /// Reads until the node closes the stream, and checks that no more events come. Returns the id from which to resume.
    pub fn end(self) -> u64 {
        let lines: Vec<_> = self.reader.lines().map(Result::unwrap).collect();
        assert!(lines.iter().all(|line| !line.starts_with("data")), "{lines:?}");
        lines.iter().find_map(|line| line.strip_prefix("id:")?.trim().parse().ok()).expect("a last id")
    }

    /// Skips to the next event of this type.
    #[track_caller]
    pub fn find(&mut self, event_type: &str) -> Value {
        let deadline = Instant::now() + TIMEOUT;
        loop {
            let event = self.next();
            if event["type"] == event_type {
                return event;
            }
            assert!(Instant::now() < deadline, "no {event_type} came");
        }
    }
}
