//! Defaults, caps, the policy, a full store and shutdown.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use isogloss_core::http::Client;
use isogloss_record::store::DiskStore;
use isogloss_record::wire::{ClientMessage, QueryCode, QueryId, ServerMessage, SubmissionCode};
use isogloss_record::{Filter, Record, RecordPolicy, Rejection};

use crate::support::{Q, Server, chats, key};

#[tokio::test(flavor = "multi_thread")]
async fn defaults_allow_a_bulk_import_and_hundreds_of_open_queries() {
    let server = Server::start();
    let mut client = server.connect().await;
    let records = chats(0..10_000, 0);
    client.store(&records).await;
    assert!(client.oldest_first().await == records);

    for id in (0..500).map(QueryId::new) {
        client
            .send(ClientMessage::Subscribe {
                id,
                limit: 1,
                filter: &[],
            })
            .await;
    }
    let mut complete = 0;
    while complete < 500 {
        match ServerMessage::decode(&client.recv().await.unwrap()).unwrap() {
            ServerMessage::Record { record, .. } => assert_eq!(record, records[9_999].as_bytes()),
            ServerMessage::LocallyComplete { .. } => complete += 1,
            other => panic!("unexpected {other:?}"),
        }
    }
}

#[tokio::test]
async fn a_query_past_the_cap_is_too_fast_until_another_ends() {
    let server = Server::configured(|builder| builder.max_queries(1));
    let mut client = server.connect().await;
    client.subscribe(&Filter::default()).await;
    client.subscribe(&Filter::default()).await;

    let id = QueryId::new(8);
    let second = ClientMessage::Query {
        id,
        limit: 0,
        filter: &[],
    };
    client.send(second).await;
    client
        .expect(ServerMessage::QueryClosed {
            id,
            code: QueryCode::REJECTED_TOO_FAST,
        })
        .await;
    client.unsubscribe().await;
    client.send(second).await;
    client
        .expect(ServerMessage::QueryClosed {
            id,
            code: QueryCode::ON_REQUEST,
        })
        .await;
}

#[tokio::test]
async fn only_a_connection_without_subscriptions_is_idle() {
    let timeout = Duration::from_millis(500);
    let server =
        Server::configured(|builder| builder.limits(|limits| limits.idle_timeout(timeout)));
    let mut subscriber = server.connect().await;
    subscriber
        .subscribe(&Filter::builder().authors([]).build().unwrap())
        .await;
    assert_eq!(server.connect().await.recv().await, Err(1000));
    subscriber.expect_nothing().await;
}

#[tokio::test]
async fn a_policy_that_panics_costs_one_answer() {
    struct Faulty;
    impl RecordPolicy for Faulty {
        fn submission(&self, _: &Client, record: &Record) -> Result<(), Rejection> {
            assert!(record.payload().is_empty(), "a fault for this test");
            Ok(())
        }
    }
    let server = Server::configured(|builder| builder.policy(Faulty));
    let mut client = server.connect().await;
    assert_eq!(
        client.submit(&chats(0..1, 1)).await,
        [SubmissionCode::INTERNAL_ERROR]
    );
    client.store(&chats(0..1, 0)).await;
}

#[tokio::test]
async fn a_ban_ends_the_subscriptions_of_its_client_alone() {
    /// Bans those who show a certificate, while it is set.
    struct Bans(Arc<AtomicBool>);
    impl RecordPolicy for Bans {
        fn standing(&self, client: &Client) -> Result<(), Rejection> {
            match self.0.load(SeqCst) && client.public_key().is_some() {
                true => Err(Rejection::TemporaryBan),
                false => Ok(()),
            }
        }
    }
    let is_banned = Arc::new(AtomicBool::new(false));
    let server = Server::configured(|builder| builder.policy(Bans(Arc::clone(&is_banned))));
    let mut quiet = server.connect_as(Some(&key(2))).await;
    let mut asking = server.connect_as(Some(&key(3))).await;
    let mut bystander = server.connect().await;
    for client in [&mut quiet, &mut asking, &mut bystander] {
        client.subscribe(&Filter::default()).await;
    }
    is_banned.store(true, SeqCst);
    let ended = (vec![], Some(QueryCode::REJECTED_TEMP_BANNED));
    let records = chats(0..1, 0);
    let record = records[0].as_bytes();
    asking.send(ClientMessage::Submission { record }).await;
    assert_eq!(asking.results().await, ended);

    server.relay.enforce_bans();
    assert_eq!(quiet.results().await, ended);
    server.connect().await.store(&records).await;
    assert_eq!(bystander.unsubscribe().await, records);
    quiet.expect_nothing().await;
}

#[tokio::test]
async fn a_full_store_answers_internal_error_and_loses_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let server = Server::on(
        DiskStore::with_max_size(&dir, 1 << 20).unwrap(),
        |builder| builder,
    );
    let (mut client, mut subscriber) = (server.connect().await, server.connect().await);
    subscriber.subscribe(&Filter::default()).await;

    let mut acknowledged = Vec::new();
    for record in chats(0..10, 200_000) {
        match client.submit(std::slice::from_ref(&record)).await[0] {
            SubmissionCode::OK => acknowledged.push(record),
            other => assert_eq!(other, SubmissionCode::INTERNAL_ERROR),
        }
    }
    assert!((1..10).contains(&acknowledged.len()));
    let small = chats(10..11, 0);
    client.store(&small).await;
    acknowledged.extend(small);
    assert_eq!(client.oldest_first().await, acknowledged);
    assert_eq!(subscriber.unsubscribe().await, acknowledged);
}

#[tokio::test]
async fn shutdown_closes_open_queries_first() {
    let server = Server::start();
    let mut client = server.connect().await;
    client.subscribe(&Filter::default()).await;
    tokio::join!(server.listener.shutdown(Duration::ZERO), async move {
        client
            .expect(ServerMessage::QueryClosed {
                id: Q,
                code: QueryCode::SHUTTING_DOWN,
            })
            .await;
        assert_eq!(client.recv().await, Err(1001));
    });
}
