use std::time::Duration;

use isogloss_core::jwt::Keyring;
use isogloss_core::{DEFAULT_TENANT, Event, Json, Revocation};
use isogloss_mercure::Token;
use serde_json::json;

use crate::support::*;

const ALL: (&str, &str) = ("topic", "*");

#[tokio::test]
async fn an_update_is_sent_once_if_any_topic_matches_any_selector() {
    let stage = Stage::new();
    let mut client = stage
        .subscribe(&["/books/{id}", "/books/1", "/news", "{x"], &[])
        .await;
    for body in [
        "topic=/books/1&topic=/news&data=1",
        "topic=/books/1/reviews&data=no",
        "topic=/other&topic=/books/2&data=2",
        "topic=/news/1&data=no",
        "topic=/news&data=3",
        "topic={x&data=4",
    ] {
        stage.publish(body).await;
    }
    assert_eq!(data(&mut client).await, ["1", "2", "3", "4"]);
}

#[tokio::test]
async fn a_private_update_needs_a_grant_of_any_of_its_topics() {
    let stage = Stage::new();
    let mut anyone = stage.subscribe(&["*"], &[]).await;
    let mut al = stage.subscribe(&["/books/{id}"], &["/users/al/{x}"]).await;
    let mut admin = stage.subscribe(&["/books/1"], &["other", "*"]).await;
    for body in [
        "topic=/books/1&data=public",
        "topic=/books/1&topic=/users/al/1&private=on&data=al",
        "topic=/books/1&topic=/users/bo/1&private=&data=bo",
        "topic=/books/1&private=false&data=staff",
        "topic=/users/al/1&private&data=unwanted",
    ] {
        stage.publish(body).await;
    }
    assert_eq!(data(&mut anyone).await, ["public"]);
    assert_eq!(data(&mut al).await, ["public", "al"]);
    assert_eq!(data(&mut admin).await, ["public", "al", "bo", "staff"]);
}

#[tokio::test]
async fn a_grant_of_a_selector_s_text_is_no_grant_of_all_that_it_matches() {
    let stage = Stage::new();
    let mut all = stage.subscribe(&["*"], &["{+simple}"]).await;
    let mut some = stage.subscribe(&["a", "é"], &["{+simple}"]).await;
    let mut granted = stage.subscribe(&["a"], &["{+simple}"]).await;
    stage.publish("topic=é&private&data=no").await;
    stage.publish("topic=a&private&data=yes").await;
    for client in [&mut all, &mut some, &mut granted] {
        assert_eq!(data(client).await, ["yes"]);
    }
}

