use std::time::Duration;

use isogloss_core::http::Method;
use isogloss_core::{Hub, Revocation};
use isogloss_mosaic::{Mosaic, PasswordHash, User};
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_logout_ends_that_login_alone() {
    let site = Site::new().await;
    let set_cookie = &site.try_login("alice", PASSWORD).await.headers["set-cookie"];
    let (first, attributes) = set_cookie.to_str().unwrap().split_once("; ").unwrap();
    assert_eq!(first.len(), "mosaic_session=".len() + 43);
    assert_eq!(
        attributes,
        "Path=/; Max-Age=43200; HttpOnly; SameSite=Strict"
    );
    let second = site.login("alice").await;
    let mut ended = site.connect(&[("cookie", first)]).await;
    let others = [
        site.connect(&[("cookie", &second)]).await,
        site.connect(&[ALICE]).await,
    ];

    let reply = site
        .post("/api/logout", &[("cookie", first), OWN_ORIGIN], "")
        .await;
    let cleared = "mosaic_session=; Path=/; Max-Age=0; HttpOnly; SameSite=Strict";
    assert_eq!(reply.headers["set-cookie"], cleared);
    assert_eq!(ended.closed().await, revoked());
    assert!(others.iter().all(is_open));
    assert_eq!(site.refusal(&[("cookie", first)]).await.status, 401);
}

#[tokio::test]
async fn a_rotation_closes_the_sockets_of_that_key_alone() {
    let site = Site::new().await;
    let cookie = site.login("bob").await;
    let mut by_key = site.connect(&[BOB]).await;
    let others = [
        site.connect(&[("cookie", &cookie)]).await,
        site.connect(&[ALICE]).await,
    ];

    let key = site.post("/api/me/api_key/rotate", &[BOB], "").await.body["api_key"].take();
    let key = key.as_str().unwrap();
    assert_eq!(by_key.closed().await, revoked());
    assert!(others.iter().all(is_open));
    assert_eq!(site.refusal(&[BOB]).await.status, 401);
    let bob = [("authorization", &*format!("Bearer {key}"))];
    assert_eq!(
        site.call(Method::GET, "/api/me", &bob, "").await.body["api_key_hint"],
        key[39..]
    );

    let first_users = "/api/settings/web/api_key/rotate";
    assert_eq!(
        site.post(first_users, &bob, "").await.error(),
        (403, "forbidden")
    );
    assert_eq!(site.post(first_users, &[ALICE], "").await.status, 200);
    assert_eq!(others.each_ref().map(is_open), [true, false]);
}

#[tokio::test]
async fn a_new_password_ends_all_of_the_users_logins_and_sockets() {
    let site = Site::new().await;
    let cookie = site.login("alice").await;
    let theirs = [
        site.connect(&[("cookie", &cookie)]).await,
        site.connect(&[ALICE]).await,
    ];
    let bob = site.connect(&[BOB]).await;
    let change = |old, new| {
        site.post(
            "/api/me/password",
            &[ALICE],
            json!({"old_password": old, "new_password": new}),
        )
    };

    assert_eq!(
        change("wrong", "long enough").await.error(),
        (400, "current password is incorrect")
    );
    assert_eq!(
        change(PASSWORD, "ééééééé").await.error(),
        (400, "password must be at least 8 characters")
    );
    assert!(theirs.iter().all(is_open));
    assert_eq!(change(PASSWORD, "long enough").await.status, 200);
    for mut client in theirs {
        assert_eq!(client.closed().await, revoked());
    }
    assert!(is_open(&bob) && is_open(&site.connect(&[ALICE]).await));
    assert_eq!(site.refusal(&[("cookie", &cookie)]).await.status, 401);
    assert_eq!(site.try_login("alice", PASSWORD).await.status, 401);
    assert_eq!(site.try_login("alice", "long enough").await.status, 200);
}

#[tokio::test]
async fn wrong_passwords_are_rate_limited_and_right_ones_are_not() {
    let site = Site::with(|builder| builder.password_attempts(2, Duration::from_secs(1200))).await;
    for _ in 0..3 {
        site.login("bob").await;
    }
    for name in ["alice", "nobody"] {
        assert_eq!(
            site.try_login(name, "guess").await.error(),
            (401, "invalid credentials")
        );
    }
    let limited = site.try_login("alice", PASSWORD).await;
    assert_eq!(limited.error(), (429, "too many login attempts"));
    assert_eq!(limited.headers["retry-after"], "1200");
    for status in [400, 400, 429] {
        assert_eq!(
            site.post("/api/me/password", &[BOB], "{}").await.status,
            status
        );
    }
}

