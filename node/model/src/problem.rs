//! Why a request was refused (RFC 9457).

use http::StatusCode;
use serde::Serialize;
use utoipa::ToSchema;

/// A detail may quote the request, and must not grow with it.
const LONGEST_TEXT: usize = 600;

/// What kind of refusal it is. These names are stable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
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
    /// Names the cause.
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

    /// The detail goes on from the field's name: "`priority` must be …".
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
    match text.char_indices().nth(LONGEST_TEXT) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text,
    }
}
