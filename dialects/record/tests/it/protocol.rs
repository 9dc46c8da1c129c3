//! The vectors and the handshake, over real sockets.

use std::collections::BTreeMap;

use isogloss_core::{Event, http::HeaderValue};
use isogloss_record::wire::{
    ClientMessage, MAX_MESSAGE_LEN, QueryCode, ServerMessage, SubmissionCode,
};
use isogloss_record::{Filter, Flags, Kind, Record, Timestamp};

use crate::support::{Q, Server, chat, chats, key};
use crate::vectors::{self, bytes, list, unhex};

#[tokio::test]
async fn every_scenario_plays_out_as_stated() {
    for scenario in list("scenarios") {
        let server = Server::start();
        let connections = scenario["connections"].as_object().unwrap();
        let has_identities = connections.values().any(|key| !key.is_null());
        let mut clients = BTreeMap::new();
        for (label, key) in connections {
            let key = (!key.is_null()).then(|| vectors::key(key));
            let client = match has_identities {
                true => server.connect_as(key.as_ref()).await,
                false => server.connect().await,
            };
            clients.insert(label.as_str(), client);
        }

        for (number, step) in scenario["steps"].as_array().unwrap().iter().enumerate() {
            let place = format!("step {number} of {}", scenario["name"]);
            let sender = step["on"].as_str().unwrap();
            let client = clients.get_mut(sender).unwrap();
            client.send_raw(unhex(&step["send"])).await;
            if let Some(code) = step["close"].as_u64() {
                assert_eq!(client.recv().await, Err(code as u16), "{place}");
                clients.remove(sender);
            }
            for (label, expected) in step["expect"].as_object().unwrap() {
                for message in expected.as_array().unwrap() {
                    let received = clients.get_mut(label.as_str()).unwrap().recv().await;
                    assert_eq!(received, Ok(unhex(message)), "{place}");
                }
            }
            for client in clients.values_mut() {
                client.expect_nothing().await;
            }
        }
    }
}

#[tokio::test]
async fn every_valid_record_is_accepted_and_comes_back_whole() {
    for vector in list("valid") {
        let record = Record::parse(bytes(vector)).unwrap().to_shared();
        let server = Server::start();
        let mut author = server
            .connect_as(Some(&vectors::key(&vector["author"])))
            .await;
        author.subscribe(&Filter::default()).await;
        author
            .send(ClientMessage::Submission {
                record: record.as_bytes(),
            })
            .await;
        author
            .expect(ServerMessage::Record {
                id: Q,
                record: record.as_bytes(),
            })
            .await;
        let (code, id_prefix) = (SubmissionCode::OK, record.id().prefix());
        author
            .expect(ServerMessage::SubmissionResult { code, id_prefix })
            .await;

        let stored = (!record.flags().contains(Flags::EPHEMERAL)).then_some(record);
        assert_eq!(author.oldest_first().await, stored.as_slice());
    }
}

#[tokio::test]
async fn every_invalid_record_is_rejected() {
    let server = Server::start();
    for vector in list("invalid") {
        let mut client = server.connect().await;
        let record = bytes(vector);
        let message = [&[5][..], &(record.len() as u64).to_le_bytes()[..7], &record].concat();
        let is_oversize = message.len() > MAX_MESSAGE_LEN;
        client.send_raw(message).await;
        if is_oversize {
            assert_eq!(client.recv().await, Err(1009));
        } else {
            let (code, id_prefix) = (
                SubmissionCode::REJECTED_INVALID,
                record[64..96].try_into().unwrap(),
            );
            client
                .expect(ServerMessage::SubmissionResult { code, id_prefix })
                .await;
        }
    }
    assert_eq!(server.connect().await.oldest_first().await, []);
}

