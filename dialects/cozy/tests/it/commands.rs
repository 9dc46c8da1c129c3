use isogloss_cozy::wire::{ClientMessage, Selector};
use serde_json::{Value, json};

use crate::support::*;

#[tokio::test]
async fn a_scope_decides_who_may_subscribe() {
    let stack = Stack::new();
    for (scope, doctype, id, is_allowed) in [
        ("a:ALL", "a", "", true),
        ("a:POST,GET", "a", "1", true),
        ("a:get", "a", "", false),
        ("a:ALL,POST", "a", "", false),
        ("a:", "a", "", false),
        ("a:GET:", "a", "", false),
        ("a:GET:1,2", "a", "2", true),
        ("a:GET:12", "a", "1", false),
        ("a:GET:1:name", "a", "1", false),
        ("a:POST b a:GET:1", "a", "1", true),
        ("io.cozy.bank.*", "io.cozy.bank", "", true),
        ("io.cozy.bank.*", "io.cozy.bank.a.b", "", true),
        ("io.cozy.bank.*", "io.cozy.banks", "", false),
        ("io.cozy", "io.cozy.files", "1", false),
        (
            "io.cozy.files:GET:io.cozy.files.root-dir",
            "io.cozy.files",
            "1",
            true,
        ),
        (
            "io.cozy.files:GET:io.cozy.files.root-dir",
            "io.cozy.files",
            "",
            false,
        ),
        ("io.cozy.files:GET:1", "io.cozy.notes.events", "1", true),
        (
            "io.cozy.files.thumbnails",
            "io.cozy.files.thumbnails",
            "",
            false,
        ),
        (
            "io.cozy.settings:GET:io.cozy.settings.instance",
            "io.cozy.settings",
            "io.cozy.settings.passphrase",
            true,
        ),
        ("a", "io.cozy.auth.confirmations", "", true),
    ] {
        let allowed = subscribe(&mut stack.open(scope).await, doctype, id).await;
        assert_eq!(allowed, is_allowed, "{scope} for {doctype} {id}");
    }
    let strict = Stack::with(|cozy| cozy.open_doctypes(["b"]));
    let mut client = strict.open("a").await;
    assert!(!subscribe(&mut client, "io.cozy.auth.confirmations", "").await);
    assert!(subscribe(&mut client, "b", "").await);
}

#[tokio::test]
async fn a_wrong_first_message_is_echoed_without_its_token() {
    let stack = Stack::new();
    let blank = |method| json!({"method": method, "payload": ""});
    for (message, status, title, source) in [
        (
            r#"{"method":"SUBSCRIBE","payload":{"type":"a"}}"#,
            "405",
            "The SUBSCRIBE method is not supported",
            blank("SUBSCRIBE"),
        ),
        (
            r#"{"method":"AUTH","payload":"t","n":1}"#,
            "405",
            "The AUTH method is not supported",
            json!({"method": "AUTH", "payload": "", "n": ""}),
        ),
        ("[]", "405", "The  method is not supported", Value::Null),
        (
            r#"{"method":"auth"}"#,
            "401",
            "The authentication has failed",
            blank("AUTH"),
        ),
        (
            r#"{"method":"AUTH","payload":"t"}"#,
            "401",
            "The authentication has failed",
            blank("AUTH"),
        ),
    ] {
        let mut client = stack.connect(HOST).await;
        client.send(message).await;
        let error = client.json::<Value>().await["payload"].take();
        assert!(error["status"].as_str().unwrap().starts_with(status));
        assert_eq!(
            (&error["title"], error.get("source")),
            (&json!(title), Some(&source))
        );
        assert_eq!(client.closed().await.code(), 1008);
    }
}

#[tokio::test]
async fn later_errors_leave_the_socket_open_unless_the_message_is_unreadable() {
    let stack = Stack::with(|cozy| cozy.limits(|limits| limits.subscriptions(1)));
    let mut client = stack.open("a").await;
    assert!(subscribe(&mut client, "a", "1").await);
    for (method, payload, status, code) in [
        (
            "SUBSCRIBE",
            json!({"type": "b"}),
            "403 Forbidden",
            "forbidden",
        ),
        (
            "UNSUBSCRIBE",
            json!({"type": ""}),
            "404 Page Not Found",
            "page not found",
        ),
        (
            "ping",
            json!({"type": "a"}),
            "405 Method Not Allowed",
            "method not allowed",
        ),
        (
            "SUBSCRIBE",
            json!({"type": "a", "id": "2"}),
            "429 Too Many Requests",
            "too many requests",
        ),
        (
            "SUBSCRIBE",
            json!({"type": "a", "id": "x".repeat(2000)}),
            "400 Bad Request",
            "bad request",
        ),
    ] {
        let command = json!({"method": method, "payload": payload});
        client.send(command.to_string().into_bytes()).await;
        let error = client.json::<Value>().await["payload"].take();
        assert_eq!(
            (&error["status"], &error["code"]),
            (&json!(status), &json!(code))
        );
        assert_eq!(error["source"], command);
    }
    for unreadable in [
        "{",
        r#"{"method":1}"#,
        r#"{"method":"SUBSCRIBE","payload":"a"}"#,
    ] {
        let mut client = stack.open("a").await;
        client.send(unreadable).await;
        assert_eq!(last_words(&mut client).await, (400, 1007));
    }
}

#[test]
fn a_command_is_read_however_its_json_is_spelled() {
    let wanted = Selector::new("a\"é").with_id("1");
    for spelling in [
        r#" { "payload" : { "id" : "1" , "type" : "a\"é" } , "method" : "subscribe" } "#,
        r#"{"\u006dethod":"SUBSCRIB\u0045","payload":{"typ\u0065":"a\"\u00e9","id":"\u0031"}}"#,
        r#"{"method":1,"method":"SUBSCRIBE","payload":{"type":"b","type":"a\"é","id":"1"}}"#,
        r#"{"method":"SUBSCRIBE","n":[{"type":1}],"payload":{"type":"a\"é","id":"1","n":null}}"#,
    ] {
        let command = ClientMessage::decode(spelling.as_bytes());
        assert!(
            matches!(&command, Ok(ClientMessage::Subscribe(it)) if *it == wanted),
            "{spelling}: {command:?}"
        );
    }
    for list in [
        r#"["SUBSCRIBE",{"type":"a"}]"#,
        r#"{"method":"SUBSCRIBE","payload":["a","1"]}"#,
    ] {
        let problem = ClientMessage::decode(list.as_bytes()).unwrap_err();
        assert_eq!(problem.status, "400 Bad Request", "{list}");
    }
}
