use std::sync::{Arc, Mutex};
use std::time::Duration;

use isogloss_core::testing::request;
use isogloss_core::{AuthError, Authenticator, Credential, Principal, Revocation, async_trait};
use isogloss_cozy::Token;
use isogloss_cozy::wire::ClientMessage;
use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::support::*;

/// Gives every token the same scope, or the same refusal.
#[derive(Clone)]
struct Application(Arc<Mutex<Result<&'static str, AuthError>>>);

#[async_trait]
impl Authenticator for Application {
    async fn authenticate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        let scope = (*self.0.lock().unwrap())?;
        Ok(Principal::new(credential.tenant().unwrap(), "app").with_permissions([scope]))
    }
}

fn with_application(scope: &'static str) -> (Stack, Application) {
    let application = Application(Arc::new(Mutex::new(Ok(scope))));
    let stack = Stack::with(|cozy| cozy.authenticator(application.clone()));
    (stack, application)
}

#[tokio::test]
async fn claims_decide_whether_a_token_is_good() {
    for (changes, verdict) in [
        (json!({}), "good"),
        (json!({"aud": ["cli"]}), "good"),
        (json!({"aud": ["cli", "access"]}), "audience"),
        (json!({"aud": "refresh"}), "audience"),
        (json!({"aud": "app"}), "audience"),
        (json!({"aud": null}), "audience"),
        (json!({"iss": null}), "claims"),
        (json!({"iss": "alice.example"}), "issuer"),
        (json!({"iat": null}), "claims"),
        (json!({"iat": now() - 1900}), "expired"),
        (json!({"iat": now() - 1900, "exp": now() + 600}), "expired"),
        (json!({"iat": now() - 1900, "aud": "access"}), "good"),
        (
            json!({"iat": now() - 8 * 86400, "aud": "access"}),
            "expired",
        ),
        (json!({"iat": now() + 30}), "good"),
        (json!({"iat": now() + 600}), "not_yet_valid"),
        (json!({"iat": now() * 1000}), "not_yet_valid"),
        (json!({"iat": 1e300}), "not_yet_valid"),
        (json!({"exp": now() - 1}), "expired"),
        (json!({"nbf": now() + 600}), "not_yet_valid"),
        (json!({"session_id": "login"}), "claims"),
        (json!({"stamp": "stamp"}), "claims"),
        (json!({"scope": null}), "claims"),
        (json!({"scope": "*"}), "claims"),
        (json!({"scope": "*", "aud": "access"}), "good"),
        (
            json!({"scope": "io.cozy.files *", "aud": "access"}),
            "claims",
        ),
    ] {
        let stack = Stack::new();
        let is_admitted = stack.admits(HOST, &token_with(changes.clone())).await;
        let refusals = &stack.hub.stats().dialects[0].refusals;
        let cause = refusals
            .first()
            .map_or("good", |it| it.latest.cause().name());
        assert_eq!(
            (is_admitted, cause),
            (verdict == "good", verdict),
            "{changes}"
        );
    }
}

#[test]
fn a_malformed_scope_is_named() {
    for scope in [
        "",
        "a  b",
        "Files",
        "a-b",
        ".a",
        "a..b",
        "io.cozy.*",
        "a:GET:b:c:d",
    ] {
        assert!(Token::new(HOST, scope).is_err(), "{scope:?}");
    }
    let error = Token::new(HOST, "a io.cozy.*").unwrap_err().to_string();
    assert!(error.contains("io.cozy.*") && error.contains("three segments"));
}

#[tokio::test(start_paused = true)]
async fn a_silent_client_is_closed_and_an_expired_one_if_that_is_asked_for() {
    let (stack, start) = (
        Stack::with(|cozy| cozy.close_on_expiry(true)),
        Instant::now(),
    );
    let (mut silent, mut admitted) = (
        stack.connect(HOST).await,
        stack.present(HOST, &token_with(json!({}))).await,
    );
    assert_eq!(last_words(&mut silent).await, (401, 1008));
    assert_eq!(start.elapsed().as_secs(), 10);
    assert_eq!(last_words(&mut admitted).await, (401, 1008));
    assert!((1700..=1800).contains(&start.elapsed().as_secs()));
}

