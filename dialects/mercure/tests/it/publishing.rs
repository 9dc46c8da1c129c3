use isogloss_core::http::{Handshake, Method, Refusal};
use isogloss_core::testing::TestServer;
use isogloss_core::*;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn an_update_is_sent_with_its_fields_and_answered_with_its_id() {
    let stage = Stage::new();
    let mut client = stage.subscribe(&["a b"], &[]).await;
    blocks(&mut client).await;
    assert_eq!(
        stage
            .publish("topic=a+b&id=urn:1&type=sale&retry=50&data=%22x%2By%22")
            .await,
        "urn:1"
    );
    let generated = stage.publish("topic=a%20b&id=&type=&retry=").await;
    assert!(generated.starts_with('#'));
    assert_eq!(
        blocks(&mut client).await,
        [
            "event: sale\nretry: 50\nid: urn:1\ndata: \"x+y\"\n\n".into(),
            format!("id: {generated}\ndata: \n\n")
        ]
    );
}

#[tokio::test]
async fn no_data_forges_a_field_or_an_event() {
    let stage = Stage::new();
    let mut client = stage.subscribe(&["a"], &[]).await;
    blocks(&mut client).await;
    let text = "x\r\rid: 1\r\n\nevent: e\n";
    let posted = stage
        .publish(&form(&[("topic", "a"), ("data", text)]))
        .await;
    let lines = "data: x\ndata: \ndata: id: 1\ndata: \ndata: event: e\ndata: \n\n";
    assert_eq!(client.text().await, format!("id: {posted}\n{lines}"));

    let pretty = Event::new("a").with_data(Json::parse("[\r\n\r1]").unwrap());
    stage
        .hub
        .publish([public(outside("a", json!(text))), public(pretty)])
        .await
        .unwrap();
    assert!(client.text().await.ends_with(lines));
    assert_eq!(data(&mut client).await, ["[", "", "1]"]);
}

#[tokio::test]
async fn a_bad_update_is_refused_with_its_cause_and_not_sent() {
    let stage = Stage::with(|builder| builder.max_update_bytes(20_000));
    let mut client = stage.subscribe(&["*"], &["*"]).await;
    let long = "x".repeat(1025);
    for (body, status, cause) in [
        ("data=1", 400, "`topic` is missing"),
        ("topic=", 400, "`topic` is empty"),
        (&format!("topic={long}"), 400, "`topic` is longer"),
        (&"topic=a&".repeat(1001), 400, "1000 times"),
        ("topic=a&data=%FF", 400, "`data` is not UTF-8"),
        ("topic=a&retry=%2B1", 400, "`retry`"),
        ("topic=a&retry=1s", 400, "`retry`"),
        ("topic=a&retry=99999999999999999999", 400, "`retry`"),
        ("topic=a&type=a%0Db", 400, "line break"),
        ("topic=a&type=isogloss-gap", 400, "the hub's own"),
        ("topic=a&id=a%0Ab", 400, "line break"),
        ("topic=a&id=a%00", 400, "NUL"),
        ("topic=a&id=a%7F", 400, "control"),
        ("topic=a&id=a+", 400, "space"),
        ("topic=a&id=%231", 400, "the hub's own"),
        ("topic=a&id=earliest", 400, "the hub's own"),
        (&format!("topic=a&id={long}"), 400, "`id` is longer"),
        (
            "topic=a&topic=https://x/.well-known/mercure/s",
            403,
            "the hub's own",
        ),
        (&format!("topic=a&data={}", long.repeat(20)), 413, "20000"),
    ] {
        let reply = stage.post(body).await;
        assert!(
            reply.status == status && reply.text.contains(cause),
            "{body:.60}: {} {}",
            reply.status,
            reply.text
        );
    }
    let bearer = format!("Bearer {}", token(json!({"mercure": {"publish": ["*"]}})));
    let headers = [
        ("authorization", &*bearer),
        ("content-type", "application/json"),
    ];
    assert!(
        stage
            .call(Method::POST, &headers, "{}")
            .await
            .text
            .contains("urlencoded")
    );
    assert!(data(&mut client).await.is_empty());
}

