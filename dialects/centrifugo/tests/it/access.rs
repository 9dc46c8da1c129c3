use isogloss_centrifugo::Namespace;
use isogloss_centrifugo::Switch::*;
use isogloss_core::{Authorizer, Event, Json, Key, Principal, Unavailable, async_trait};
use serde_json::json;

use crate::support::{World, data_of, namespace, token};

struct OnlyOnes;

#[async_trait]
impl Authorizer for OnlyOnes {
    async fn may_subscribe(&self, _: &Principal, key: &Key) -> Result<bool, Unavailable> {
        Ok(key.name().ends_with('1'))
    }
}

#[tokio::test(start_paused = true)]
async fn a_subscription_needs_a_token_a_listing_a_rule_or_the_backend() {
    let world = World::with(|it| {
        it.namespace(namespace("a", &[AllowUserLimitedChannels]))
            .namespace(namespace("all", &[AllowSubscribeForAnonymous]))
            .namespace(Namespace::new("asked").with([SubscribeProxyEnabled]))
            .authorizer(OnlyOnes)
            .max_channels(2)
    });
    let granted = |user, channel| json!({"token": token(json!({"sub": user, "channel": channel}))});
    for (user, channel, mut asked, answer) in [
        ("ann", "a:1", json!({}), json!({})),
        ("", "a:1", json!({}), json!(103)),
        ("", "all:1#bob", json!({}), json!({})),
        ("ann", "plain1", json!({}), json!(103)),
        ("ann", "b:1", json!({}), json!(102)),
        ("ann", "a:é", json!({}), json!(107)),
        ("ann", "a:1#bob,ann", json!({}), json!({})),
        ("ann", "a:1#bob,anna", json!({}), json!(103)),
        ("", "a:1#", json!({}), json!(103)),
        ("ann", "$a:1", json!({}), json!(103)),
        ("ann", "$a:1", granted("ann", "$a:1"), json!({})),
        ("ann", "a:1", json!({"token": "nonsense"}), json!(103)),
        ("ann", "$a:1", granted("ann", "$a:2"), json!(3500)),
        ("ann", "$a:1", granted("bob", "$a:1"), json!(3500)),
        ("ann", "asked:1", json!({}), json!({})),
        ("ann", "asked:2", json!({}), json!(103)),
        ("ann", "$asked:1", json!({}), json!(103)),
        ("ann", "a:1", json!({"tf": {"key": "k"}}), json!(107)),
        ("ann", "a:1", json!({"type": 1}), json!(103)),
        (
            "ann",
            "a:1",
            json!({"delta": "fossil", "flag": 1}),
            json!({}),
        ),
    ] {
        asked["channel"] = channel.into();
        let mut client = world.connect(json!({"sub": user})).await;
        assert_eq!(
            client.ask("subscribe", asked).await,
            answer,
            "{user} {channel}"
        );
    }
    let mut client = world.subscriber("ann", "a:1").await;
    for (channel, answer) in [("a:1", json!(105)), ("a:2", json!({})), ("a:3", json!(106))] {
        assert_eq!(
            client.ask("subscribe", json!({"channel": channel})).await,
            answer
        );
    }
}

#[tokio::test(start_paused = true)]
async fn publishing_history_and_presence_have_rights_of_their_own() {
    let world = World::with(|it| {
        it.namespace(namespace("none", &[Presence, AllowPublishForAnonymous]))
            .namespace(namespace(
                "own",
                &[
                    Presence,
                    AllowPublishForSubscriber,
                    AllowHistoryForSubscriber,
                    AllowPresenceForSubscriber,
                ],
            ))
            .namespace(namespace(
                "any",
                &[
                    Presence,
                    AllowPublishForClient,
                    AllowHistoryForClient,
                    AllowPresenceForClient,
                ],
            ))
    });
    let mut ann = world.subscriber("ann", "none:1").await;
    ann.ask("subscribe", json!({"channel": "own:1"})).await;
    let mut anonymous = world.connect(json!({"channels": ["own:1"]})).await;
    for method in ["publish", "history", "presence", "presence_stats"] {
        for (channel, is_allowed) in [
            ("none:1", false),
            ("own:1", true),
            ("own:2", false),
            ("any:1", true),
            ("$any:1", false),
        ] {
            let asked = json!({"channel": channel, "data": 1});
            assert_eq!(
                ann.ask(method, asked.clone()).await != 103,
                is_allowed,
                "{method} {channel}"
            );
            assert_eq!(anonymous.ask(method, asked).await, 103);
        }
        let unavailable = ann
            .ask(method, json!({"channel": "plain", "data": 1}))
            .await;
        assert_eq!(unavailable, if method == "publish" { 103 } else { 108 });
    }
}

