use isogloss_core::{Dialect, Event, Json, Skip};
use isogloss_freesdn::FreeSdn;
use isogloss_freesdn::wire::{PlatformEvent, ServerMessage};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

fn sent(event: &Event) -> Result<PlatformEvent, Skip> {
    let message = FreeSdn::builder().build().preview(event)?;
    let text = message.as_text().unwrap();
    let decoded = ServerMessage::decode(text).unwrap();
    assert_eq!(decoded.encode(), text);
    let ServerMessage::Event { event } = decoded else {
        panic!("{text}")
    };
    Ok(*event)
}

fn sanitized(payload: &str) -> String {
    let event = Event::new("t").with_data(Json::parse(payload).unwrap());
    sent(&event).unwrap().payload.as_str().to_owned()
}

#[test]
fn sensitive_names_go_however_they_are_spelt_and_all_else_is_untouched() {
    for (payload, expected) in [
        (r#"{"token":1}"#, "{}"),
        (
            r#"{"pass\u0077ord":1,"API_KEY":[{"a":"}"}],"b":2}"#,
            r#"{"b":2}"#,
        ),
        (r#"{"a":1,"to\u212aen":2,"\u0053ecret":3}"#, r#"{"a":1}"#),
        (
            r#"{"a":[0,{"cookie":"\\","b":1e999}]}"#,
            r#"{"a":[0,{"b":1e999}]}"#,
        ),
        (
            r#"{"a":"\"token\":1","token_count":"token"}"#,
            r#"{"a":"\"token\":1","token_count":"token"}"#,
        ),
        (r#"{"\ud800":1,"":2,"secret":3}"#, r#"{"\ud800":1,"":2}"#),
    ] {
        assert_eq!(sanitized(payload), expected);
    }
}

#[test]
fn meta_sets_fields_of_the_right_type_only() {
    let meta = json!({"id": "e1", "priority": "high", "source": {"token": 1}, "timestamp": "then",
        "correlation_id": "c", "metadata": {"token": 1, "n": 2}, "organization_id": "other"});
    let event = sent(&Event::new("t").with_meta(Json::encode(&meta).unwrap())).unwrap();
    let texts = [
        &event.id,
        &event.priority,
        &event.source,
        &event.timestamp,
        &event.organization_id,
    ];
    assert_eq!(texts, ["e1", "high", "freesdn", "then", "default"]);
    assert_eq!(
        (event.correlation_id.as_deref(), event.metadata.as_str()),
        (Some("c"), r#"{"n":2}"#)
    );
}

#[test]
fn ids_and_times_have_free_sdn_s_form() {
    let [first, second] = [(); 2].map(|()| sent(&Event::new("t")).unwrap());
    assert_ne!(first.id, second.id);
    let lengths: Vec<_> = first.id.split('-').map(str::len).collect();
    assert_eq!((lengths, &first.id[14..15]), (vec![8, 4, 4, 4, 12], "4"));
    let shape = first.timestamp.replace(|c: char| c.is_ascii_digit(), "0");
    assert_eq!(shape, "0000-00-00T00:00:00.000000+00:00");
}

#[test]
fn a_payload_that_is_no_object_is_skipped() {
    assert!(sent(&Event::new("t").with_data(Json::parse("[]").unwrap())).is_err());
}

fn names() -> impl Strategy<Value = String> {
    prop_oneof![
        "token|Secret|PASSWORD|site_id|tokens",
        r#"[a{}\[\],:"\\é ]{0,4}"#
    ]
}

fn object(values: impl Strategy<Value = Value>) -> impl Strategy<Value = Value> {
    prop::collection::btree_map(names(), values, 0..5).prop_map(|members| json!(members))
}

fn values() -> impl Strategy<Value = Value> {
    let leaves = prop_oneof![
        any::<Option<i8>>().prop_map(|n| json!(n)),
        names().prop_map(Value::from)
    ];
    leaves.prop_recursive(4, 40, 5, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..4).prop_map(Value::from),
            object(inner)
        ]
    })
}

fn prune(value: &mut Value) {
    match value {
        Value::Object(members) => {
            members.retain(|name, _| !["token", "Secret", "PASSWORD"].contains(&name.as_str()));
            members.values_mut().for_each(prune);
        }
        Value::Array(items) => items.iter_mut().for_each(prune),
        _ => {}
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn sanitizing_text_equals_pruning_a_tree(mut payload in object(values())) {
        let spaced = format!("{payload:#}").replace("\": ", "\" : ");
        let texts = [payload.to_string(), spaced];
        for text in texts {
            payload = serde_json::from_str(&text).unwrap();
            prune(&mut payload);
            prop_assert_eq!(&serde_json::from_str::<Value>(&sanitized(&text)).unwrap(), &payload);
        }
    }
}
