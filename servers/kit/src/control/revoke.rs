//! `POST revoke`: withdrawing a user's credentials, or one login.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use isogloss_core::Revocation;
use isogloss_core::http::{self, Request, StatusCode};
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

use super::names::{check_name, default_tenant};
use super::{Answer, Control, Failure, body};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Revoke {
    #[serde(default = "default_tenant")]
    tenant: String,
    user: Option<String>,
    token_version: Option<u64>,
    /// Even a `null` counts: a backend that lacks a login's name does not mean all of them.
    #[serde(default, deserialize_with = "present")]
    session: Option<Value>,
    expires_at: Option<f64>,
}

pub(super) async fn revoke(control: Control, request: Request) -> Answer {
    let mut revoke: Revoke = body::json(request).await?;
    let is_by_time = revoke.session.is_none();
    let revocation = match revoke.session.take() {
        Some(session) => revoke.of_session(session)?,
        None => revoke.of_user()?,
    };
    let revoking = tokio::spawn(async move { control.hub().revoke(revocation).await });
    revoking
        .await
        .map_err(Failure::unavailable)?
        .map_err(Failure::unavailable)?;
    // Tokens tell their time of issue in whole seconds. One minted after the answer must be good.
    if is_by_time {
        next_second().await;
    }
    Ok(http::json(StatusCode::OK, &json!({ "revoked": true })))
}

impl Revoke {
    fn of_user(self) -> Result<Revocation, Failure> {
        let user = self.user.unwrap_or_default();
        check_name("tenant", &self.tenant)?;
        check_name("user", &user)?;
        if self.expires_at.is_some() {
            return Err(Failure::bad_request(
                "`expires_at` goes only with a `session`",
            ));
        }
        let revocation = Revocation::new(self.tenant, user);
        Ok((self.token_version.into_iter()).fold(revocation, Revocation::with_token_version))
    }

    fn of_session(self, session: Value) -> Result<Revocation, Failure> {
        let session = match session {
            Value::String(text) => text,
            Value::Number(number) => number.to_string(),
            _ => {
                return Err(Failure::bad_request(
                    "`session` must be a string or a number",
                ));
            }
        };
        check_name("tenant", &self.tenant)?;
        check_name("session", &session)?;
        (self.user.iter()).try_for_each(|user| check_name("user", user))?;
        if self.token_version.is_some() {
            return Err(Failure::bad_request(
                "`token_version` ends all of a user's logins, so it does not go with a `session`",
            ));
        }
        let revocation =
            Revocation::new(self.tenant, self.user.unwrap_or_default()).with_session(session);
        let Some(seconds) = self.expires_at else {
            return Ok(revocation);
        };
        // A lifetime, given by mistake, would be a time long past, and soon let the token in again.
        let end = Duration::try_from_secs_f64(seconds)
            .ok()
            .filter(|_| seconds >= 1e9);
        let end = end.and_then(|since_epoch| UNIX_EPOCH.checked_add(since_epoch));
        let end = end.ok_or_else(|| {
            Failure::bad_request("`expires_at` must be a time, in seconds since 1970")
        })?;
        Ok(revocation.with_expires_at(end))
    }
}

async fn next_second() {
    let now = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default();
    // Some minters read a coarse clock, which lags by a tick.
    let margin = Duration::from_millis(10);
    tokio::time::sleep(Duration::from_secs(now.as_secs() + 1) - now + margin).await;
}

fn present<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Value>, D::Error> {
    Value::deserialize(deserializer).map(Some)
}
