//! What applications publish.

use std::time::SystemTime;

use bytes::Bytes;
use compact_str::CompactString;
use serde::{Deserialize, Serialize};

use crate::history::{Position, Stamp};
use crate::{ConnectionId, Json, Principal, PublishError};

/// The tenant of events that name none.
pub const DEFAULT_TENANT: &str = "default";

/// Something that happened, in no protocol's form yet.
///
/// ```
/// # use isogloss_core::{Event, Json, Op};
/// let event = Event::new("io.cozy.files")
///     .with_id("report.pdf")
///     .with_op(Op::Update)
///     .with_data(Json::parse(r#"{"size":512}"#)?);
/// assert_eq!(event.tenant(), "default");
/// # Ok::<(), isogloss_core::JsonError>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Event {
    tenant: CompactString,
    topic: CompactString,
    id: Option<CompactString>,
    op: Op,
    data: Option<Json>,
    old: Option<Json>,
    meta: Option<Json>,
    to: Option<Box<[String]>>,
    bytes: Bytes,
    dialect: Option<CompactString>,
    position: Option<u64>,
    /// `None` while it would be empty, as it is for most events.
    rare: Option<Box<Rare>>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
struct Rare {
    alternates: Box<[CompactString]>,
    without: Option<CompactString>,
    sender: Option<ConnectionId>,
    stamp: Option<Stamp>,
}

/// What an event did to the thing that it is about.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Op {
    /// Nothing changed; the event is news only.
    #[default]
    Notify,
    /// It came to exist.
    Create,
    /// It changed.
    Update,
    /// It ceased to exist.
    Delete,
}

impl Event {
    /// The longest tenant, topic or id, in bytes.
    pub const MAX_NAME_BYTES: usize = 1024;

    /// The most [alternate topics](Self::with_alternates) of one event.
    const MAX_ALTERNATES: usize = 1000;

    /// A notification on `topic` in the default tenant, for everyone, with no data.
    pub fn new(topic: impl AsRef<str>) -> Self {
        Self {
            tenant: CompactString::const_new(DEFAULT_TENANT),
            topic: topic.as_ref().into(),
            id: None,
            op: Op::Notify,
            data: None,
            old: None,
            meta: None,
            to: None,
            bytes: Bytes::new(),
            dialect: None,
            position: None,
            rare: None,
        }
    }

    /// Sets the tenant. No event leaves its tenant.
    pub fn with_tenant(mut self, tenant: impl AsRef<str>) -> Self {
        self.tenant = tenant.as_ref().into();
        self
    }

    /// Names the thing that the event is about.
    pub fn with_id(mut self, id: impl AsRef<str>) -> Self {
        self.id = Some(id.as_ref().into());
        self
    }

    /// Says what happened to it.
    pub fn with_op(mut self, op: Op) -> Self {
        self.op = op;
        self
    }

    /// Sets the payload.
    pub fn with_data(mut self, data: Json) -> Self {
        self.data = Some(data);
        self
    }

    /// Sets the value from before the change.
    pub fn with_old(mut self, old: Json) -> Self {
        self.old = Some(old);
        self
    }

    /// Sets an object of extra fields, of which each dialect reads those that it knows.
    pub fn with_meta(mut self, meta: Json) -> Self {
        self.meta = Some(meta);
        self
    }

    /// Limits the event to these users. With none, it reaches no one.
    pub fn with_audience(mut self, users: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.to = Some(users.into_iter().map(Into::into).collect());
        self
    }

    /// Sets a payload that is not JSON, for binary dialects.
    pub fn with_bytes(mut self, bytes: impl Into<Bytes>) -> Self {
        self.bytes = bytes.into();
        self
    }

    /// Limits the event to the dialect of this name, as everything that a client submits must be.
    pub fn with_dialect(mut self, dialect: impl AsRef<str>) -> Self {
        self.dialect = Some(dialect.as_ref().into());
        self
    }

    /// Keeps the event from the dialect of this name, which has had it in a form of its own.
    pub fn without_dialect(mut self, dialect: impl AsRef<str>) -> Self {
        self.change_rare(|rare| rare.without = Some(dialect.as_ref().into()));
        self
    }

    /// Keeps the event from one connection, on whichever node, such as the one that caused it. A
    /// replay does not leave it out.
    pub fn without_connection(mut self, connection: ConnectionId) -> Self {
        self.change_rare(|rare| rare.sender = Some(connection));
        self
    }

    /// Gives the event up to 1,000 further topics. A feed gets it once, if any of them matches.
    ///
    /// It must be [limited to a dialect](Self::with_dialect) that expects this, since others check
    /// a reader's rights to one topic. In a cluster it must be [kept](crate::Dialect::keep) too.
    pub fn with_alternates(mut self, topics: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let topics: Box<[_]> = topics.into_iter().map(|it| it.as_ref().into()).collect();
        if !topics.is_empty() || self.rare.is_some() {
            self.change_rare(|rare| rare.alternates = topics);
        }
        self
    }

    /// Sets the event's place in a dialect's own stored log, for [`Feed::resume_after`](crate::Feed::resume_after).
    pub fn with_position(mut self, position: u64) -> Self {
        self.position = Some(position);
        self
    }

    /// The tenant.
    pub fn tenant(&self) -> &str {
        &self.tenant
    }

    /// The topic.
    pub fn topic(&self) -> &str {
        &self.topic
    }

    /// The topic, and then its [alternates](Self::with_alternates).
    pub fn topics(&self) -> impl Iterator<Item = &str> {
        let alternates = self.alternates().iter().map(CompactString::as_str);
        std::iter::once(self.topic()).chain(alternates)
    }

