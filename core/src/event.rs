//! What applications publish.

use bytes::Bytes;
use compact_str::CompactString;
use serde::{Deserialize, Serialize};

use crate::{Json, PublishError};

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

    /// Sets the event's place in a stored log, for [`Feed::resume_after`](crate::Feed::resume_after).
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

    /// Its place in a stored log.
    pub fn position(&self) -> Option<u64> {
        self.position
    }

    pub(crate) fn is_for(&self, dialect: &str) -> bool {
        self.dialect().is_none_or(|only| only == dialect)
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
        for (field, name) in [
            ("tenant", self.tenant()),
            ("topic", self.topic()),
            ("id", id),
        ] {
            if name.is_empty() && field != "id" {
                return Err(invalid(field, "is empty".into()));
            }
            if name.len() > Self::MAX_NAME_BYTES {
                let problem = format!("is longer than {} bytes", Self::MAX_NAME_BYTES);
                return Err(invalid(field, problem));
            }
        }
        if self.meta().is_some_and(|meta| !meta.is_object()) {
            return Err(invalid("meta", "is not an object".into()));
        }
        Ok(())
    }
}
