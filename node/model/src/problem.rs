//! Why a request was refused (RFC 9457).

use http::StatusCode;
use serde::Serialize;
use utoipa::ToSchema;

/// A problem's text is cut off at this length, since it may quote a request of any size.
const MAX_TEXT_CHARS: usize = 600;

/// The kind of refusal. These names are stable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = ProblemCode)]
pub enum Code {
    Malformed,
    Invalid,
    UnknownField,
    Unsupported,
    Unauthorized,
    Forbidden,
    NotFound,
    MethodNotAllowed,
    Timeout,
    Conflict,
    PreconditionFailed,
    TooLarge,
    Internal,
    Full,
    PortsExhausted,
    Draining,
    StoreDown,
    Standby,
}

impl Code {
    pub fn status(self) -> StatusCode {
        match self {
            Self::Malformed | Self::Invalid | Self::UnknownField | Self::Unsupported => StatusCode::BAD_REQUEST,
            Self::Unauthorized => StatusCode::UNAUTHORIZED,
            Self::Forbidden => StatusCode::FORBIDDEN,
            Self::NotFound => StatusCode::NOT_FOUND,
            Self::MethodNotAllowed => StatusCode::METHOD_NOT_ALLOWED,
            Self::Timeout => StatusCode::REQUEST_TIMEOUT,
            Self::Conflict => StatusCode::CONFLICT,
            Self::PreconditionFailed => StatusCode::PRECONDITION_FAILED,
            Self::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::Internal => StatusCode::INTERNAL_SERVER_ERROR,
            Self::Full | Self::PortsExhausted | Self::Draining | Self::StoreDown | Self::Standby => {
                StatusCode::SERVICE_UNAVAILABLE
            }
        }
    }
}

/// A refusal. The request has changed nothing.
#[derive(Debug, Serialize, ToSchema)]
pub struct Problem {
    status: u16,
    title: &'static str,
    pub code: Code,
    /// The cause, in words.
    detail: String,
    /// The field at fault, such as `floor.mode`.
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
}

impl Problem {
    pub fn new(code: Code, detail: impl Into<String>) -> Self {
        let status = code.status();
        let title = status.canonical_reason().unwrap_or_default();
        Self { status: status.as_u16(), title, code, detail: shortened(detail.into()), field: None }
    }

    /// A problem with one field. `detail` continues a sentence that begins with the field's name: "must be …".
    pub fn of_field(code: Code, field: &str, detail: impl std::fmt::Display) -> Self {
        Self { field: Some(shortened(field.to_owned())), ..Self::new(code, format!("`{field}` {detail}")) }
    }

    pub fn invalid(field: &str, detail: impl std::fmt::Display) -> Self {
        Self::of_field(Code::Invalid, field, detail)
    }

    pub fn detail(&self) -> &str {
        &self.detail
    }
}

fn shortened(text: String) -> String {
    match text.char_indices().nth(MAX_TEXT_CHARS) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text,
    }
}
