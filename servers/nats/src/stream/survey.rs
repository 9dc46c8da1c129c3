//! Asking a stream's leader where the stream ends.
//!
//! A consumer cannot tell: it lives on any one of the stream's servers and counts from that server's
//! copy, which may be far behind.

use std::time::Duration;

use async_nats::jetstream::message::StreamMessage;
use async_nats::jetstream::stream::{Info, RawMessageError, RawMessageErrorKind, Stream};
use isogloss_core::BoxError;
use tokio::time::{Instant, timeout};

use super::Journal;
use crate::link::Link;

/// Servers that have heard their leader within this time have not yet chosen another.
const TERM: Duration = Duration::from_secs(3);

/// All that was acknowledged before `asked` is at `head` or before it.
#[derive(Clone, Copy)]
pub(super) struct Survey {
    pub(super) asked: Instant,
    pub(super) head: u64,
}

impl Survey {
    pub(super) fn new(asked: Instant, info: &Info) -> Result<Self, BoxError> {
        if let Some(cluster) = info.cluster.as_ref().filter(|it| !it.replicas.is_empty()) {
            let heard = cluster.replicas.iter().filter(|peer| {
                // One that was never heard has no time.
                peer.active < TERM && (peer.current || !peer.active.is_zero())
            });
            let is_led = cluster.leader.as_ref().is_some_and(|name| !name.is_empty());
            if !is_led || heard.count() < info.config.num_replicas / 2 {
                return Err("it has no leader".into());
            }
        }
        let head = info.state.last_sequence;
        Ok(Self { asked, head })
    }

    /// The next one, after a pause.
    pub(super) async fn next(
        journal: &Journal,
        link: &Link,
        stream: &Stream,
    ) -> Result<Self, BoxError> {
        let _ = timeout(journal.spec.survey_interval(), journal.hurry.notified()).await;
        journal.try_unstick(link).await;
        let ask = || async { (Instant::now(), stream.get_info().await) };
        let (asked, info) = link.insist(ask).await?;
        Self::new(asked, &info?)
    }
}

/// A message that was asked of the leader, unless there is none.
pub(crate) fn found(
    answer: Result<StreamMessage, RawMessageError>,
) -> Result<Option<StreamMessage>, RawMessageError> {
    match answer {
        Err(error) if error.kind() == RawMessageErrorKind::NoMessageFound => Ok(None),
        answer => answer.map(Some),
    }
}
