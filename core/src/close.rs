//! Why connections end, and how that is told to the client.

use std::borrow::Cow;

/// Why a connection ends, in no protocol's words. [`Session::farewell`](crate::Session::farewell)
/// turns it into a dialect's own; the number on each is the close code by default.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum CloseReason {
    /// The conversation is over. 1000.
    Normal,
    /// The client closed the connection, or it broke. 1000.
    PeerClosed,
    /// The client answered no ping. 1001.
    Unresponsive,
    /// The client held no subscription and sent nothing for too long. 1000.
    Idle,
    /// The server is stopping. 1001.
    Shutdown,
    /// The client broke the rules of WebSocket or of the dialect. 1002.
    Protocol,
    /// The client sent a kind of message that the dialect does not take. 1003.
    Unsupported,
    /// The client sent text that is not UTF-8, or data that cannot be read. 1007.
    InvalidData,
    /// The client sent a message over the limit. 1009.
    TooLarge,
    /// The client did not authenticate in time. 1008.
    AuthTimeout,
    /// The client's credential was refused. 1008.
    Unauthorized,
    /// The client's credential ran out. 1008.
    Expired,
    /// The client's credential was withdrawn. 1008.
    Revoked,
    /// The client sent messages too fast. 1008.
    RateLimited,
    /// A cap on connections is reached. 1013.
    TooManyConnections,
    /// The client does not read, and would otherwise miss events. 1013.
    Slow,
    /// A passing fault: the client should reconnect and resynchronise. 1013.
    TryAgain,
    /// A fault in the server. 1011.
    Internal,
}

/// The code and text of a WebSocket close frame.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CloseFrame {
    code: u16,
    text: Cow<'static, str>,
}

impl CloseReason {
    pub(crate) const ALL: [Self; 18] = [
        Self::Normal,
        Self::PeerClosed,
        Self::Unresponsive,
        Self::Idle,
        Self::Shutdown,
        Self::Protocol,
        Self::Unsupported,
        Self::InvalidData,
        Self::TooLarge,
        Self::AuthTimeout,
        Self::Unauthorized,
        Self::Expired,
        Self::Revoked,
        Self::RateLimited,
        Self::TooManyConnections,
        Self::Slow,
        Self::TryAgain,
        Self::Internal,
    ];

    /// A stable name in snake case, for logs and metrics.
    pub fn name(self) -> &'static str {
        self.name_and_code().0
    }

    /// The close code by default.
    pub fn code(self) -> u16 {
        self.name_and_code().1
    }

    fn name_and_code(self) -> (&'static str, u16) {
        match self {
            Self::Normal => ("normal", 1000),
            Self::PeerClosed => ("peer_closed", 1000),
            Self::Unresponsive => ("unresponsive", 1001),
            Self::Idle => ("idle", 1000),
            Self::Shutdown => ("shutdown", 1001),
            Self::Protocol => ("protocol", 1002),
            Self::Unsupported => ("unsupported", 1003),
            Self::InvalidData => ("invalid_data", 1007),
            Self::TooLarge => ("too_large", 1009),
            Self::AuthTimeout => ("auth_timeout", 1008),
            Self::Unauthorized => ("unauthorized", 1008),
            Self::Expired => ("expired", 1008),
            Self::Revoked => ("revoked", 1008),
            Self::RateLimited => ("rate_limited", 1008),
            Self::TooManyConnections => ("too_many_connections", 1013),
            Self::Slow => ("slow", 1013),
            Self::TryAgain => ("try_again", 1013),
            Self::Internal => ("internal", 1011),
        }
    }
}

impl CloseFrame {
    const MAX_TEXT_BYTES: usize = 123;

    /// A close frame. Text past the 123 bytes that fit is cut off when it is sent.
    pub fn new(code: u16, text: impl Into<Cow<'static, str>>) -> Self {
        let text = text.into();
        Self { code, text }
    }

    /// The close code.
    pub fn code(&self) -> u16 {
        self.code
    }

    /// The text.
    pub fn text(&self) -> &str {
        &self.text
    }

    pub(crate) fn payload(&self) -> Vec<u8> {
        let end = self.text.floor_char_boundary(Self::MAX_TEXT_BYTES);
        [&self.code.to_be_bytes(), &self.text.as_bytes()[..end]].concat()
    }
}

impl From<CloseReason> for CloseFrame {
    fn from(reason: CloseReason) -> Self {
        Self::new(reason.code(), reason.name())
    }
}