#[tokio::test(start_paused = true)]
async fn a_socket_outlives_its_token_until_it_is_revoked() {
    let stack = Stack::new();
    let mut client = stack
        .present(HOST, &token_with(json!({"sub": "ann", "jti": 7})))
        .await;
    assert!(subscribe(&mut client, "io.cozy.files", "").await);
    sleep(Duration::from_secs(30 * 24 * 3600)).await;
    stack.publish("io.cozy.files", "late").await;
    assert_eq!(received(&mut client).await, ["late"]);
    stack
        .hub
        .revoke(Revocation::new(HOST, "ann").with_session("7"))
        .await
        .unwrap();
    assert_eq!(last_words(&mut client).await, (401, 1008));
}

#[tokio::test]
async fn a_revocation_spares_the_next_token() {
    let (stack, old) = (Stack::new(), token("*"));
    let mut client = stack.present(HOST, &old).await;
    stack
        .hub
        .revoke(Revocation::new(HOST, "alice"))
        .await
        .unwrap();
    assert_eq!(last_words(&mut client).await, (401, 1008));
    assert!(!stack.admits(HOST, &old).await);
    assert!(stack.admits(HOST, &token("*")).await);
}

#[tokio::test]
async fn mapped_hosts_share_a_tenant_and_others_are_unknown() {
    let stack = Stack::with(|cozy| {
        let cozy = cozy.host(HOST, "alice").host("New.example", "alice");
        cozy.host("bob.example", "bob")
    });
    let mut client = stack.present("new.EXAMPLE", &token("*")).await;
    client
        .send(ClientMessage::Auth(token("*").into()).encode())
        .await;
    assert_eq!(client.peer().close_reason(), None);
    assert_eq!(client.peer().principal().unwrap().tenant(), "alice");
    assert!(!stack.admits("bob.example", &token("*")).await);
    let unknown = stack.server.connect_with(request("/realtime/", &[])).await;
    assert_eq!(unknown.unwrap_err().status(), 404);

    let catch_all = Stack::with(|cozy| cozy.host("*", "all"));
    assert!(catch_all.admits(HOST, &token("*")).await);
    assert!(!catch_all.admits("bob.example", &token("*")).await);
}

#[tokio::test]
async fn the_application_decides_on_what_a_token_does_not_say() {
    let (stack, application) = with_application("io.cozy.notes");
    for token in [
        "123456".to_owned(),
        token_with(json!({"aud": "app"})),
        token_with(json!({"aud": "access", "scope": "@io.cozy.apps/notes"})),
    ] {
        let mut client = stack.present(HOST, &token).await;
        assert!(subscribe(&mut client, "io.cozy.notes", "").await);
        assert!(!subscribe(&mut client, "io.cozy.files", "").await);
    }
    assert!(!stack.admits(HOST, &token_with(json!({"exp": 1}))).await);

    *application.0.lock().unwrap() = Err(AuthError::Unavailable);
    let mut client = stack.present(HOST, "123456").await;
    assert_eq!(last_words(&mut client).await, (503, 1013));
    assert!(stack.admits(HOST, &token("*")).await);
}

#[tokio::test(start_paused = true)]
async fn a_revalidation_drops_what_is_no_longer_allowed() {
    let (stack, application) = with_application("a b");
    let mut client = stack.present(HOST, "opaque").await;
    assert!(subscribe(&mut client, "a", "").await && subscribe(&mut client, "b", "").await);
    *application.0.lock().unwrap() = Ok("b");
    sleep(Duration::from_secs(301)).await;
    stack.publish("a", "lost").await;
    stack.publish("b", "kept").await;
    assert_eq!(received(&mut client).await, ["kept"]);
}
