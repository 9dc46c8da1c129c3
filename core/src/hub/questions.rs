//! Asking every node about its own connections, or having it act on them.

use std::collections::HashMap;
use std::pin::Pin;
use std::sync::Arc;

use parking_lot::RwLock;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Hub;
use crate::{Bytes, Json, Unavailable};

type Answer = Pin<Box<dyn Future<Output = Option<Bytes>> + Send>>;
type Answerer = Arc<dyn Fn(Hub, Json) -> Answer + Send + Sync>;

#[derive(Default)]
pub(super) struct Answerers(RwLock<HashMap<&'static str, Answerer>>);

impl Hub {
    /// Has `answer` deal with the questions of this name that any node [asks](Self::ask_all). A
    /// dialect's names start with its own.
    pub fn answer<Q, F>(
        &self,
        name: &'static str,
        answer: impl Fn(Hub, Q) -> F + Send + Sync + 'static,
    ) where
        Q: DeserializeOwned,
        F: Future<Output: Serialize> + Send + 'static,
    {
        let answerer = move |hub, question: Json| -> Answer {
            let answer = question.decode().map(|question| answer(hub, question));
            Box::pin(async { Some(serde_json::to_vec(&answer.ok()?.await).ok()?.into()) })
        };
        self.0.answerers.0.write().insert(name, Arc::new(answerer));
    }

    /// Puts a question to every running node, this one first. Gives an entry for each: `None` for a
    /// node that did not [answer](Self::answer) in time, and may still act on it later.
    pub async fn ask_all<A: DeserializeOwned>(
        &self,
        name: &str,
        question: &(impl Serialize + Sync),
    ) -> Result<Vec<Option<A>>, Unavailable> {
        let question = serde_json::to_vec(&(name, question));
        let question = Bytes::from(question.map_err(|it| Unavailable::new(it.to_string()))?);
        let own = self.reply_to(&question).await;
        let others = self.broker().ask(question).await?;
        let read = |answer: Option<Bytes>| serde_json::from_slice(&answer?).ok();
        Ok([own].into_iter().chain(others).map(read).collect())
    }

    pub(crate) async fn reply_to(&self, question: &[u8]) -> Option<Bytes> {
        let (name, question): (String, Json) = serde_json::from_slice(question).ok()?;
        let answerer = self.0.answerers.0.read().get(&*name).cloned()?;
        answerer(self.clone(), question).await
    }
}
