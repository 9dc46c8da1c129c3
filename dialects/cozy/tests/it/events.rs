use isogloss_core::{Dialect, Event, Json, Op};
use isogloss_cozy::Cozy;
use isogloss_cozy::wire::ServerMessage;

fn json(text: &str) -> Json {
    Json::parse(text).unwrap()
}

fn frame(event: &Event) -> String {
    let message = Cozy::builder().build().preview(event).unwrap();
    let text = message.as_text().unwrap();
    assert_eq!(ServerMessage::decode(text).unwrap().encode(), text);
    text.to_owned()
}

#[test]
fn the_document_always_names_the_event_s_id() {
    for (id, data, doc) in [
        ("a", "null", r#"{"_id":"a"}"#),
        ("a", "{ }", r#"{"_id":"a"}"#),
        (
            "a",
            r#"{"z":1e999,"b":{"_id":"c"}}"#,
            r#"{"_id":"a","z":1e999,"b":{"_id":"c"}}"#,
        ),
        ("a", r#"{"z": 1, "_id": "a"}"#, r#"{"z": 1, "_id": "a"}"#),
        ("a", r#"{"z":1,"_id":"b"}"#, r#"{"_id":"a","z":1}"#),
        ("a", r#"{"\u005Fid":"b"}"#, r#"{"_id":"a"}"#),
        ("a", r#"{"_id":"a","_id":"b"}"#, r#"{"_id":"a"}"#),
        (r"\n", r#"{"_id":"\n"}"#, r#"{"_id":"\\n"}"#),
        ("a", "[1]", "[1]"),
    ] {
        let text = frame(&Event::new("t").with_id(id).with_data(json(data)));
        assert!(
            text.ends_with(&format!(r#","doc":{doc}}}}}"#)),
            "{data}: {text}"
        );
    }
    assert_eq!(
        frame(&Event::new("t")),
        r#"{"event":"NOTIFIED","payload":{"type":"t","id":"","doc":{}}}"#
    );
}

#[test]
fn the_revision_comes_from_meta_or_the_document() {
    let event = Event::new("t").with_id("a").with_old(json(r#"{"n":0}"#));
    assert_eq!(
        frame(
            &event
                .clone()
                .with_op(Op::Delete)
                .with_meta(json(r#"{"rev":"3-c"}"#))
        ),
        r#"{"event":"DELETED","payload":{"type":"t","id":"a","rev":"3-c","doc":{"_id":"a","_rev":"3-c"},"old":{"n":0}}}"#
    );
    assert_eq!(
        frame(
            &event
                .with_op(Op::Create)
                .with_data(json(r#"{"_rev":"1-a"}"#))
        ),
        r#"{"event":"CREATED","payload":{"type":"t","id":"a","rev":"1-a","doc":{"_id":"a","_rev":"1-a"}}}"#
    );
}