#[tokio::test]
async fn every_filter_finds_the_stated_records() {
    let records = |names: &[_]| -> Vec<_> {
        names
            .iter()
            .map(|name| Record::parse(vectors::record(name)).unwrap().to_shared())
            .collect()
    };
    let server = Server::start();
    let mut client = server.connect().await;
    client.store(&records(list("corpus"))).await;

    for vector in list("filters") {
        let filter = Filter::parse(&bytes(vector)).unwrap();
        let found = client
            .query(&filter, vector["limit"].as_u64().unwrap() as u32)
            .await;
        assert_eq!(
            found,
            records(vector["expect"].as_array().unwrap()),
            "{}",
            vector["name"]
        );
    }
    for vector in list("invalid_filters") {
        client
            .send(ClientMessage::Query {
                id: Q,
                limit: 0,
                filter: &bytes(vector),
            })
            .await;
        let invalid = (vec![], Some(QueryCode::REJECTED_INVALID));
        assert_eq!(client.results().await, invalid, "{}", vector["name"]);
    }
}

#[tokio::test]
async fn the_handshake_settles_revision_and_extensions() {
    let url = HeaderValue::from_static("https://relay.example/account");
    let server = Server::configured(|builder| builder.service_url(url.clone()));
    let headers = [
        ("sec-websocket-protocol", "mosaic2025, mosaic2024"),
        ("x-mosaic-extensions", "SYNC"),
    ];
    let client = server.handshake("/record", &headers).await.unwrap();
    assert_eq!(client.headers["sec-websocket-protocol"], "mosaic2024");
    assert_eq!(client.headers["x-mosaic-extensions"], "-");
    assert_eq!(client.headers["x-mosaic-service-url"], url);
    assert!(
        !server
            .connect()
            .await
            .headers
            .contains_key("x-mosaic-extensions")
    );

    let other_revision = server.handshake("/record", &[("sec-websocket-protocol", "mosaic2025")]);
    assert!(
        other_revision
            .await
            .err()
            .unwrap()
            .to_string()
            .contains("400")
    );
    assert!(server.handshake("/", &[]).await.is_err());
}

#[tokio::test]
async fn a_request_sees_the_submissions_sent_before_it() {
    let server = Server::start();
    let mut client = server.connect().await;
    let record = &chats(0..1, 0)[0];
    client
        .send(ClientMessage::Submission {
            record: record.as_bytes(),
        })
        .await;
    client
        .send(ClientMessage::Get {
            id: Q,
            references: &[*record.address().as_bytes()],
        })
        .await;
    client.recv().await.unwrap();
    assert_eq!(client.results().await.0, std::slice::from_ref(record));
}

#[tokio::test]
async fn live_private_records_follow_the_key_schedule() {
    let (user, subkey, writer) = (key(2), key(3), key(4));
    let schedule = |number, marker| {
        let entry = [
            &subkey.public().as_bytes()[..],
            &[marker, 0, 0, 0, 0, 0, 0, 0],
        ]
        .concat();
        let builder = Record::builder(Kind::KEY_SCHEDULE).payload(entry);
        builder
            .timestamp(Timestamp::from_millis(number))
            .sign(&user)
            .unwrap()
    };
    let [unproven, active, revoked] = [1, 2, 3].map(|number| {
        chat(number)
            .flags(Flags::TO_RECIPIENTS)
            .notify(user.public())
            .sign(&writer)
            .unwrap()
    });
    let server = Server::start();
    let chats = Filter::builder().kinds([Kind::CHAT]).build().unwrap();
    let (mut reader, mut stranger) = (
        server.connect_as(Some(&subkey)).await,
        server.connect().await,
    );
    reader.subscribe(&chats).await;
    stranger.subscribe(&chats).await;

    let records = [
        unproven,
        schedule(1, 0x00),
        active.clone(),
        schedule(2, 0x40),
        revoked,
    ];
    server.connect().await.store(&records).await;
    assert_eq!(reader.unsubscribe().await, [active]);
    assert_eq!(stranger.unsubscribe().await, []);
}

#[tokio::test]
async fn published_events_do_not_reach_record_clients() {
    let server = Server::start();
    let mut client = server.connect().await;
    client.subscribe(&Filter::default()).await;
    server.hub.publish([Event::new("record")]).await.unwrap();
    client.expect_nothing().await;
}
