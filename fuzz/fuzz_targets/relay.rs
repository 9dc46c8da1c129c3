//! The record dialect's connections, over its real store. The input is a run of steps: a letter,
//! a number, a length, and that many bytes.

#![no_main]

use isogloss_core::Hub;
use isogloss_core::testing::{TestServer, request};
use isogloss_fuzz::{records, stage::Stage};
use isogloss_record::wire::{ClientMessage, QueryId, ServerMessage};
use isogloss_record::{Flags, Record, Relay, store::DiskStore};

const MAX_STEPS: usize = 24;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let directory = tempfile::tempdir().unwrap();
    let store = DiskStore::with_max_size(&directory, 16 << 20).unwrap();
    isogloss_fuzz::run(play(store, input));
});

async fn play(store: DiskStore, mut input: &[u8]) {
    let hub = Hub::new();
    let server = TestServer::new(&hub, Relay::builder(&hub, store).max_queries(4).build());
    let handshake = || request("/record", &[]);
    let mut stage = Stage::new(&hub).seat(&server, &[handshake, handshake]);
    stage.enter(0).await;
    let mut last: Option<Record> = None;
    for _ in 0..MAX_STEPS {
        let Some((&[letter, number, len], rest)) = input.split_first_chunk() else {
            break;
        };
        let bytes;
        (bytes, input) = rest.split_at(rest.len().min(len.into()));
        let (id, limit) = (QueryId::new((number % 8).into()), (number / 8).into());
        let encode = |message: ClientMessage<'_>| message.encode().unwrap();
        match letter {
            b'@' => stage.enter(number.into()).await,
            b'x' => stage.leave(),
            b'b' => stage.send(bytes.to_vec()).await,
            b'>' => {
                stage
                    .send(String::from_utf8_lossy(bytes).into_owned())
                    .await
            }
            b'q' => {
                stage
                    .send(encode(ClientMessage::Query {
                        id,
                        limit,
                        filter: bytes,
                    }))
                    .await
            }
            b's' => {
                stage
                    .send(encode(ClientMessage::Subscribe {
                        id,
                        limit,
                        filter: bytes,
                    }))
                    .await
            }
            b'u' => stage.send(encode(ClientMessage::Unsubscribe { id })).await,
            b'g' => {
                let references = last
                    .iter()
                    .flat_map(|record| [record.id(), record.address()]);
                let references: Vec<_> =
                    references.map(|reference| *reference.as_bytes()).collect();
                stage
                    .send(encode(ClientMessage::Get {
                        id,
                        references: &references,
                    }))
                    .await;
            }
            b'!' => {
                let Some(record) = records::sign(bytes, last.as_ref()) else {
                    continue;
                };
                stage
                    .send(encode(ClientMessage::Submission {
                        record: record.as_bytes(),
                    }))
                    .await;
                last = Some(record);
            }
            // Only here do answers come, so other steps overlap.
            _ => check(&mut stage).await,
        }
    }
    check(&mut stage).await;
    stage.finish().await;
}

async fn check(stage: &mut Stage) {
    for message in stage.settle().await {
        if let ServerMessage::Record { record, .. } =
            ServerMessage::decode(message.as_bytes()).unwrap()
        {
            let flags = Record::parse_trusted(record).unwrap().flags();
            assert!(
                !flags.contains(Flags::TO_RECIPIENTS),
                "a private record reached a stranger"
            );
            assert!(
                !flags.contains(Flags::FROM_AUTHOR),
                "a record was taken from a stranger"
            );
        }
    }
}