#[tokio::test]
async fn every_topic_must_be_granted() {
    let stage = Stage::new();
    let mut client = stage.subscribe(&["*"], &[]).await;
    let books = json!({"publish": ["/books/{id}"]});
    for (claims, topics, status) in [
        (
            json!({"mercure": books}),
            "topic=/books/1&topic=/users/1",
            403,
        ),
        (
            json!({"mercure": {"publish": [], "subscribe": ["*"]}}),
            "topic=/books/1",
            403,
        ),
        (json!({}), "topic=/books/1", 403),
        (
            json!({"mercure": books, "https://mercure.rocks/": {}}),
            "topic=/books/1",
            403,
        ),
        (json!({"mercure": books, "exp": 1.5}), "topic=/books/1", 401),
        (
            json!({"https://mercure.rocks/": books}),
            "topic=/books/1&topic=/books/2",
            200,
        ),
    ] {
        assert_eq!(
            stage
                .post_as(claims, &format!("{topics}&data={status}"))
                .await
                .status,
            status
        );
    }
    assert_eq!(stage.call(Method::POST, &[], "topic=a").await.status, 401);
    assert_eq!(data(&mut client).await, ["200"]);
}

#[tokio::test]
async fn a_revoked_publisher_gets_401_and_a_draining_hub_503() {
    let stage = Stage::new();
    stage
        .hub
        .revoke(Revocation::new(DEFAULT_TENANT, "al"))
        .await
        .unwrap();
    let claims = json!({"sub": "al", "mercure": {"publish": ["*"]}});
    assert_eq!(stage.post_as(claims, "topic=a").await.status, 401);
    stage.hub.drain(std::time::Duration::ZERO).await;
    assert_eq!(stage.post("topic=a").await.status, 503);
}

/// Another dialect, whose clients get everything.
struct Other;

struct Listening(#[expect(dead_code, reason = "it subscribes for as long as it lives")] Feed);

#[async_trait]
impl Dialect for Other {
    fn endpoint(&self) -> Endpoint {
        Endpoint::new("other")
    }

    async fn accept(&self, _: &mut Handshake, peer: &Peer) -> Result<Box<dyn Session>, Refusal> {
        let mut feed = peer.admit(Principal::anonymous(DEFAULT_TENANT))?.feed();
        feed.subscribe(Key::prefix("")).await?;
        Ok(Box::new(Listening(feed)))
    }

    fn encode(&self, event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
        frame.push_str(&format!(
            "{} {:?} {}",
            event.topic(),
            event.data().unwrap(),
            event.is_public()
        ));
        Ok(())
    }
}

#[async_trait]
impl Session for Listening {
    async fn message(&mut self, _: &Peer, _: Message) {}
}

#[tokio::test]
async fn other_dialects_get_only_what_is_shared_and_no_more_publicly() {
    for (is_shared, is_anonymous, expected) in [
        (false, true, &[][..]),
        (true, true, &["a [1] true", "a \"text\" false"]),
        (true, false, &["a [1] false", "a \"text\" false"]),
    ] {
        let stage = Stage::with(|builder| builder.share(is_shared).anonymous(is_anonymous));
        let mut other = TestServer::new(&stage.hub, Other)
            .connect("/")
            .await
            .unwrap();
        let mut own = stage.subscribe(&["*"], &["*"]).await;
        stage.publish("topic=a&topic=b&data=[1]").await;
        stage.publish("topic=a&data=text&private").await;
        assert_eq!(blocks(&mut other).await, expected);
        assert_eq!(data(&mut own).await, ["[1]", "text"]);
        let mut late = stage
            .get(
                &[
                    ("topic", "*"),
                    ("lastEventID", "earliest"),
                    ("authorization", &token(json!({}))),
                ],
                &[],
            )
            .await
            .unwrap();
        assert_eq!(data(&mut late).await, ["[1]"]);
    }
}
