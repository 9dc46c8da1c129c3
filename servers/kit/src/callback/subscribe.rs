//! The subscribe callback: the backend allows what a principal's own permissions do not.

use std::borrow::Cow;

use anyhow::{Context, Result, bail};
use isogloss_core::http::StatusCode;
use isogloss_core::transport::while_wanted;
use isogloss_core::{Authorizer, Key, Principal, Unavailable, async_trait};
use serde::{Deserialize, Serialize};

use super::cache::Cache;
use super::{Callback, Reply};

pub(super) struct BackendAuthorizer {
    callback: Callback,
    dialect: &'static str,
    cache: Cache<bool>,
}

#[derive(Serialize)]
struct Question<'a> {
    dialect: &'a str,
    tenant: &'a str,
    user: &'a str,
    role: Option<&'a str>,
    permissions: Vec<&'a str>,
    session: Option<&'a str>,
    topic: &'a str,
    id: Option<Cow<'a, str>>,
    /// Whether `topic` stands for all that start with it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    prefix: bool,
}

/// Unknown fields are refused, since `{"allowed": false}` must not count as a yes.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Answer {
    allow: Option<bool>,
}

impl BackendAuthorizer {
    pub(super) fn new(callback: Callback, dialect: &'static str) -> Self {
        Self {
            cache: Cache::new(callback.0.cache),
            callback,
            dialect,
        }
    }

    async fn ask(&self, question: Vec<u8>) -> Result<bool> {
        // A client that has gone may have left many subscriptions behind, each with a free turn.
        while_wanted(tokio::task::yield_now()).await;
        let (reply, _) = self.callback.ask("subscribe", question).await?;
        Ok(read(&reply).map_err(|problem| self.callback.complain(problem))?)
    }
}

#[async_trait]
impl Authorizer for BackendAuthorizer {
    async fn may_subscribe(&self, principal: &Principal, key: &Key) -> Result<bool, Unavailable> {
        let question = serde_json::to_vec(&Question {
            dialect: self.dialect,
            tenant: principal.tenant(),
            user: principal.user(),
            role: principal.role(),
            permissions: principal.permissions().collect(),
            session: principal.session(),
            topic: key.name(),
            id: key.id().map(String::from_utf8_lossy),
            prefix: key.is_prefix(),
        });
        let question = question.map_err(|error| Unavailable::new(error.to_string()))?;
        let ask = async {
            let answer = self.ask(question.clone()).await;
            answer.map_err(|error| Unavailable::new(error.to_string()))
        };
        self.cache.get(&question, ask).await
    }
}

fn read(reply: &Reply) -> Result<bool> {
    match reply.status {
        StatusCode::OK | StatusCode::NO_CONTENT if reply.body.trim_ascii().is_empty() => Ok(true),
        StatusCode::OK => {
            let answer = reply.json::<Answer>();
            let answer =
                answer.context("the answer to `subscribe` may have no field but `allow`")?;
            Ok(answer.allow.unwrap_or(true))
        }
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => Ok(false),
        status => bail!("the backend answered {status} to `subscribe`"),
    }
}
