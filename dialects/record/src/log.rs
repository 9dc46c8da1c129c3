//! The seam between validating a record and committing it, where a replicated log can go.

use isogloss_core::{Unavailable, async_trait};

use crate::wire::SubmissionCode;
use crate::{PublicKey, Record, StoreError, Timestamp};

/// Puts the submissions of several nodes in one order.
///
/// A relay that has a log hands it every valid submission that the policy allows, and commits
/// nothing itself. Each node follows the log and passes it to [`Relay::apply`](crate::Relay::apply).
/// What becomes of an entry depends only on the entries before it, so all nodes agree.
#[async_trait]
pub trait RecordLog: Send + Sync + 'static {
    /// Appends the entries durably, in order, waits until this node has applied them, and returns
    /// the code that each got. On an error, all are answered with INTERNAL_ERROR.
    async fn append(&self, entries: Vec<LogEntry>) -> Result<Vec<SubmissionCode>, StoreError>;

    /// Whether this node is up to date with the log. While it is not, the relay takes no connection.
    fn health(&self) -> Result<(), Unavailable> {
        Ok(())
    }
}

/// A valid record, with all else that decides what becomes of it.
#[derive(Clone, Debug)]
pub struct LogEntry {
    pub(crate) record: Record,
    pub(crate) received: Timestamp,
    pub(crate) submitter: Option<PublicKey>,
}

impl LogEntry {
    /// Makes an entry, from the parts that its accessors give.
    pub fn new(record: Record, received: Timestamp, submitter: Option<PublicKey>) -> Self {
        Self {
            record,
            received,
            submitter,
        }
    }

    /// The record.
    pub fn record(&self) -> &Record {
        &self.record
    }

    /// When the first node received it.
    pub fn received(&self) -> Timestamp {
        self.received
    }

    /// The proven key of the connection that submitted it, unless that was anonymous.
    pub fn submitter(&self) -> Option<PublicKey> {
        self.submitter
    }
}
