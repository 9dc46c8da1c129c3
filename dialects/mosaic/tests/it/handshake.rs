use std::time::Duration;

use isogloss_core::http::Method;
use isogloss_core::{AuthError, Authenticator, Credential, Principal, async_trait};

use crate::support::*;

#[tokio::test]
async fn refuses_all_but_a_cookie_or_a_bearer_key() {
    let site = Site::new().await;
    for header in [
        ("x-none", ""),
        ("authorization", "Bearer wrong"),
        ("authorization", "Bearer "),
        ("authorization", "bearer alice-key"),
        ("cookie", "mosaic_session=alice-key"),
    ] {
        assert_eq!(site.refusal(&[header]).await.error(), (401, "unauthorized"));
    }
    let by_query = site.try_connect("/api/ws?key=alice-key", &[]).await;
    assert_eq!(by_query.unwrap_err().status(), 401);
    let cookie = site.login("bob").await;
    let as_key = cookie.replace("mosaic_session=", "Bearer ");
    assert_eq!(
        site.refusal(&[("authorization", &as_key)]).await.status,
        401
    );
}

#[tokio::test]
async fn the_cookie_counts_before_the_key() {
    let site = Site::new().await;
    let cookie = site.login("bob").await;
    for (cookie, user) in [(&*cookie, "2"), ("mosaic_session=stale", "1")] {
        let client = site.connect(&[ALICE, ("cookie", cookie)]).await;
        assert_eq!(client.peer().principal().unwrap().user(), user);
    }
}

#[tokio::test]
async fn checks_the_credential_and_then_the_upgrade_and_origin() {
    let site = Site::new().await;
    site.connect(&[ALICE, ("origin", "https://LOCALHOST")])
        .await;
    for origin in ["http://localhost:81", "http://other.example", "null"] {
        assert_eq!(site.refusal(&[ALICE, ("origin", origin)]).await.status, 403);
        assert_eq!(site.refusal(&[("origin", origin)]).await.status, 401);
    }
    assert_eq!(site.call(Method::GET, "/api/ws", &[], "").await.status, 401);
    assert_eq!(
        site.call(Method::GET, "/api/ws", &[ALICE], "").await.status,
        426
    );
}

#[tokio::test(start_paused = true)]
async fn a_client_may_be_silent_or_say_anything_that_fits() {
    let site = Site::new().await;
    let mut client = site
        .connect(&[ALICE, ("cookie", "mosaic_session=stale")])
        .await;
    tokio::time::advance(Duration::from_secs(86_400)).await;
    client.send("not JSON").await;
    client.send(vec![0; 32_768]).await;
    assert!(pending(&mut client).await.is_empty() && is_open(&client));
    client.send(vec![0; 32_769]).await;
    assert_eq!(client.closed().await.code(), 1009);
}

#[tokio::test(start_paused = true)]
async fn a_credential_issued_elsewhere_is_checked_again_and_manages_nothing() {
    struct Backend;

    #[async_trait]
    impl Authenticator for Backend {
        async fn authenticate(&self, credential: &Credential) -> Result<Principal, AuthError> {
            match credential.secret().expose() {
                "theirs" => Ok(Principal::new("default", "1").with_role("admin")),
                "stranger" => Ok(Principal::new("another", "1")),
                _ => Err(AuthError::Unavailable),
            }
        }

        async fn revalidate(&self, _: &Credential) -> Result<Principal, AuthError> {
            Err(AuthError::Invalid)
        }
    }

    let site = Site::with(|builder| builder.authenticator(Backend)).await;
    let theirs = [("cookie", "mosaic_session=theirs"), OWN_ORIGIN];
    let (mut foreign, own) = (site.connect(&theirs).await, site.connect(&[ALICE]).await);
    assert_eq!(
        site.refusal(&[("cookie", "mosaic_session=stranger")])
            .await
            .status,
        401
    );
    assert_eq!(
        site.refusal(&[("cookie", "mosaic_session=unknown")])
            .await
            .status,
        503
    );
    for path in [
        "/api/logout",
        "/api/me/api_key/rotate",
        "/api/settings/web/api_key/rotate",
    ] {
        assert_eq!(site.post(path, &theirs, "").await.status, 403);
    }
    assert_eq!(foreign.closed().await, revoked());
    assert!(is_open(&own));
}