#[tokio::test(start_paused = true)]
async fn outside_events_need_a_proved_right_live_and_replayed() {
    let switches = [
        AllowSubscribeForAnonymous,
        ForceRecovery,
        AllowHistoryForSubscriber,
        AllowHistoryForAnonymous,
    ];
    let world = World::with(|it| {
        it.namespace(namespace("", &switches))
            .namespace(namespace("a", &switches))
    });
    for (user, channel, has_token, expected) in [
        ("ann", "a:1", false, &[1, 2, 3, 5][..]),
        ("bob", "a:2", false, &[1, 2, 5]),
        ("", "a:3", false, &[2, 5]),
        ("bob", "plain", false, &[2, 5]),
        ("", "granted", true, &[1, 2, 5]),
    ] {
        let token = if has_token {
            token(json!({"channel": channel}))
        } else {
            String::new()
        };
        let asked = json!({"channel": channel, "token": token, "recover": true});
        let mut live = world.connect(json!({"sub": user})).await;
        live.ask("subscribe", asked.clone()).await;
        let event = |n: u8| Event::new(channel).with_data(Json::encode(&n).unwrap());
        let forged = Json::parse(r#"{"public":true,"skip_history":true}"#).unwrap();
        let events = [
            event(1),
            event(2).with_meta(forged),
            event(3).with_audience(["ann"]),
            event(4).with_tenant("other"),
        ];
        world.hub.publish(events).await.unwrap();
        world.publish(channel, 5).await;
        assert_eq!(live.data().await, expected);
        assert_eq!(
            data_of(
                &live
                    .ask("history", json!({"channel": channel, "limit": -1}))
                    .await
            ),
            expected
        );
        let recovered = world
            .connect(json!({"sub": user}))
            .await
            .ask("subscribe", asked)
            .await;
        assert!(recovered["recovered"] == true && data_of(&recovered) == expected);
    }
}

#[tokio::test(start_paused = true)]
async fn joins_go_to_those_who_ask_and_publications_carry_their_sender() {
    let world = World::new(&[
        Presence,
        JoinLeave,
        AllowPresenceForSubscriber,
        AllowPublishForSubscriber,
    ]);
    let mut deaf = world.subscriber("eve", "a:1").await;
    let mut ann = world.connect(json!({"sub": "ann"})).await;
    ann.ask("subscribe", json!({"channel": "a:1", "join_leave": true}))
        .await;
    assert_eq!(
        ann.pushes().await,
        [json!({"channel": "a:1", "join": {"info": {"user": "ann", "client": ann.id}}})]
    );

    let terms = json!({"a:1": {"info": [2]}});
    let mut bob = world
        .connect(json!({"sub": "bob", "info": [1], "subs": terms}))
        .await;
    let info = json!({"user": "bob", "client": bob.id, "conn_info": [1], "chan_info": [2]});
    let off = json!({"value": false});
    let hidden = json!({"a:1": {"override": {"presence": off, "join_leave": off}}});
    let _hidden = world.connect(json!({"sub": "spy", "subs": hidden})).await;
    let _twin = world.subscriber("bob", "a:1").await;
    let asked = json!({"channel": "a:1", "data": 9});
    assert_eq!(
        bob.ask("presence", asked.clone()).await["presence"][bob.id.as_str().unwrap()],
        info
    );
    assert_eq!(
        bob.ask("presence_stats", asked.clone()).await,
        json!({"num_clients": 4, "num_users": 3})
    );
    bob.ask("publish", asked).await;
    drop(bob);
    let pushes = ann.pushes().await;
    assert_eq!(pushes.len(), 4);
    for (at, kind) in [(0, "join"), (2, "pub"), (3, "leave")] {
        assert_eq!(pushes[at][kind]["info"], info);
    }
    assert_eq!(deaf.data().await, [9]);
}
