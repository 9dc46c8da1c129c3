//! A hub's questions to the other nodes, and their answers.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use isogloss_core::Unavailable;
use tokio::time::timeout;

use super::Link;
use crate::socket::Message;
use crate::wire::Signal;

const PATIENCE: Duration = Duration::from_secs(3);

/// What a signal takes beside its question.
const OVERHEAD: usize = 32;

impl Link {
    pub(crate) async fn ask_all(&self, question: Bytes) -> Result<Vec<Option<Bytes>>, Unavailable> {
        if question.len() + OVERHEAD > self.client.max_payload() {
            return Err(Unavailable::new("the request is too large for the broker"));
        }
        // After this we have heard of every node that was ready before the call.
        self.confirm().await?;
        let signal = Signal::Ask(question);
        let ask = async |(node, can_answer): (_, bool)| {
            if !can_answer {
                return Ok(None);
            }
            let answer = timeout(PATIENCE, self.exchange(node, &signal)).await;
            Ok(answer.unwrap_or(Ok(None))?.filter(|it| !it.is_empty()))
        };
        try_join_all(self.neighbours.running().into_iter().map(ask)).await
    }
}

/// An empty reply says that there is no answer, or that it is too large.
pub(super) fn answer(link: &Arc<Link>, request: Message, question: Bytes) {
    let Some(reply) = request.reply else { return };
    let link = Arc::clone(link);
    tokio::spawn(async move {
        let answer = link.local.answer(&question).await;
        let answer = answer.filter(|it| it.len() <= link.client.max_payload());
        link.send(&reply, answer.unwrap_or_default()).await
    });
}
