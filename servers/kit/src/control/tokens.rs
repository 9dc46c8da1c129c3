//! `POST check-token`: whom a token admits, or exactly why not.

use std::time::{SystemTime, UNIX_EPOCH};

use isogloss_core::http::{self, Request, StatusCode};
use isogloss_core::{Credential, CredentialKind, Hub};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Answer, Control, Failure, body};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Question {
    pub(crate) dialect: String,
    pub(crate) token: String,
    pub(crate) host: Option<String>,
}

pub(super) async fn check(control: Control, request: Request) -> Answer {
    let question: Question = body::json(request).await?;
    let verdict = question.answer(control.hub()).await;
    Ok(http::json(
        StatusCode::OK,
        &verdict.map_err(Failure::bad_request)?,
    ))
}

impl Question {
    /// Nothing is counted or logged, since no client was refused.
    pub(crate) async fn answer(&self, hub: &Hub) -> Result<Value, &'static str> {
        let token = Credential::new(CredentialKind::Token, &*self.token);
        let token = self.host.iter().fold(token, Credential::with_host);
        let verdict = hub.check_token(&self.dialect, token).await;
        let seconds = |time: SystemTime| Some(time.duration_since(UNIX_EPOCH).ok()?.as_secs());
        Ok(
            match verdict.ok_or("that dialect is not served, or has no tokens to check")? {
                Ok(principal) => json!({
                    "admitted": true,
                    "tenant": principal.tenant(),
                    "user": principal.user(),
                    "role": principal.role(),
                    "permissions": Vec::from_iter(principal.permissions()),
                    "sites": Vec::from_iter(principal.sites()),
                    "session": principal.session(),
                    "token_version": principal.token_version(),
                    "issued_at": principal.issued_at().and_then(seconds),
                    "expires_at": principal.expires_at().and_then(seconds),
                }),
                Err(denial) => json!({
                    "admitted": false,
                    "cause": denial.cause().name(),
                    "detail": denial.to_string(),
                }),
            },
        )
    }
}
