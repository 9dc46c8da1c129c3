//! One user's connections: listing them, ending them and revoking their credentials.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use isogloss_core::http::{self, Request, RequestExt, StatusCode};
use isogloss_core::{CloseReason, DEFAULT_TENANT, Event, Principal, Revocation};
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

use super::stats::Connection;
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

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Disconnect {
    #[serde(default = "default_tenant")]
    tenant: String,
    user: Option<String>,
    #[serde(default)]
    anonymous: bool,
    id: Option<u64>,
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

pub(super) async fn disconnect(control: Control, request: Request) -> Answer {
    let Disconnect {
        tenant,
        user,
        anonymous,
        id,
    } = body::json(request).await?;
    let mut peers = match (user, anonymous) {
        (Some(_), true) => {
            return Err(Failure::bad_request("give `user` or `anonymous`, not both"));
        }
        (None, true) => {
            let is_anonymous = |who: Principal| who.tenant() == tenant && who.user().is_empty();
            let all = control.hub().peers().into_iter();
            all.filter(|peer| peer.principal().is_some_and(is_anonymous))
                .collect()
        }
        (user, false) => {
            let user = user.unwrap_or_default();
            check_names(&tenant, &user)?;
            control.hub().peers_of(&tenant, &user)
        }
    };
    peers.retain(|peer| peer.close_reason().is_none() && id.is_none_or(|id| id == peer.id()));
    for peer in &peers {
        peer.close(CloseReason::Normal);
    }
    Ok(http::json(
        StatusCode::OK,
        &json!({ "disconnected": peers.len() }),
    ))
}

pub(super) async fn connections(control: Control, request: Request) -> Answer {
    let tenant = request.query("tenant").unwrap_or(DEFAULT_TENANT.into());
    let user = request.query("user").unwrap_or_default();
    check_names(&tenant, &user)?;
    let peers = control.hub().peers_of(&tenant, &user);
    let open = peers.iter().filter(|peer| peer.close_reason().is_none());
    let connections: Vec<_> = open.map(Connection::from).collect();
    Ok(http::json(
        StatusCode::OK,
        &json!({ "connections": connections }),
    ))
}

impl Revoke {
    fn of_user(self) -> Result<Revocation, Failure> {
        let user = self.user.unwrap_or_default();
        check_names(&self.tenant, &user)?;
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

fn check_names(tenant: &str, user: &str) -> Result<(), Failure> {
    check_name("tenant", tenant)?;
    check_name("user", user)
}

fn check_name(field: &str, name: &str) -> Result<(), Failure> {
    let limit = Event::MAX_NAME_BYTES;
    if !(1..=limit).contains(&name.len()) {
        return Err(Failure::bad_request(format_args!(
            "`{field}` must be given, in 1 to {limit} bytes"
        )));
    }
    Ok(())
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

fn default_tenant() -> String {
    DEFAULT_TENANT.into()
}
