use isogloss_core::Hub;
use isogloss_core::testing::TestServer;
use isogloss_examples::memory_store::MemoryStore;
use isogloss_record::wire::{ClientMessage, QueryId, ServerMessage};
use isogloss_record::{Kind, Record, Relay, SecretKey};

#[tokio::test]
async fn a_relay_serves_records_from_the_custom_store_newest_first() {
    let hub = Hub::new();
    let relay = Relay::builder(&hub, MemoryStore::default()).build();
    let mut client = TestServer::new(&hub, relay)
        .connect("/record")
        .await
        .unwrap();
    let key = SecretKey::generate().unwrap();
    let mut records = ["a", "b", "c"].map(|text| {
        Record::builder(Kind::CHAT)
            .payload(text)
            .sign(&key)
            .unwrap()
    });
    for record in records.iter().chain(&records) {
        let record = record.as_bytes();
        client
            .send(ClientMessage::Submission { record }.encode().unwrap())
            .await;
        client.recv().await.unwrap();
    }

    let id = QueryId::new(1);
    client
        .send(
            ClientMessage::Query {
                id,
                limit: 0,
                filter: &[],
            }
            .encode()
            .unwrap(),
        )
        .await;
    records.sort_by_key(Record::id);
    for record in records.iter().rev().map(Record::as_bytes) {
        let reply = client.recv().await.unwrap();
        assert_eq!(
            ServerMessage::decode(reply.as_bytes()).unwrap(),
            ServerMessage::Record { id, record }
        );
    }
    let reply = client.recv().await.unwrap();
    assert!(matches!(
        ServerMessage::decode(reply.as_bytes()),
        Ok(ServerMessage::QueryClosed { .. })
    ));
}
