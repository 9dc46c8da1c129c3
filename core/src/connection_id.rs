//! Naming a connection across nodes.

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Names one connection among those of all nodes, now and after any restart. It cannot be guessed.
/// As text it is two numbers with a dot between them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct ConnectionId {
    number: u64,
    seal: u64,
}

/// Text that no [`ConnectionId`] is written as.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("not the id of a connection")]
#[non_exhaustive]
pub struct InvalidConnectionId;

/// Makes a hub's ids from its peers' numbers, so that no connection has to store one.
#[derive(Default)]
pub(crate) struct Sealer(RandomState);

impl Sealer {
    pub(crate) fn seal(&self, number: u64) -> ConnectionId {
        let seal = self.0.hash_one(number);
        ConnectionId { number, seal }
    }

    /// The peer's number, if the id is of this hub.
    pub(crate) fn open(&self, id: ConnectionId) -> Option<u64> {
        (self.seal(id.number) == id).then_some(id.number)
    }
}

impl fmt::Display for ConnectionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.number, self.seal)
    }
}

impl FromStr for ConnectionId {
    type Err = InvalidConnectionId;

    fn from_str(text: &str) -> Result<Self, InvalidConnectionId> {
        let read = |digits: &str| digits.parse().ok().filter(|_| !digits.starts_with('+'));
        let parts = text.split_once('.');
        let parts = parts.and_then(|(number, seal)| read(number).zip(read(seal)));
        let (number, seal) = parts.ok_or(InvalidConnectionId)?;
        Ok(Self { number, seal })
    }
}

impl From<ConnectionId> for String {
    fn from(id: ConnectionId) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for ConnectionId {
    type Error = InvalidConnectionId;

    fn try_from(text: String) -> Result<Self, InvalidConnectionId> {
        text.parse()
    }
}
