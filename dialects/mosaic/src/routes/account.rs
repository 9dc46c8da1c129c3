//! Login, logout, passwords and keys.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use isogloss_core::http::{self, Request, RequestExt, Response, StatusCode, header};
use isogloss_core::{Cause, Denial, Principal, Throttle};
use serde::Deserialize;
use serde_json::json;

use super::{Answer, body, guard, ok};
use crate::ApiError;
use crate::accounts::Account;
use crate::dialect::Shared;

const MIN_PASSWORD_CHARS: usize = 8;

/// Each rotation is a durable write.
const ROTATIONS: (u32, Duration) = (60, Duration::from_secs(1));

pub(crate) struct Throttles {
    logins: Throttle<IpAddr>,
    password_changes: Throttle<i64>,
    password_interval: Duration,
    rotations: Throttle<i64>,
}

impl Throttles {
    pub(crate) fn new((burst, interval): (u32, Duration)) -> Self {
        Self {
            logins: Throttle::new(burst, interval),
            password_changes: Throttle::new(burst, interval),
            password_interval: interval,
            rotations: Throttle::new(ROTATIONS.0, ROTATIONS.1),
        }
    }
}

pub(super) async fn login(shared: Arc<Shared>, mut request: Request) -> Answer {
    #[derive(Deserialize, Default)]
    #[serde(default)]
    struct Attempt {
        username: String,
        password: String,
    }

    guard::refuse_cross_site(&shared, &request).await?;
    let Attempt { username, password } = body(&mut request).await?;
    let (throttles, network) = (&shared.throttles, request.client().network());
    let count =
        |cause, detail: &'static str| guard::count(&shared, &request, Denial::new(cause, detail));
    let too_many = |_| {
        count(Cause::Throttled, "the address has tried too many passwords");
        ApiError::too_many("too many login attempts", throttles.password_interval)
    };
    throttles.logins.take(network).map_err(too_many)?;
    let Some(account) = shared.accounts.check_password(&username, password).await else {
        count(Cause::Invalid, "the user's name or password is wrong");
        return Err(ApiError::new(
            StatusCode::UNAUTHORIZED,
            "invalid credentials",
        ));
    };
    throttles.logins.give_back(&network);
    let cookie = shared.accounts.log_in(account).await?;
    Ok(set_cookie(
        &request,
        cookie.expose(),
        shared.accounts.login_lifetime(),
    ))
}

pub(super) async fn logout(shared: Arc<Shared>, request: Request) -> Answer {
    let user = guard::authorize(&shared, &request).await?;
    own_account(&shared, &user)?;
    shared.accounts.log_out(&user).await?;
    Ok(set_cookie(&request, "", Duration::ZERO))
}

pub(super) async fn change_password(shared: Arc<Shared>, mut request: Request) -> Answer {
    #[derive(Deserialize, Default)]
    #[serde(default)]
    struct Passwords {
        old_password: String,
        new_password: String,
    }

    let account = own_account(&shared, &guard::authorize(&shared, &request).await?)?;
    let Passwords {
        old_password,
        new_password,
    } = body(&mut request).await?;
    let (throttles, user) = (&shared.throttles, &account.user);
    let too_many =
        |_| ApiError::too_many("too many password attempts", throttles.password_interval);
    throttles.password_changes.take(user.id).map_err(too_many)?;
    if shared
        .accounts
        .check_password(&user.name, old_password)
        .await
        .is_none()
    {
        return Err(ApiError::new(
            StatusCode::BAD_REQUEST,
            "current password is incorrect",
        ));
    }
    throttles.password_changes.give_back(&user.id);
    if new_password.chars().count() < MIN_PASSWORD_CHARS {
        let text = format!("password must be at least {MIN_PASSWORD_CHARS} characters");
        return Err(ApiError::new(StatusCode::BAD_REQUEST, text));
    }
    shared.accounts.set_password(&account, new_password).await?;
    Ok(set_cookie(&request, "", Duration::ZERO))
}

pub(super) async fn rotate_own_key(shared: Arc<Shared>, request: Request) -> Answer {
    let account = own_account(&shared, &guard::authorize(&shared, &request).await?)?;
    rotate(&shared, &account).await
}

/// The desktop application's route, which is always about user 1.
pub(super) async fn rotate_first_key(shared: Arc<Shared>, request: Request) -> Answer {
    let caller = own_account(&shared, &guard::authorize(&shared, &request).await?)?;
    if !caller.user.is_admin {
        return Err(ApiError::new(StatusCode::FORBIDDEN, "forbidden"));
    }
    let missing = || ApiError::new(StatusCode::NOT_FOUND, "there is no user 1");
    rotate(&shared, &shared.accounts.get("1").ok_or_else(missing)?).await
}

pub(super) async fn me(shared: Arc<Shared>, request: Request) -> Answer {
    let account = own_account(&shared, &guard::authorize(&shared, &request).await?)?;
    let user = &account.user;
    let profile = json!({
        "id": user.id,
        "username": user.name,
        "role": user.role(),
        "api_key_hint": account.key_hint.as_deref().unwrap_or_default(),
        "created_at": 0,
        "perm_add_torrents": user.is_admin,
        "perm_manage_rss": user.is_admin,
        "perm_manage_cat_tags": user.is_admin,
        "perm_change_settings": user.is_admin,
        "perm_share": user.is_admin,
        "has_api_key": account.key_hint.is_some(),
        "password_set": account.password.is_some(),
        "disabled": user.is_disabled,
    });
    Ok(http::json(StatusCode::OK, &profile))
}

async fn rotate(shared: &Shared, account: &Account) -> Answer {
    let too_many = |_| ApiError::too_many("too many key rotations", ROTATIONS.1);
    shared
        .throttles
        .rotations
        .take(account.user.id)
        .map_err(too_many)?;
    let key = shared.accounts.rotate_key(account).await?;
    Ok(http::json(
        StatusCode::OK,
        &json!({ "api_key": key.expose() }),
    ))
}

fn own_account(shared: &Shared, user: &Principal) -> Result<Account, ApiError> {
    let elsewhere = || ApiError::new(StatusCode::FORBIDDEN, "this account is managed elsewhere");
    shared.accounts.of(user).ok_or_else(elsewhere)
}

fn set_cookie(request: &Request, value: &str, lifetime: Duration) -> Response {
    let (name, seconds) = (guard::COOKIE, lifetime.as_secs());
    let secure = if request.client().is_secure() {
        "; Secure"
    } else {
        ""
    };
    let cookie =
        format!("{name}={value}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Strict{secure}");
    let mut response = ok();
    let cookie = cookie.try_into().expect("base64url is valid in a header");
    response.headers_mut().insert(header::SET_COOKIE, cookie);
    response
}
