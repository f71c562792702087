//! The control API, as a controller sees it.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use ureq::http::{HeaderMap, Request};

use super::{PATIENCE, Value};

pub(crate) struct Api {
    pub(crate) url: String,
    agent: ureq::Agent,
    authorization: Option<String>,
}

pub(crate) struct Response {
    pub(crate) status: u16,
    pub(crate) text: String,
    headers: HeaderMap,
    request: String,
}

impl Api {
    pub(crate) fn new(url: &str) -> Self {
        // The largest batches take an unoptimised node many seconds, even on a quiet machine.
        Self::with(url, None, 4 * PATIENCE)
    }

    /// `patience` is for each request.
    pub(crate) fn with(url: &str, token: Option<&str>, patience: Duration) -> Self {
        let authorization = token.map(|token| format!("Bearer {token}"));
        let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None);
        Self { url: url.into(), agent: config.timeout_global(Some(patience)).build().into(), authorization }
    }

    #[track_caller]
    pub(crate) fn send(&self, method: &str, path: &str, headers: &[(&str, &str)], body: &[u8]) -> Response {
        self.try_send(method, path, headers, body).unwrap_or_else(|error| panic!("{error}"))
    }

    /// An error is for a request that got no whole reply.
    pub(crate) fn try_send(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Result<Response, String> {
        let start = Request::builder().method(method).uri(format!("{}{path}", self.url));
        let start = self.authorization.iter().fold(start, |start, value| start.header("Authorization", value));
        let head = headers.iter().fold(start, |head, &(name, value)| head.header(name, value));
        let outcome = match method {
            "GET" | "DELETE" => self.agent.run(head.body(()).unwrap()),
            _ if headers.iter().any(|(name, _)| *name == "Content-Type") => self.agent.run(head.body(body).unwrap()),
            _ => self.agent.run(head.header("Content-Type", "application/json").body(body).unwrap()),
        };
        let request = format!("{method} {path} {:.200}", String::from_utf8_lossy(body));
        let failed = |error: ureq::Error| format!("{request}: {error}");
        let (head, mut body) = outcome.map_err(failed)?.into_parts();
        let text = body.with_config().read_to_string().map_err(failed)?;
        Ok(Response { status: head.status.as_u16(), text, headers: head.headers, request })
    }

    pub(crate) fn get(&self, path: &str) -> Response {
        self.send("GET", path, &[], b"")
    }

    pub(crate) fn delete(&self, path: &str) -> Response {
        self.send("DELETE", path, &[], b"")
    }

    pub(crate) fn put(&self, path: &str, body: Value) -> Response {
        self.send("PUT", path, &[], body.to_string().as_bytes())
    }

    pub(crate) fn patch(&self, path: &str, body: Value) -> Response {
        self.send("PATCH", path, &[], body.to_string().as_bytes())
    }

    pub(crate) fn post(&self, path: &str, body: Value) -> Response {
        self.send("POST", path, &[], body.to_string().as_bytes())
    }

    /// The JSON of something that must exist.
    #[track_caller]
    pub(crate) fn read(&self, path: &str) -> Value {
        self.get(path).expect(200)
    }

    /// Returns once the stream is open, so no later event is missed.
    pub(crate) fn events(&self, query: &str, last_id: Option<u64>) -> Events {
        let mut stream = TcpStream::connect(self.url.trim_start_matches("http://")).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let resume = last_id.map(|id| format!("Last-Event-ID: {id}\r\n")).unwrap_or_default();
        // HTTP/1.0 has no chunks to take apart.
        stream.write_all(format!("GET /v1/events{query} HTTP/1.0\r\n{resume}\r\n").as_bytes()).unwrap();
        let mut reader = BufReader::new(stream);
        let head: Vec<_> = (&mut reader).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
        super::assert_mentions(&head.join("\n"), &[" 200 ", "text/event-stream"]);
        Events { reader, last_id: 0 }
    }
}

impl Response {
    #[track_caller]
    pub(crate) fn assert_status(&self, status: u16) {
        assert_eq!(self.status, status, "{} was answered with {:.600}", self.request, self.text);
    }

    /// Checks the status, and returns the JSON; null for no body.
    #[track_caller]
    pub(crate) fn expect(&self, status: u16) -> Value {
        self.assert_status(status);
        if self.text.is_empty() { Value::Null } else { serde_json::from_str(&self.text).unwrap() }
    }

    #[track_caller]
    pub(crate) fn assert_problem(&self, status: u16, code: &str, field: Option<&str>) {
        let problem = self.expect(status);
        assert_eq!(self.header("content-type"), "application/problem+json");
        let found = (problem["code"].as_str(), problem["field"].as_str());
        assert_eq!(found, (Some(code), field), "{} was answered with {problem}", self.request);
        assert!(problem["detail"].as_str().is_some_and(|detail| !detail.is_empty()), "no detail in {problem}");
    }

    pub(crate) fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }
}

pub(crate) struct Events {
    reader: BufReader<TcpStream>,
    pub(crate) last_id: u64,
}

impl Events {
    /// Also checks that ids rise.
    #[track_caller]
    pub(crate) fn next(&mut self) -> Value {
        let (mut id, mut data, deadline) = (None, None, Instant::now() + PATIENCE);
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

    /// Reads a stream that has no more events to its end. Returns the id from which to resume.
    pub(crate) fn end(self) -> u64 {
        let lines: Vec<_> = self.reader.lines().map(Result::unwrap).collect();
        assert!(lines.iter().all(|line| !line.starts_with("data")), "{lines:?}");
        lines.iter().find_map(|line| line.strip_prefix("id:")?.trim().parse().ok()).expect("a last id")
    }

    /// Skips to the next event of this type.
    #[track_caller]
    pub(crate) fn find(&mut self, event_type: &str) -> Value {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let event = self.next();
            if event["type"] == event_type {
                return event;
            }
            assert!(Instant::now() < deadline, "no {event_type} came");
        }
    }
}
