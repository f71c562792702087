//! Turns an [`Answer`] into an HTTP response.

use std::convert::Infallible;

use futures_util::{Stream, StreamExt, stream};
use http::{HeaderName, HeaderValue, StatusCode, header};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Either, Full, StreamBody};
use hyper::body::{Bytes, Frame};
use tokio::sync::{OwnedSemaphorePermit, SemaphorePermit};

use crate::api::Answer;

pub(super) type Response = http::Response<Body>;
pub(super) type Body = Either<Full<Bytes>, UnsyncBoxBody<Bytes, Infallible>>;

/// The end of a body, with the permits that count it against a limit. hyper drops it once it has been sent, or once the
/// connection has ended.
struct WithPermits {
    text: String,
    _permits: (Option<OwnedSemaphorePermit>, Option<SemaphorePermit<'static>>),
}

impl AsRef<[u8]> for WithPermits {
    fn as_ref(&self) -> &[u8] {
        self.text.as_bytes()
    }
}

pub(super) fn whole_body(bytes: impl Into<Bytes>) -> Body {
    Either::Left(Full::new(bytes.into()))
}

pub(super) fn streamed_body(chunks: impl Stream<Item = Bytes> + Send + 'static) -> Body {
    Either::Right(StreamBody::new(chunks.map(|chunk| Ok(Frame::data(chunk)))).boxed_unsync())
}

/// `permit` is held until the response has been sent.
pub(super) fn from_answer(answer: Answer, permit: Option<OwnedSemaphorePermit>) -> Response {
    let length = answer.leading_chunks.iter().map(String::len).sum::<usize>() + answer.body.len();
    let last = Bytes::from_owner(WithPermits { text: answer.body, _permits: (permit, answer.permit) });
    let mut response;
    if answer.leading_chunks.is_empty() {
        response = Response::new(whole_body(last));
    } else {
        let chunks = answer.leading_chunks.into_iter().map(Bytes::from).chain([last]);
        response = Response::new(streamed_body(stream::iter(chunks)));
        response.headers_mut().insert(header::CONTENT_LENGTH, length.into());
    }
    *response.status_mut() = answer.status;

    let headers = response.headers_mut();
    if !answer.content_type.is_empty() {
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(answer.content_type));
    }
    if let Some(revision) = answer.revision {
        headers.insert(header::ETAG, format!("\"{revision}\"").try_into().expect("it has only digits and quotes"));
    }
    if answer.unsaved {
        headers.insert(HeaderName::from_static("floorplane-durable"), HeaderValue::from_static("false"));
    }
    if let Some(methods) = answer.allow {
        headers.insert(header::ALLOW, HeaderValue::from_static(methods));
    }
    if answer.status == StatusCode::UNAUTHORIZED {
        headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}
