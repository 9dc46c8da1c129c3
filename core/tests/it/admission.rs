use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use isogloss_core::testing::TestServer;
use isogloss_core::*;
use tokio::time::{Instant, advance, sleep};

use crate::support::*;

/// Gives these answers in turn, and the last one for ever.
struct Scripted(Mutex<VecDeque<Result<Principal, AuthError>>>);

#[async_trait]
impl Authenticator for Scripted {
    async fn authenticate(&self, _: &Credential) -> Result<Principal, AuthError> {
        let mut answers = self.0.lock().unwrap();
        if answers.len() > 1 {
            answers.pop_front().unwrap()
        } else {
            answers[0].clone()
        }
    }
}

fn scripted(hub: &Hub, answers: impl Into<VecDeque<Result<Principal, AuthError>>>) -> TestServer {
    let authenticator = Arc::new(Scripted(Mutex::new(answers.into())));
    TestServer::new(
        hub,
        Probe {
            limits: Limits::default(),
            authenticator,
        },
    )
}

/// Takes a minute over each answer.
struct Ponderous;

#[async_trait]
impl Authenticator for Ponderous {
    async fn authenticate(&self, _: &Credential) -> Result<Principal, AuthError> {
        sleep(Duration::from_secs(60)).await;
        Ok(ann())
    }
}

fn ponderous(hub: &Hub) -> TestServer {
    let (limits, authenticator) = (Limits::default(), Arc::new(Ponderous));
    TestServer::new(
        hub,
        Probe {
            limits,
            authenticator,
        },
    )
}

fn ann() -> Principal {
    Principal::new("a", "ann")
}

#[tokio::test(start_paused = true)]
async fn time_closes_a_connection_for_each_reason_when_it_is_due() {
    let in_a_minute = SystemTime::now() + Duration::from_millis(60_900);
    for (uri, answers, reason, seconds) in [
        ("/", vec![Ok(ann())], "auth_timeout", 10..=10),
        (
            "/?token",
            vec![Ok(ann().with_expires_at(in_a_minute))],
            "expired",
            30..=60,
        ),
        (
            "/?token",
            vec![Ok(ann()), Err(AuthError::Invalid)],
            "revoked",
            300..=300,
        ),
        (
            "/?token",
            vec![Ok(ann()), Ok(Principal::new("a", "bob"))],
            "revoked",
            300..=300,
        ),
        (
            "/?token",
            vec![Ok(ann()), Err(AuthError::Unavailable)],
            "try_again",
            600..=600,
        ),
    ] {
        let started = Instant::now();
        let mut client = scripted(&Hub::new(), answers).connect(uri).await.unwrap();
        assert_eq!(client.closed().await.text(), reason);
        assert!(
            seconds.contains(&started.elapsed().as_secs()),
            "{reason} after {:?}",
            started.elapsed()
        );
    }
}

#[tokio::test(start_paused = true)]
async fn revalidation_outlives_a_short_outage_and_renews_the_principal() {
    let answers = [
        Ok(ann()),
        Err(AuthError::Unavailable),
        Ok(ann().with_role("admin")),
    ];
    let mut client = scripted(&Hub::new(), answers)
        .connect("/?token")
        .await
        .unwrap();
    assert_eq!(client.text().await, "admin");
}

#[tokio::test]
async fn a_revocation_closes_that_user_alone_and_refuses_older_credentials() {
    let hub = Hub::new();
    let server = server(&hub, Limits::default());
    let (mut revoked, _) = subscriber(&server, "a/ann", &[]).await;
    let spared = [
        subscriber(&server, "a/bob", &[]).await,
        subscriber(&server, "b/ann", &[]).await,
    ];
    let before = SystemTime::now();
    hub.revoke(Revocation::new("a", "ann").with_token_version(2))
        .await
        .unwrap();
    assert_eq!(revoked.closed().await.text(), "revoked");
    assert!(
        spared
            .iter()
            .all(|(client, _)| client.peer().close_reason().is_none())
    );

    let client = server.connect("/").await.unwrap();
    let admit = |principal| client.peer().admit(principal).map(drop);
    let later = ann().with_issued_at(SystemTime::now() + Duration::from_secs(1));
    assert_eq!(admit(ann().with_issued_at(before)), Err(AuthError::Revoked));
    assert_eq!(
        admit(later.clone().with_token_version(1)),
        Err(AuthError::Revoked)
    );
    assert_eq!(admit(later.clone().with_token_version(3)), Ok(()));
    assert_eq!(admit(later.with_token_version(2)), Ok(()));
    assert_eq!(hub.stats().dialects[0].auth_failures, 2);
}

