//! The auth callback: the backend says who a credential belongs to.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, anyhow, bail, ensure};
use isogloss_core::http::StatusCode;
use isogloss_core::{
    AuthError, Authenticator, Cause, Credential, CredentialKind, DEFAULT_TENANT, Denial, Principal,
    Unavailable, async_trait,
};
use serde::{Deserialize, Serialize};

use super::cache::Cache;
use super::{Callback, Reply};

type Verdict = Result<Principal, Denial>;

pub(super) struct BackendAuthenticator {
    callback: Callback,
    dialect: &'static str,
    cache: Cache<Verdict>,
}

#[derive(Serialize)]
struct Question<'a> {
    dialect: &'a str,
    kind: CredentialKind,
    credential: &'a str,
    name: Option<&'a str>,
    host: Option<&'a str>,
    tenant: Option<&'a str>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    cookies: BTreeMap<&'a str, &'a str>,
    revalidation: bool,
}

/// Unknown fields are refused, since a misspelt `sites` would lift a restriction.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Identity {
    user: Id,
    tenant: Option<Id>,
    role: Option<String>,
    permissions: Option<Vec<String>>,
    scope: Option<String>,
    sites: Option<Vec<Id>>,
    session: Option<Id>,
    token_version: Option<u64>,
    issued_at: Option<f64>,
    expires_at: Option<f64>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a string or a whole number")]
enum Id {
    Text(String),
    Number(i64),
}

#[derive(Deserialize)]
struct Refusal {
    reason: String,
}

impl BackendAuthenticator {
    pub(super) fn new(callback: Callback, dialect: &'static str) -> Self {
        let cache = Cache::new(callback.0.cache);
        Self {
            callback,
            dialect,
            cache,
        }
    }

    async fn verdict(&self, credential: &Credential, revalidation: bool) -> Verdict {
        if credential.secret().expose().is_empty() {
            return Err(Denial::new(Cause::Missing, "the credential is empty"));
        }
        let mut cookies = BTreeMap::new();
        for (name, value) in credential.cookies() {
            cookies.entry(name).or_insert(value.expose());
        }
        let question = serde_json::to_vec(&Question {
            dialect: self.dialect,
            kind: credential.kind(),
            credential: credential.secret().expose(),
            name: credential.name(),
            host: credential.host(),
            tenant: credential.tenant(),
            cookies,
            revalidation,
        });
        let question = question.map_err(|_| AuthError::Invalid)?;
        let ask = async {
            let answer = self.ask(question.clone(), credential).await;
            answer.map_err(|error| Unavailable::new(error.to_string()))
        };
        let verdict = self.cache.get(&question, ask).await;
        verdict.map_err(|cause| {
            Denial::new(
                Cause::Unavailable,
                format!("the auth callback failed: {cause}"),
            )
        })?
    }

    async fn ask(&self, question: Vec<u8>, credential: &Credential) -> Result<Verdict> {
        let (reply, asked_at) = self.callback.ask("auth", question).await?;
        Ok(
            read(&reply, credential, asked_at)
                .map_err(|problem| self.callback.complain(problem))?,
        )
    }
}

#[async_trait]
impl Authenticator for BackendAuthenticator {
    async fn authenticate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        Ok(self.verdict(credential, false).await?)
    }

    async fn examine(&self, credential: &Credential) -> Verdict {
        self.verdict(credential, false).await
    }

    async fn revalidate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        Ok(self.verdict(credential, true).await?)
    }

    fn grace(&self) -> Duration {
        self.callback.0.grace
    }
}

fn read(reply: &Reply, credential: &Credential, asked_at: SystemTime) -> Result<Verdict> {
    let text = crate::text::decode(&reply.body);
    match reply.status {
        StatusCode::OK => {
            let text = text?;
            let mut json = serde_json::Deserializer::from_str(&text);
            // The parser's own words could quote a credential that the backend has echoed.
            let identity: Identity =
                serde_path_to_error::deserialize(&mut json).map_err(|error| {
                    match error.path().to_string().as_str() {
                        "." | "?" => anyhow!("the answer is not a JSON object with a `user`"),
                        field => anyhow!("the answer's `{field}` is unknown, or of the wrong type"),
                    }
                })?;
            identity.into_principal(credential, asked_at).map(Ok)
        }
        status @ (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => {
            let refusal = reply.json::<Refusal>();
            let cause = match refusal.as_ref().map(|refusal| refusal.reason.as_str()) {
                Some("expired") => Cause::Expired,
                Some("revoked") => Cause::Revoked,
                _ => Cause::Invalid,
            };
            Ok(Err(Denial::new(
                cause,
                format!("the auth callback answered {status}"),
            )))
        }
        status => bail!("the backend answered {status}"),
    }
}

impl Identity {
    fn into_principal(self, credential: &Credential, asked_at: SystemTime) -> Result<Principal> {
        let (user, tenant) = (self.user.into_text(), self.tenant.map(Id::into_text));
        ensure!(!user.is_empty(), "the answer's `user` is empty");
        let tenant = tenant
            .as_deref()
            .or(credential.tenant())
            .unwrap_or(DEFAULT_TENANT);
        let rules = self.scope.iter().flat_map(|scope| scope.split_whitespace());
        let permissions = self
            .permissions
            .iter()
            .flatten()
            .map(String::as_str)
            .chain(rules);
        // With no time of issue, that of the question: a revocation then outranks a cached answer.
        let issued_at = self.issued_at.map(time).transpose()?.unwrap_or(asked_at);
        let mut principal = Principal::new(tenant, user)
            .with_permissions(permissions)
            .with_issued_at(issued_at);
        if let Some(role) = self.role {
            principal = principal.with_role(role);
        }
        if let Some(sites) = self.sites {
            principal = principal.with_sites(sites.into_iter().map(Id::into_text));
        }
        if let Some(session) = self.session {
            principal = principal.with_session(session.into_text());
        }
        if let Some(version) = self.token_version {
            principal = principal.with_token_version(version);
        }
        if let Some(seconds) = self.expires_at {
            principal = principal.with_expires_at(time(seconds)?);
        }
        Ok(principal)
    }
}

impl Id {
    fn into_text(self) -> String {
        match self {
            Self::Text(text) => text,
            Self::Number(number) => number.to_string(),
        }
    }
}

fn time(seconds: f64) -> Result<SystemTime> {
    /// The year 5138. Anything later is milliseconds, and would never expire or be revoked.
    const LATEST: f64 = 1e11;
    let since_epoch = Duration::try_from_secs_f64(seconds)
        .ok()
        .filter(|_| seconds < LATEST);
    Ok(UNIX_EPOCH + since_epoch.context("a time in the answer is not in seconds since 1970")?)
}