    /// What the event is about.
    pub fn id(&self) -> Option<&str> {
        self.id.as_deref()
    }

    /// What happened.
    pub fn op(&self) -> Op {
        self.op
    }

    /// The payload.
    pub fn data(&self) -> Option<&Json> {
        self.data.as_ref()
    }

    /// The value from before the change.
    pub fn old(&self) -> Option<&Json> {
        self.old.as_ref()
    }

    /// The object of extra fields.
    pub fn meta(&self) -> Option<&Json> {
        self.meta.as_ref()
    }

    /// The users that it is limited to.
    pub fn audience(&self) -> Option<&[String]> {
        self.to.as_deref()
    }

    /// The binary payload; empty when there is none.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// The dialect that it is limited to.
    pub fn dialect(&self) -> Option<&str> {
        self.dialect.as_deref()
    }

    /// The dialect that it is [kept from](Self::without_dialect).
    pub fn excluded_dialect(&self) -> Option<&str> {
        self.rare.as_ref()?.without.as_deref()
    }

    /// The connection that it is [kept from](Self::without_connection).
    pub fn excluded_connection(&self) -> Option<ConnectionId> {
        self.rare.as_ref()?.sender
    }

    /// Whether its `meta` has `"public": true`. Without that, an event that is not limited to one
    /// dialect is only for readers who have proved a right to its topic.
    ///
    /// This parses, so ask once when encoding, and [attach](crate::Encoder::attach) the answer.
    pub fn is_public(&self) -> bool {
        let members = self.meta().and_then(|meta| meta.members().ok());
        let last = members.and_then(|all| all.into_iter().rfind(|(name, _)| name == "public"));
        last.is_some_and(|(_, value)| value == "true")
    }

    /// Where the named log of the [history](crate::history) keeps it. Known from the time that it is
    /// delivered, live or replayed.
    pub fn position_in(&self, log: &str) -> Option<Position> {
        self.stamp()?.position_in(log)
    }

    /// The logs that keep it, each with its position there. A replayed event knows only of the log
    /// that it was read from.
    pub fn positions(&self) -> impl Iterator<Item = (&str, Position)> {
        self.stamp().into_iter().flat_map(Stamp::positions)
    }

    /// When it was published, if it is kept.
    pub fn kept_at(&self) -> Option<SystemTime> {
        self.stamp()?.time()
    }

    /// Its place in a dialect's own stored log.
    pub fn position(&self) -> Option<u64> {
        self.position
    }

    pub(crate) fn is_for(&self, dialect: &str) -> bool {
        self.dialect().is_none_or(|only| only == dialect)
            && self.excluded_dialect() != Some(dialect)
    }

    /// Whether its tenant, dialect and audience let it reach this reader.
    pub(crate) fn is_visible(&self, dialect: &str, reader: &Principal) -> bool {
        let is_reader = |user: &String| !user.is_empty() && user == reader.user();
        self.tenant() == reader.tenant()
            && self.is_for(dialect)
            && (self.audience()).is_none_or(|users| users.iter().any(is_reader))
    }

    pub(crate) fn stamp(&self) -> Option<&Stamp> {
        self.rare.as_ref()?.stamp.as_ref()
    }

    pub(crate) fn stamp_mut(&mut self) -> Option<&mut Stamp> {
        self.rare.as_mut()?.stamp.as_mut()
    }

    /// Gives the earlier stamp.
    pub(crate) fn set_stamp(&mut self, mut stamp: Option<Stamp>) -> Option<Stamp> {
        if stamp.is_some() || self.rare.is_some() {
            self.change_rare(|rare| std::mem::swap(&mut rare.stamp, &mut stamp));
        }
        stamp
    }

    fn alternates(&self) -> &[CompactString] {
        self.rare.as_ref().map_or(&[], |rare| &rare.alternates)
    }

    fn change_rare(&mut self, change: impl FnOnce(&mut Rare)) {
        change(self.rare.get_or_insert_default());
        self.rare.take_if(|rare| **rare == Rare::default());
    }

    /// Roughly the size of its frame.
    pub(crate) fn weight(&self) -> usize {
        let json = [&self.data, &self.old, &self.meta].into_iter().flatten();
        let names = self.topic.len() + self.id().map_or(0, str::len);
        json.map(|json| json.as_str().len()).sum::<usize>() + self.bytes.len() + names + 32
    }

    pub(crate) fn validate(&self, index: usize) -> Result<(), PublishError> {
        let invalid = |field, problem| PublishError::Invalid {
            index,
            field,
            problem,
        };
        let id = self.id().unwrap_or_default();
        let names = [
            ("tenant", self.tenant()),
            ("topic", self.topic()),
            ("id", id),
        ];
        let alternates = self.alternates().iter().map(|it| ("topic", it.as_str()));
        for (field, name) in names.into_iter().chain(alternates) {
            if name.is_empty() && field != "id" {
                return Err(invalid(field, "is empty".into()));
            }
            if name.len() > Self::MAX_NAME_BYTES {
                let problem = format!("is longer than {} bytes", Self::MAX_NAME_BYTES);
                return Err(invalid(field, problem));
            }
        }
        if self.alternates().len() > Self::MAX_ALTERNATES {
            let problem = format!("has more than {} alternates", Self::MAX_ALTERNATES);
            return Err(invalid("topic", problem));
        }
        if !self.alternates().is_empty() && self.dialect.is_none() {
            let problem = "has alternates, which need an event for one dialect";
            return Err(invalid("topic", problem.into()));
        }
        if self.meta().is_some_and(|meta| !meta.is_object()) {
            return Err(invalid("meta", "is not an object".into()));
        }
        Ok(())
    }
}
