//! The files of the status page. They hold no data, so they need no token: the page asks for it, and reads the API.

use floorplane_model::{Code, Problem};
use http::{HeaderValue, Method, header};

use super::response::{self, Response};
use crate::api::Answer;

/// With this policy the browser loads nothing from another origin, and refuses to make markup or code from a string.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
                      require-trusted-types-for 'script'; trusted-types 'none'";

const SCRIPT: &str = "text/javascript; charset=utf-8";

macro_rules! built_in {
    ($name:literal, $content_type:expr) => {
        built_in!($name, $content_type, concat!("/status/", $name))
    };
    ($name:literal, $content_type:expr, $path:expr) => {
        ($path, $content_type, include_str!(concat!("../../status/", $name)))
    };
}

/// Each has its path, its content type and its text.
const FILES: &[(&str, &str, &str)] = &[
    built_in!("index.html", "text/html; charset=utf-8", "/"),
    built_in!("page.css", "text/css; charset=utf-8"),
    built_in!("icon.svg", "image/svg+xml"),
    built_in!("api.js", SCRIPT),
    built_in!("call.js", SCRIPT),
    built_in!("calls.js", SCRIPT),
    built_in!("dom.js", SCRIPT),
    built_in!("list.js", SCRIPT),
    built_in!("main.js", SCRIPT),
    built_in!("member.js", SCRIPT),
    built_in!("node.js", SCRIPT),
    built_in!("timeline.js", SCRIPT),
];

/// `None` if the path is not one of the page's.
pub(super) fn serve(method: &Method, path: &str) -> Option<Response> {
    let &(_, content_type, text) = FILES.iter().find(|(own, ..)| *own == path)?;
    if !matches!(*method, Method::GET | Method::HEAD) {
        let problem = Problem::new(Code::MethodNotAllowed, format!("the status page takes GET, not {method}"));
        return Some(response::from_answer(Answer { allow: Some("GET"), ..problem.into() }, None));
    }
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        // After an upgrade, the files must all be of the new version.
        (header::CACHE_CONTROL, "no-cache"),
    ];
    let mut response = Response::new(response::whole_body(text));
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    Some(response)
}
