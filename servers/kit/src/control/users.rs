//! One user's connections: listing them, ending them and revoking their credentials.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use isogloss_core::http::{self, Request, RequestExt, StatusCode};
use isogloss_core::{CloseReason, DEFAULT_TENANT, Event, Principal, Revocation};
use serde::Deserialize;
use serde_json::json;

use super::stats::Connection;
use super::{Answer, Control, Failure, body};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Revoke {
    #[serde(default = "default_tenant")]
    tenant: String,
    user: String,
    token_version: Option<u64>,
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
    let Revoke {
        tenant,
        user,
        token_version,
    } = body::json(request).await?;
    check_names(&tenant, &user)?;
    let mut revocation = Revocation::new(tenant, user);
    if let Some(version) = token_version {
        revocation = revocation.with_token_version(version);
    }
    let revoking = tokio::spawn(async move { control.hub().revoke(revocation).await });
    revoking
        .await
        .map_err(Failure::unavailable)?
        .map_err(Failure::unavailable)?;
    // Tokens tell their time of issue in whole seconds. One minted after the answer must be good.
    next_second().await;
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

fn check_names(tenant: &str, user: &str) -> Result<(), Failure> {
    let limit = Event::MAX_NAME_BYTES;
    for (field, name) in [("tenant", tenant), ("user", user)] {
        if !(1..=limit).contains(&name.len()) {
            return Err(Failure::bad_request(format_args!(
                "`{field}` must be given, in 1 to {limit} bytes"
            )));
        }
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

fn default_tenant() -> String {
    DEFAULT_TENANT.into()
}