#[tokio::test]
async fn an_outside_event_is_private_unless_it_says_otherwise_and_keeps_to_its_tenant_and_users() {
    let stage = Stage::with(|builder| builder.tenant("shop"));
    let mut anyone = stage.subscribe(&["a"], &[]).await;
    let token = token(json!({"sub": 7, "mercure": {"subscribe": ["a"], "publish": null}}));
    let mut seven = stage
        .get(&[ALL, ("authorization", &token)], &[])
        .await
        .unwrap();
    let event = |data| outside("a", data).with_tenant("shop");
    let meta = Json::parse(r#"{"public":true,"type":"t","retry":"x"}"#).unwrap();
    let events = [
        event(json!({"n": 1})),
        event(json!("for all")).with_id("thing").with_meta(meta),
        public(event(json!("for 7")).with_audience(["7"])),
        public(event(json!("for 8")).with_audience(["8"])),
        public(outside("a", json!("of another tenant"))),
        public(Event::new("a").with_tenant("shop").with_bytes(vec![0])),
    ];
    stage.hub.publish(events).await.unwrap();
    assert_eq!(data(&mut seven).await, [r#"{"n":1}"#, "for all", "for 7"]);
    let [_mark, only] = &blocks(&mut anyone).await[..] else {
        panic!()
    };
    assert!(
        only.starts_with("id: #") && only.ends_with("\ndata: for all\n\n"),
        "{only}"
    );
}

#[tokio::test]
async fn only_the_first_token_that_is_present_counts() {
    let stage = Stage::new();
    let good = token(json!({"mercure": []}));
    let (bearer, cookie) = (
        format!("Bearer {good}"),
        format!("mercureAuthorization={good}"),
    );
    let bad_cookie = ("cookie", "mercureAuthorization=x");
    let cases: [(Pairs, Pairs, bool); 8] = [
        (
            &[ALL, ("authorization", "x")],
            &[("authorization", &bearer), bad_cookie],
            true,
        ),
        (
            &[ALL, ("authorization", &good)],
            &[("authorization", "Bearer x")],
            false,
        ),
        (&[ALL, ("authorization", &good)], &[bad_cookie], true),
        (
            &[ALL, ("authorization", "x")],
            &[("cookie", &cookie)],
            false,
        ),
        (
            &[ALL],
            &[("cookie", &cookie), ("origin", "https://other.example")],
            true,
        ),
        (
            &[ALL],
            &[("cookie", &cookie), ("authorization", "Basic eDp5")],
            true,
        ),
        (&[ALL], &[("authorization", "Bearer")], false),
        (&[ALL], &[bad_cookie], false),
    ];
    for (query, headers, is_admitted) in cases {
        let status = stage
            .get(query, headers)
            .await
            .err()
            .map(|it| it.status().as_u16());
        assert_eq!(
            status,
            (!is_admitted).then_some(401),
            "{query:?} {headers:?}"
        );
    }
    let closed = Stage::with(|builder| builder.anonymous(false));
    let reply = closed.refusal(&[ALL], &[]).await;
    assert!(reply.status == 401 && reply.text.contains("a token is needed"));
}

#[tokio::test]
async fn a_bad_subscription_gets_400() {
    let stage = Stage::new();
    let (long, busy) = ("x".repeat(1025), "{a}".repeat(300));
    let templates: Vec<_> = (0..7).map(|n| format!("{n}{busy}")).collect();
    let templates: Vec<_> = templates.iter().map(|it| ("topic", &**it)).collect();
    for query in [
        &[][..],
        &[("topic", "")],
        &[("topic", &*long)],
        &[("topic", "a"); 1001],
        &templates,
    ] {
        assert_eq!(stage.refusal(query, &[]).await.status, 400);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_ends_when_its_token_expires() {
    let stage = Stage::new();
    let token = Token::new().with_lifetime(Duration::from_secs(600));
    let token = token.sign(&Keyring::new("secret")).unwrap();
    let mut client = stage
        .get(&[ALL, ("authorization", &token)], &[])
        .await
        .unwrap();
    blocks(&mut client).await;
    assert_eq!(client.closed().await.text(), "expired");
}

#[tokio::test]
async fn after_a_revocation_a_token_needs_a_later_iat() {
    let stage = Stage::new();
    let undated = token(json!({"sub": "al"}));
    let mut client = stage
        .get(&[ALL, ("authorization", &undated)], &[])
        .await
        .unwrap();
    blocks(&mut client).await;
    stage
        .hub
        .revoke(Revocation::new(DEFAULT_TENANT, "al"))
        .await
        .unwrap();
    assert_eq!(client.closed().await.text(), "revoked");
    let reply = stage
        .refusal(&[ALL, ("authorization", &undated)], &[])
        .await;
    assert!(
        reply.status == 401 && reply.text.contains("`iat`"),
        "{}",
        reply.text
    );
    let fresh = Token::new()
        .with_user("al")
        .sign(&Keyring::new("secret"))
        .unwrap();
    stage
        .get(&[ALL, ("authorization", &fresh)], &[])
        .await
        .unwrap();
}

#[tokio::test]
async fn a_full_hub_tells_a_subscriber_to_come_back() {
    let stage = Stage::with(|builder| {
        builder
            .origins(["*".parse().unwrap()])
            .limits(|it| it.connections(1))
    });
    let _only = stage.subscribe(&["a"], &[]).await;
    let reply = stage
        .refusal(&[ALL], &[("origin", "https://app.example")])
        .await;
    assert_eq!(reply.status, 200);
    assert_eq!(reply.headers["access-control-allow-origin"], "*");
    assert!(reply.text.starts_with("retry: ") && !reply.text.contains("id"));
}
