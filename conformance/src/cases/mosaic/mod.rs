//! The push socket of the Mosaic torrent client.
//!
//! A server either makes its own ticks, or passes on those that the suite causes. The same cases
//! serve both.

mod frames;
mod inspector;
mod sessions;
mod settings;
mod ticks;
mod upgrade;

use std::{ops::Range, time::Duration};

use async_trait::async_trait;
use settings::MosaicUser;

use super::{prelude::*, shared::Client};

pub(super) const PROTOCOL: Protocol = Protocol {
    name: "mosaic",
    title: "Mosaic",
    default_path: "/api/ws",
    table: Some(Reader::of::<settings::Settings>()),
    client: Some(|cx| Box::new(Mosaic::new(cx))),
    abilities: &[Ability::LargeEvents],
    requirements: REQUIREMENTS,
};

const REQUIREMENTS: &[Requirement] = &[
    upgrade::CREDENTIALS,
    upgrade::ORIGIN,
    frames::ENVELOPE,
    frames::TORRENTS,
    frames::STATS,
    inspector::INSPECTOR,
    frames::UPDATE,
    frames::PRESSURE,
    sessions::LOGIN,
    sessions::REVOCATION,
];

const COOKIE: &str = "mosaic_session";

#[derive(Clone, Copy)]
pub(super) struct Mosaic<'a> {
    cx: &'a Context,
}

impl<'a> Mosaic<'a> {
    pub(super) fn new(cx: &'a Context) -> Self {
        Self { cx }
    }

    fn tenant(self) -> &'a str {
        self.cx.mosaic().tenant.as_deref().unwrap_or("default")
    }

    /// The first user who is fit for the case.
    fn user_with(self, what: &str, fit: impl Fn(&MosaicUser) -> bool) -> Verdict<Account<'a>> {
        let user = self.cx.mosaic().users.iter().find(|user| fit(user));
        Ok(Account {
            cx: self.cx,
            user: need(user, &format!("user in `mosaic.users` {what}"))?,
        })
    }

    fn user(self) -> Verdict<Account<'a>> {
        self.user_with("with a key or a password", |it| {
            it.api_key.is_some() || it.password.is_some()
        })
    }

    fn second_user(self) -> Verdict<Account<'a>> {
        let first = self.user()?.user.id;
        let usable = |it: &MosaicUser| it.api_key.is_some() || it.password.is_some();
        self.user_with("besides the first", |it| it.id != first && usable(it))
    }

    fn with_password(self) -> Verdict<Account<'a>> {
        self.user_with("with a password", |it| it.password.is_some())
    }

    fn disposable(self) -> Verdict<Account<'a>> {
        self.user_with("who has a password and is `disposable`", |it| {
            it.disposable && it.password.is_some()
        })
    }

    /// Some user's API key: a known one, or else a disposable user's new one.
    async fn key(self) -> Verdict<String> {
        let known = self
            .cx
            .mosaic()
            .users
            .iter()
            .find_map(MosaicUser::lasting_key);
        match (known, self.disposable()) {
            (None, Ok(account)) => account.rotate_key().await,
            _ => need(
                known.map(str::to_owned),
                "user in `mosaic.users` with an API key",
            ),
        }
    }

    fn upgrade(self) -> Request {
        Request::upgrade(self.cx.path())
    }

    async fn open(self) -> Verdict<Socket> {
        self.user()?.open().await
    }
}

/// A user of the server.
#[derive(Clone, Copy)]
struct Account<'a> {
    cx: &'a Context,
    user: &'a MosaicUser,
}

