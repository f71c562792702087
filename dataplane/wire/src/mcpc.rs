//! Call control on a pre-established session: the APP packets named `MCPC` (§8.3).

use crate::app::{ACK_BIT, Fields};
use crate::{App, AppBuf, Discard, Ssrc, TooLong};

const NAME: [u8; 4] = *b"MCPC";

const MEDIA_STREAMS: u8 = 0;
const SESSION_IDENTITY: u8 = 1;
const WARNING_TEXT: u8 = 2;
const GROUP_IDENTITY: u8 = 3;
const ANSWER_STATE: u8 = 4;
const INVITING_USER: u8 = 5;
const REASON_CODE: u8 = 6;
const REASON_CAUSE: u8 = 7;
const INVITED_USER: u8 = 8;
const KEY_MESSAGE: u8 = 192;

/// The kind of call that a session is connected to (§8.3.3.3).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct SessionType(pub u8);

impl SessionType {
    pub const NONE: Self = Self(0);
    pub const PRIVATE: Self = Self(1);
    pub const PREARRANGED: Self = Self(3);
    pub const CHAT: Self = Self(4);
}

/// Which call a message is about.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SessionIdentity<'a> {
    pub session_type: SessionType,
    /// The URI of the call, which has at most 254 octets.
    pub uri: &'a str,
}

/// A client's answer (§8.3.3.8).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReasonCode(pub u16);

impl ReasonCode {
    pub const ACCEPTED: Self = Self(0);

    /// The Reason Cause for the Disconnect that follows this refusal, if the standard defines one.
    pub fn cause(self) -> Option<u16> {
        match self.0 {
            1 => Some(0),
            failure @ 3..=5 => Some(failure - 2),
            _ => None,
        }
    }
}

/// Tells a session's client that it is in a call (§8.3.4).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Connect<'a> {
    pub session: SessionIdentity<'a>,
    pub group: Option<&'a str>,
    /// The numbers of the audio and the control m-line.
    pub media_streams: Option<[u8; 2]>,
    pub warning: Option<&'a str>,
    /// The Answer State field: whether the call is confirmed.
    pub confirmed: Option<bool>,
    pub inviting_user: Option<&'a str>,
    pub invited_user: Option<&'a str>,
    /// A MIKEY-SAKKE message, passed through.
    pub key_message: Option<&'a [u8]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message<'a> {
    Connect(Connect<'a>),
    /// Tells a session's client that its call has ended (§8.3.5).
    Disconnect {
        session: SessionIdentity<'a>,
        cause: Option<u16>,
    },
    /// A client's answer to Connect or Disconnect (§8.3.6). It does not say which message it answers.
    Acknowledge(ReasonCode),
}

impl<'a> Message<'a> {
    pub fn parse(app: App<'a>) -> Result<Self, Discard> {
        if app.name != NAME || !matches!((app.subtype & !ACK_BIT, app.subtype), (0 | 1, _) | (_, 2)) {
            return Err(Discard::UnknownMessage);
        }
        let fields = Fields::parse(app.data)?;
        let identity = |value: &'a [u8]| {
            let (&session_type, uri) = value.split_first()?;
            Some(SessionIdentity { session_type: SessionType(session_type), uri: str::from_utf8(uri).ok()? })
        };
        let session = || fields.read(SESSION_IDENTITY, identity).ok_or(Discard::MissingField);
        Ok(match app.subtype & !ACK_BIT {
            0 => Self::Connect(Connect {
                session: session()?,
                group: fields.text(GROUP_IDENTITY),
                media_streams: fields.number(MEDIA_STREAMS).map(u16::to_be_bytes),
                warning: fields.text(WARNING_TEXT),
                confirmed: fields.number(ANSWER_STATE).map(|state| state != 0),
                inviting_user: fields.text(INVITING_USER),
                invited_user: fields.text(INVITED_USER),
                key_message: fields.read(KEY_MESSAGE, Some),
            }),
            1 => Self::Disconnect { session: session()?, cause: fields.number(REASON_CAUSE) },
            _ => Self::Acknowledge(ReasonCode(fields.number(REASON_CODE).ok_or(Discard::MissingField)?)),
        })
    }

    /// Connect and Disconnect always ask for an Acknowledge.
    pub fn write(&self, header_ssrc: Ssrc) -> Result<AppBuf, TooLong> {
        let (subtype, session) = match self {
            Self::Connect(connect) => (ACK_BIT, Some(connect.session)),
            Self::Disconnect { session, .. } => (ACK_BIT | 1, Some(*session)),
            Self::Acknowledge(_) => (2, None),
        };
        let mut out = AppBuf::new(NAME, subtype, header_ssrc);
        if let Some(session) = session {
            out.put(SESSION_IDENTITY, &[session.session_type.0], session.uri.as_bytes())?;
        }
        let mut put = |id, value: Option<&[u8]>| value.map_or(Ok(()), |value| out.put(id, value, &[]));
        match self {
            Self::Connect(connect) => {
                put(GROUP_IDENTITY, connect.group.map(str::as_bytes))?;
                put(MEDIA_STREAMS, connect.media_streams.as_ref().map(|lines| &lines[..]))?;
                put(WARNING_TEXT, connect.warning.map(str::as_bytes))?;
                put(ANSWER_STATE, connect.confirmed.map(|confirmed| if confirmed { &[0, 1][..] } else { &[0, 0] }))?;
                put(INVITING_USER, connect.inviting_user.map(str::as_bytes))?;
                put(INVITED_USER, connect.invited_user.map(str::as_bytes))?;
                put(KEY_MESSAGE, connect.key_message)?;
            }
            Self::Disconnect { cause, .. } => {
                put(REASON_CAUSE, cause.map(u16::to_be_bytes).as_ref().map(|cause| &cause[..]))?
            }
            Self::Acknowledge(reason) => put(REASON_CODE, Some(&reason.0.to_be_bytes()))?,
        }
        Ok(out)
    }
}