#[tokio::test(start_paused = true)]
async fn a_revocation_overrules_an_answer_that_was_on_its_way() {
    let hub = Hub::new();
    let server = ponderous(&hub);
    let revoke = async {
        sleep(Duration::from_secs(1)).await;
        hub.revoke(Revocation::new("a", "ann")).await.unwrap();
    };
    let (mut before, mut after) = (
        server.connect("/").await.unwrap(),
        server.connect("/").await.unwrap(),
    );
    let ask_after = async {
        sleep(Duration::from_secs(2)).await;
        after.send("token").await;
    };
    tokio::join!(before.send("token"), revoke, ask_after);
    assert_eq!(before.closed().await.text(), "revoked");
    assert!(after.peer().principal().is_some());
}

#[tokio::test(start_paused = true)]
async fn a_principal_expires_while_a_command_waits() {
    let hub = Hub::new();
    let mut client = ponderous(&hub).connect("/").await.unwrap();
    let soon = SystemTime::now() + Duration::from_secs(30);
    client.peer().admit(ann().with_expires_at(soon)).unwrap();
    client.send("token").await;
    assert_eq!(client.peer().close_reason(), Some(CloseReason::Expired));
}

#[tokio::test]
async fn a_connection_may_change_its_user_but_not_its_tenant() {
    let hub = Hub::new();
    let (mut client, _) = subscriber(&server(&hub, Limits::default()), "a/ann", &[]).await;
    client.send("a/bob").await;
    assert_eq!(
        (
            hub.peers_of("a", "ann").len(),
            hub.peers_of("a", "bob").len()
        ),
        (0, 1)
    );
    client.send("b/bob").await;
    assert_eq!(client.closed().await.text(), "unauthorized");
}

#[tokio::test]
async fn caps_count_unauthenticated_connections() {
    let hub = Hub::new();
    let server = server(
        &hub,
        Limits::default().connections(3).connections_per_user(1),
    );
    let mut open = vec![server.connect("/?token=a/ann").await.unwrap()];
    assert_eq!(
        server.connect("/?token=a/ann").await.unwrap_err().status(),
        503
    );
    for _ in 0..5 {
        open.push(server.connect("/").await.unwrap());
    }
    assert!(server.connect("/").await.is_err() && server.connect("/?token=a/bob").await.is_err());
    open[5].send("a/bob").await;
    assert_eq!(open[5].closed().await.code(), 1013);
}

#[tokio::test(start_paused = true)]
async fn the_rate_limit_is_a_sliding_window() {
    let hub = Hub::new();
    let server = server(
        &hub,
        Limits::default().message_rate(2, Duration::from_secs(1)),
    );
    let mut client = server.connect("/").await.unwrap();
    for pause in [0, 0, 600, 400] {
        advance(Duration::from_millis(pause)).await;
        client.send("a/ann").await;
    }
    assert_eq!(client.peer().close_reason(), None);
    client.send("a/ann").await;
    assert_eq!(client.closed().await.text(), "rate_limited");
}

#[tokio::test(start_paused = true)]
async fn only_a_connection_without_subscriptions_is_idle() {
    let hub = Hub::new();
    let server = server(
        &hub,
        Limits::default().idle_timeout(Duration::from_secs(30)),
    );
    let (busy, _feed) = subscriber(&server, "a/ann", &[Key::topic("t")]).await;
    let (mut idle, _) = subscriber(&server, "a/ann", &[]).await;
    assert_eq!(idle.closed().await.text(), "idle");
    sleep(Duration::from_secs(100)).await;
    assert_eq!(busy.peer().close_reason(), None);
}
