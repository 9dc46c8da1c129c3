//! Large results, slow readers, and the switch from stored records to live ones.

use std::time::Duration;

use isogloss_record::wire::{ClientMessage, QueryCode, QueryId, ServerMessage};
use isogloss_record::{Filter, Flags, Record};

use crate::support::{Client, Q, Server, chat, chats, key, until};

/// Far more than an outbox and the kernel's socket buffers hold.
fn large_result() -> Vec<Record> {
    chats(10..410, 100_000)
}

/// A client that has subscribed to everything and reads nothing, once the server waits for it.
async fn stalled_subscriber(server: &Server) -> Client {
    let mut client = server.connect().await;
    client
        .send(ClientMessage::Subscribe {
            id: Q,
            limit: 0,
            filter: &[],
        })
        .await;
    until(|| queued_bytes(server) > 256 << 10).await;
    client
}

fn queued_bytes(server: &Server) -> usize {
    server
        .hub
        .peers()
        .iter()
        .map(|peer| peer.queued_bytes())
        .sum()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stalled_result_blocks_no_one_and_stays_whole() {
    let server = Server::start();
    let (mut writer, records) = (server.connect().await, large_result());
    writer.store(&records).await;
    let (mut patient, mut leaving) = (
        stalled_subscriber(&server).await,
        stalled_subscriber(&server).await,
    );

    let replacement = chat(500)
        .replaces(records[0].address())
        .sign(&key(1))
        .unwrap();
    let ephemeral = chat(501).flags(Flags::EPHEMERAL).sign(&key(1)).unwrap();
    let meanwhile = [chats(0..1, 0).remove(0), replacement, ephemeral];
    writer.store(&meanwhile).await;
    assert_eq!(writer.query(&Filter::default(), 1).await, meanwhile[1..2]);
    assert!(queued_bytes(&server) < 2 << 20);

    leaving.send(ClientMessage::Unsubscribe { id: Q }).await;
    until(|| {
        server
            .hub
            .peers()
            .iter()
            .map(|peer| peer.subscriptions())
            .sum::<usize>()
            == 1
    })
    .await;
    let (some, code) = leaving.results().await;
    assert!(some.len() < records.len());
    assert_eq!(code, Some(QueryCode::ON_REQUEST));
    leaving.expect_nothing().await;

    let (stored, code) = patient.results().await;
    assert!(stored.iter().rev().eq(&records) && code.is_none());
    assert_eq!(patient.unsubscribe().await, meanwhile);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_small_query_passes_a_large_one_on_its_connection() {
    let server = Server::start();
    server.connect().await.store(&large_result()).await;
    let mut client = stalled_subscriber(&server).await;
    let small = QueryId::new(8);
    client
        .send(ClientMessage::Get {
            id: small,
            references: &[],
        })
        .await;
    loop {
        match ServerMessage::decode(&client.recv().await.unwrap()).unwrap() {
            ServerMessage::Record { id: Q, .. } => {}
            other => {
                break assert_eq!(
                    other,
                    ServerMessage::QueryClosed {
                        id: small,
                        code: QueryCode::ON_REQUEST
                    }
                );
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_result_that_takes_too_long_is_closed() {
    let server = Server::configured(|builder| builder.query_timeout(Duration::from_millis(200)));
    server.connect().await.store(&large_result()).await;
    let mut client = server.connect().await;
    client
        .send(ClientMessage::Subscribe {
            id: Q,
            limit: 0,
            filter: &[],
        })
        .await;
    let is_over = || {
        let peers = server.hub.peers();
        peers.iter().all(|peer| peer.subscriptions() == 0)
    };
    let first = client.recv().await.unwrap();
    until(is_over).await;
    let code = match ServerMessage::decode(&first).unwrap() {
        ServerMessage::QueryClosed { code, .. } => Some(code),
        _ => client.results().await.1,
    };
    assert_eq!(code, Some(QueryCode::OTHER));
}

#[tokio::test(flavor = "multi_thread")]
async fn subscribers_that_join_during_submissions_get_each_record_once() {
    let server = Server::start();
    let records = chats(0..1200, 0);
    let mut writer = server.connect().await;
    let mut readers = Vec::new();
    for burst in records.chunks(30) {
        let mut reader = server.connect().await;
        let join = async {
            reader
                .send(ClientMessage::Subscribe {
                    id: Q,
                    limit: 0,
                    filter: &[],
                })
                .await;
            reader.results().await.0
        };
        let write = async {
            for few in burst.chunks(3) {
                writer.store(few).await;
            }
        };
        let ((), stored) = tokio::join!(write, join);
        readers.push((reader, stored));
    }
    for (mut reader, stored) in readers {
        let live = reader.unsubscribe().await;
        assert!(stored.iter().rev().chain(&live).eq(&records));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn submissions_outlive_their_connection() {
    let server = Server::start();
    let records = chats(0..50, 0);
    let (mut reader, writer) = (server.connect().await, server.connect().await);
    reader.subscribe(&Filter::default()).await;
    writer.submit_and_vanish(&records).await;
    for record in &records {
        reader
            .expect(ServerMessage::Record {
                id: Q,
                record: record.as_bytes(),
            })
            .await;
    }
}