impl Account<'_> {
    /// Tries a password, after any wait that the server asks for.
    async fn try_login(self, password: &str) -> Verdict<Response> {
        let body = json!({"username": self.user.name, "password": password});
        patiently(self.cx, post(self.cx, "/api/login", body)).await
    }

    /// The cookie of a new login session.
    async fn login(self, password: &str) -> Verdict<String> {
        let response = self.try_login(password).await?;
        response.expect_status(200)?;
        let cookie = set_cookie(&response)?.split(';').next().unwrap_or_default();
        Ok(cookie.to_owned())
    }

    fn password(&self) -> &str {
        self.user.password.as_deref().unwrap_or_default()
    }

    /// The cookie of the login session that the cases share.
    async fn cookie(self) -> Verdict<String> {
        let known = self.cx.run.logins.lock().get(&self.user.name).cloned();
        let cookie = match known {
            Some(cookie) => cookie,
            None => self.login(self.password()).await?,
        };
        self.cx
            .run
            .logins
            .lock()
            .insert(self.user.name.clone(), cookie.clone());
        Ok(cookie)
    }

    /// The shared cookie, for a case that will end its session.
    async fn take_cookie(self) -> Verdict<String> {
        let cookie = self.cookie().await;
        self.cx.run.logins.lock().remove(&self.user.name);
        cookie
    }

    async fn authorize(self, request: Request) -> Verdict<Request> {
        match self.user.lasting_key() {
            Some(key) => Ok(request.bearer(key)),
            None => Ok(request.header("Cookie", self.cookie().await?)),
        }
    }

    async fn open(self) -> Verdict<Socket> {
        self.cx
            .connect(self.authorize(Request::upgrade(self.cx.path())).await?)
            .await
    }

    async fn call(self, path: &str, body: Value) -> Verdict<Value> {
        let response = self
            .cx
            .http(self.authorize(post(self.cx, path, body)).await?)
            .await?;
        response.expect_status(200)?;
        response.json()
    }

    async fn rotate_key(self) -> Verdict<String> {
        text(
            &self.call("/api/me/api_key/rotate", json!({})).await?,
            "api_key",
        )
        .map(str::to_owned)
    }
}

/// A POST as the server's own front end makes it.
fn post(cx: &Context, path: &str, body: Value) -> Request {
    Request::new("POST", path)
        .header("Origin", cx.origin())
        .json(&body)
}

/// Servers limit attempts with a password, and repeated runs reach that limit.
async fn patiently(cx: &Context, request: Request) -> Verdict<Response> {
    for _ in 0..4 {
        let response = cx.http(request.clone()).await?;
        if response.status != 429 {
            return Ok(response);
        }
        let seconds = response
            .header("Retry-After")
            .and_then(|it| it.parse().ok())
            .unwrap_or(12);
        tokio::time::sleep(Duration::from_secs(seconds.min(15))).await;
    }
    Err(skip(
        "the server goes on answering 429 to attempts with a password",
    ))
}

fn set_cookie(response: &Response) -> Verdict<&str> {
    let mut cookies = response
        .headers
        .iter()
        .filter(|(name, _)| name.eq_ignore_ascii_case("Set-Cookie"));
    let found = cookies.find(|(_, value)| value.starts_with(COOKIE));
    found
        .map(|(_, value)| value.as_str())
        .ok_or_else(|| failure(format!("the cookie `{COOKIE}`"), response))
}

#[async_trait]
impl Client for Mosaic<'_> {
    async fn handshake(&self) -> Verdict<Request> {
        self.user()?.authorize(self.upgrade()).await
    }

    fn question(&self) -> Frame {
        Frame::text("é€ is read and discarded")
    }

    async fn answer(&self, socket: &mut Socket) -> Verdict {
        socket.round_trip().await
    }

    async fn listen(&self, socket: &mut Socket) -> Verdict {
        socket.round_trip().await
    }

    /// Ticks may be skipped, so the numbered events are announcements of updates.
    async fn emit(&self, numbers: Range<u64>, padding: usize) -> Verdict {
        let update = |n| {
            let fields = json!({"latest_version": self.cx.tag, "checked_at": n, "asset_url": "x".repeat(padding)});
            self.event("update:available", with(ticks::update(), fields))
        };
        self.cx.cause(numbers.map(update)).await
    }

    fn numbers(&self, message: &Message) -> Verdict<Vec<u64>> {
        if message
            .json()
            .is_some_and(|it| it["type"].as_str().is_some_and(|it| it.ends_with(":tick")))
        {
            return Ok(Vec::new());
        }
        let pattern =
            json!({"type": "update:available", "payload": {"latest_version": self.cx.tag}});
        super::shared::number_in(message, pattern, "/payload/checked_at")
    }
}
