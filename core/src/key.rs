//! What a subscription asks for.

use compact_str::CompactString;
use smallvec::SmallVec;

use crate::broker::Interest;
use crate::{Event, SubscribeError};

/// Selects events within a tenant: by topic, by topic and id, or by the start of the topic.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    pub(crate) topic: CompactString,
    pub(crate) reach: Reach,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Reach {
    Topic,
    Item(SmallVec<[u8; 16]>),
    Prefix,
}

impl Key {
    /// Every event of this topic.
    pub fn topic(topic: impl AsRef<str>) -> Self {
        Self::new(topic.as_ref(), Reach::Topic)
    }

    /// The events of this topic with this id, or with it among their
    /// [`index_ids`](crate::Dialect::index_ids).
    pub fn item(topic: impl AsRef<str>, id: impl AsRef<[u8]>) -> Self {
        Self::new(topic.as_ref(), Reach::Item(id.as_ref().into()))
    }

    /// Every event whose topic starts with this text. The empty prefix takes the whole tenant.
    pub fn prefix(prefix: impl AsRef<str>) -> Self {
        Self::new(prefix.as_ref(), Reach::Prefix)
    }

    /// The topic, or the prefix.
    pub fn name(&self) -> &str {
        &self.topic
    }

    /// The id, of a key made by [`Key::item`].
    pub fn id(&self) -> Option<&[u8]> {
        match &self.reach {
            Reach::Item(id) => Some(id),
            Reach::Topic | Reach::Prefix => None,
        }
    }

    /// Whether it was made by [`Key::prefix`].
    pub fn is_prefix(&self) -> bool {
        self.reach == Reach::Prefix
    }

    pub(crate) fn check(&self) -> Result<(), SubscribeError> {
        match self.name().len().max(self.id().map_or(0, <[u8]>::len)) {
            ..=Event::MAX_NAME_BYTES => Ok(()),
            _ => Err(SubscribeError::TooLong(Event::MAX_NAME_BYTES)),
        }
    }

    pub(crate) fn interest<'a>(&'a self, tenant: &'a str) -> Interest<'a> {
        Interest {
            tenant,
            topic: self.name(),
            is_prefix: self.is_prefix(),
        }
    }

    fn new(topic: &str, reach: Reach) -> Self {
        let topic = topic.into();
        Self { topic, reach }
    }
}