#[tokio::test]
async fn another_site_cannot_use_the_cookie() {
    let site = Site::new().await;
    let cookie = site.login("alice").await;
    let cookie = ("cookie", &*cookie);
    for (header, expected) in [
        (("x-none", ""), (403, "missing origin")),
        (("authorization", "Bearer invalid"), (403, "missing origin")),
        (("origin", "http://other.example"), (403, "origin mismatch")),
        (("referer", "http://localhost/page?x"), (200, "")),
        (ALICE, (200, "")),
    ] {
        assert_eq!(
            site.post("/api/inspector/clear", &[cookie, header], "")
                .await
                .error(),
            expected
        );
    }
    assert_eq!(
        site.post("/api/login", &[], "{}").await.error(),
        (403, "missing origin")
    );
    assert_eq!(
        site.post("/api/logout", &[], "").await.error(),
        (401, "unauthorized")
    );
}

#[tokio::test]
async fn bad_bodies_get_mosaics_errors() {
    let site = Site::new().await;
    let focus = |body: String| site.post("/api/inspector/focus", &[ALICE], body);
    let long_id = json!({"id": "a".repeat(1025)}).to_string();
    for body in ["", "{", r#"["a",[]]"#, r#"{"id":1}"#, &long_id] {
        assert_eq!(
            focus(body.into()).await.error(),
            (400, "invalid request body")
        );
    }
    assert_eq!(
        focus(" ".repeat((1 << 20) + 1)).await.error(),
        (413, "request body too large")
    );
    assert_eq!(
        focus("\u{feff}{\"id\":\"a\",\"tabs\":null,\"more\":1}\r\n".into())
            .await
            .status,
        200
    );
}

#[tokio::test]
async fn an_open_socket_does_not_keep_its_login_alive() {
    let site = Site::with(|builder| {
        let builder = builder.login_lifetime(Duration::from_secs(3));
        builder.limits(|limits| limits.revalidate_every(Duration::from_millis(20)))
    })
    .await;
    let cookie = site.login("alice").await;
    assert_eq!(
        site.connect(&[("cookie", &cookie)]).await.closed().await,
        revoked()
    );
    assert_eq!(site.refusal(&[("cookie", &cookie)]).await.status, 401);
}

#[tokio::test]
async fn a_revocation_closes_sockets_and_refuses_earlier_logins() {
    let site = Site::new().await;
    let cookie = site.login("alice").await;
    let mut client = site.connect(&[ALICE]).await;
    site.hub
        .revoke(Revocation::new("default", "1"))
        .await
        .unwrap();
    assert_eq!(client.closed().await, revoked());
    assert_eq!(site.refusal(&[("cookie", &cookie)]).await.status, 401);
    site.connect(&[("cookie", &site.login("alice").await)])
        .await;
}

#[tokio::test]
async fn any_edit_of_a_user_ends_their_sockets_and_logins_for_good() {
    let site = Site::new().await;
    let [alice, bob] = users();
    let untouched = site
        .connect(&[("cookie", &site.login("alice").await)])
        .await;
    for edited in [
        Some(bob.clone().with_admin(true)),
        Some(bob.with_disabled(true)),
        None,
    ] {
        let cookie = site.login("bob").await;
        let sockets = [
            site.connect(&[("cookie", &cookie)]).await,
            site.connect(&[BOB]).await,
        ];
        site.mosaic
            .set_users(edited.into_iter().chain([alice.clone()]))
            .await
            .unwrap();
        assert!(is_open(&untouched) && !sockets.iter().any(is_open));
        site.mosaic.set_users(users()).await.unwrap();
        assert_eq!(site.refusal(&[("cookie", &cookie)]).await.status, 401);
    }
}

#[tokio::test]
async fn refuses_users_that_cannot_be_told_apart() {
    let first = || User::new(1, "a").with_api_key("hidden");
    for (second, field) in [
        (User::new(1, "b"), "id"),
        (User::new(2, "a"), "name"),
        (User::new(2, "b").with_api_key("hidden"), "api_key"),
    ] {
        let builder = Mosaic::builder(&Hub::new()).users([first(), second]);
        assert!(!format!("{builder:?}").contains("hidden"));
        let error = builder.build().await.unwrap_err().to_string();
        assert!(
            error.ends_with(&format!("have the same `{field}`")),
            "{error}"
        );
    }
    assert!(
        "$scrypt$ln=16,r=8,p=1$c2FsdHNhbHQ$aGFzaGhhc2hoYXNo"
            .parse::<PasswordHash>()
            .is_err()
    );
}
