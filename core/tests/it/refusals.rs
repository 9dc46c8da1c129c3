use std::time::{Duration, SystemTime};

use isogloss_core::*;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn each_refusal_is_counted_once_under_its_cause() {
    let hub = Hub::new();
    let server = server(&hub, Limits::default().connections_per_user(1));
    let _admitted = server.connect("/?token=a/ann").await.unwrap();
    for token in ["a/ann", "wrong", "wrong"] {
        server
            .connect(&format!("/?token={token}"))
            .await
            .unwrap_err();
    }
    server.connect("/").await.unwrap().closed().await;

    let mut client = server.connect("/").await.unwrap();
    let (bob, now) = (Principal::new("a", "bob"), SystemTime::now());
    let from_the_future = bob.clone().with_issued_at(now + Duration::from_secs(600));
    assert_eq!(
        client.peer().admit(from_the_future).unwrap_err(),
        AuthError::Invalid
    );
    client.peer().admit(bob.with_expires_at(now)).unwrap_err();
    client
        .peer()
        .count_refusal(Denial::new(Cause::Permission, "é".repeat(1000)));
    client.closed().await;

    let stats = &hub.stats().dialects[0];
    let counts = stats
        .refusals
        .iter()
        .map(|it| (it.latest.cause().name(), it.count));
    assert_eq!(
        counts.collect::<Vec<_>>(),
        [
            ("timeout", 1),
            ("invalid", 2),
            ("not_yet_valid", 1),
            ("expired", 1),
            ("permission", 1),
            ("too_many_connections", 1)
        ]
    );
    assert_eq!(stats.auth_failures, 6);
    assert_eq!(stats.refusals[4].latest.to_string().len(), 303);
}
