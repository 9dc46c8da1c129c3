//! How a dialect writes an event's message.

use std::any::Any;
use std::hash::{BuildHasher, Hash, RandomState};
use std::ops::Range;
use std::sync::LazyLock;

use serde::Serialize;

use crate::Message;
use crate::frame::Opcode;
use crate::http::ServerEvent;

/// Collects one message, which is then shared by all who get it. The message is text unless
/// [`push_bytes`](Self::push_bytes) is used.
#[derive(Debug)]
pub struct Encoder<'a> {
    out: &'a mut Vec<u8>,
    form: u8,
    encoded: Encoded,
}

/// What happens to a message whose reader does not keep up. Every drop is counted.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Policy {
    /// The stream must have no holes: the reader is closed as [`Slow`](crate::CloseReason::Slow).
    #[default]
    Disconnect,
    /// The reader's oldest messages of this policy make way for new ones.
    DropOldest,
    /// A newer message with the same key replaces it. See [`Policy::keep_latest`].
    KeepLatest(u64),
}

/// A dialect's word that it cannot express an event. Skips are counted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Skip(&'static str);

/// One message within a buffer of many.
#[derive(Debug)]
pub(crate) struct Encoded {
    pub(crate) range: Range<usize>,
    pub(crate) opcode: Opcode,
    pub(crate) policy: Policy,
    pub(crate) is_fatal: bool,
    pub(crate) attachment: Option<Box<dyn Any>>,
}

impl Encoder<'_> {
    /// Which of the dialect's [forms](crate::Endpoint::forms) to write.
    pub fn form(&self) -> u8 {
        self.form
    }

    /// Appends text as it is.
    pub fn push_str(&mut self, text: &str) -> &mut Self {
        self.out.extend_from_slice(text.as_bytes());
        self
    }

    /// Appends text as a JSON string, quoted and escaped.
    pub fn push_json_str(&mut self, text: &str) -> &mut Self {
        serde_json::to_writer(&mut *self.out, text).expect("a string always serialises");
        self
    }

    /// Appends a value as JSON.
    pub fn push_json(&mut self, value: &(impl Serialize + ?Sized)) -> Result<&mut Self, Skip> {
        serde_json::to_writer(&mut *self.out, value)
            .map_err(|_| Skip::new("the value has no JSON form"))?;
        Ok(self)
    }

    /// Appends a message of an event stream.
    pub fn push_server_event(&mut self, event: ServerEvent<'_>) -> &mut Self {
        event.write(self.out);
        self
    }

    /// Appends bytes, and makes the message binary.
    pub fn push_bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.encoded.opcode = Opcode::Binary;
        self.out.extend_from_slice(bytes);
        self
    }

    /// Replaces the default policy, [`Policy::Disconnect`].
    pub fn set_policy(&mut self, policy: Policy) -> &mut Self {
        self.encoded.policy = policy;
        self
    }

    /// Has those who would get the event closed as [`Unsupported`](crate::CloseReason::Unsupported)
    /// in its place. For a protocol that allows no [skip](Skip) of what it cannot carry.
    pub fn close_readers(&mut self) -> &mut Self {
        self.encoded.is_fatal = true;
        self
    }

    /// Leaves what was parsed from the event for [`Filter`](crate::Filter)s to read, so that no
    /// subscriber parses it again.
    pub fn attach(&mut self, facts: impl Any) -> &mut Self {
        self.encoded.attachment = Some(Box::new(facts));
        self
    }
}

impl Policy {
    /// [`Policy::KeepLatest`], with any value as the key.
    pub fn keep_latest(key: impl Hash) -> Self {
        static KEYS: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        Self::KeepLatest(KEYS.hash_one(key))
    }
}

impl Skip {
    /// Gives the reason, which the console and debug logs show.
    pub const fn new(reason: &'static str) -> Self {
        Self(reason)
    }
}

/// Appends the message that `write` makes to `out`, or nothing if it skips.
pub(crate) fn encode(
    out: &mut Vec<u8>,
    form: u8,
    write: impl FnOnce(&mut Encoder<'_>) -> Result<(), Skip>,
) -> Result<Encoded, Skip> {
    let start = out.len();
    let encoded = Encoded {
        range: start..start,
        opcode: Opcode::Text,
        policy: Policy::default(),
        is_fatal: false,
        attachment: None,
    };
    let mut encoder = Encoder { out, form, encoded };
    write(&mut encoder).inspect_err(|_| encoder.out.truncate(start))?;
    encoder.encoded.range.end = encoder.out.len();
    Ok(encoder.encoded)
}

pub(crate) fn preview(
    write: impl FnOnce(&mut Encoder<'_>) -> Result<(), Skip>,
) -> Result<Message, Skip> {
    let mut out = Vec::new();
    let encoded = encode(&mut out, 0, write)?;
    if encoded.is_fatal {
        return Err(Skip::new(
            "it cannot be carried, and would close its readers",
        ));
    }
    Ok(Message::from_parts(encoded.opcode, &out))
}
