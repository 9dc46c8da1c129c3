//! Commands, with a backend and without.

use isogloss_core::testing::TestServer;
use isogloss_core::{Hub, async_trait};
use isogloss_synapse::{AddOptions, Backend, Call, CommandError, Synapse};

use crate::daemon::Daemon;
use crate::support::*;

fn commands() -> Vec<Value> {
    vec![
        json!({"type": "PAUSE_TORRENT", "id": "T"}),
        json!({"type": "RESUME_TORRENT", "id": "T"}),
        json!({"type": "VALIDATE_RESOURCES", "ids": ["T"]}),
        json!({"type": "UPDATE_TRACKER", "id": "K"}),
        json!({"type": "PURGE_DNS"}),
        json!({"type": "ADD_PEER", "id": "T", "ip": "[::1]:9"}),
        json!({"type": "ADD_TRACKER", "id": "T", "uri": "http://new.example"}),
        json!({"type": "UPLOAD_MAGNET", "uri": "magnet:?xt=urn:btih:M", "start": false}),
        json!({"type": "UPDATE_RESOURCE", "resource": {"id": "F", "priority": 0, "user_data": 1}}),
        json!({"type": "REMOVE_RESOURCE", "id": "T", "artifacts": true}),
    ]
}

#[tokio::test]
async fn each_command_reaches_the_backend_and_gets_just_its_own_reply() {
    let (site, daemon) = Daemon::serve().await;
    let mut client = site.client().await;
    let mut replies = Vec::new();
    for command in commands() {
        replies.extend(client.ask(command).await);
    }
    let entries = json!([{"id": "F", "type": "file", "priority": 0}, {"id": "F", "type": "file", "user_data": 1}]);
    let expected = [
        json!({"type": "RESOURCE_PENDING", "serial": 7, "id": "P2"}),
        extant(7, &["K2"]),
        extant(7, &["M"]),
        json!({"type": "UPDATE_RESOURCES", "serial": 7, "resources": entries}),
        removed(7, &["T"]),
    ];
    assert_eq!(replies, expected);
    let expected = [
        "pause T",
        "resume T",
        "validate T",
        "announce K",
        "purge",
        "peer T [::1]:9",
        "tracker T http://new.example/",
        "add M None false false",
        r#"update {"id":"F","priority":0,"type":"file"}"#,
        "remove T true",
    ];
    assert_eq!(daemon.asked(), expected);
    assert!(site.get("K2").is_null());
}

struct Idle;

impl Backend for Idle {}

#[tokio::test]
async fn what_no_backend_does_is_denied_and_changes_nothing() {
    for site in [
        Site::plain().await,
        Site::start(|builder| builder.backend(Idle)).await,
    ] {
        let site = site.with_family().await;
        let before = ["T", "F"].map(|id| site.get(id));
        let mut client = site.client().await;
        for command in commands() {
            let error = client.one(command).await;
            assert_eq!(
                (&error["type"], &error["serial"]),
                (&json!("PERMISSION_DENIED"), &json!(7))
            );
        }
        assert_eq!(["T", "F"].map(|id| site.get(id)), before);
    }
    let mut client = Site::plain().await.client().await;
    for upload in ["UPLOAD_TORRENT", "UPLOAD_FILES"] {
        let error = client
            .one(json!({"type": upload, "size": 1, "path": "a"}))
            .await;
        assert_eq!(error["type"], "PERMISSION_DENIED");
    }
}

#[tokio::test]
async fn a_bad_command_never_reaches_the_backend() {
    let (site, daemon) = Daemon::serve().await;
    let mut client = site.client().await;
    let update = |resource| json!({"type": "UPDATE_RESOURCE", "resource": resource});
    for (command, error) in [
        (
            json!({"type": "PAUSE_TORRENT", "id": "t"}),
            "UNKNOWN_RESOURCE",
        ),
        (
            json!({"type": "REMOVE_RESOURCE", "id": "X"}),
            "UNKNOWN_RESOURCE",
        ),
        (
            json!({"type": "ADD_PEER", "id": "X", "ip": ""}),
            "UNKNOWN_RESOURCE",
        ),
        (update(json!({"id": "X"})), "UNKNOWN_RESOURCE"),
        (
            json!({"type": "PAUSE_TORRENT", "id": "F"}),
            "INVALID_RESOURCE",
        ),
        (
            json!({"type": "RESUME_TORRENT", "id": "P"}),
            "INVALID_RESOURCE",
        ),
        (
            json!({"type": "UPDATE_TRACKER", "id": "T"}),
            "INVALID_RESOURCE",
        ),
        (
            json!({"type": "ADD_TRACKER", "id": "K", "uri": ""}),
            "INVALID_RESOURCE",
        ),
        (
            json!({"type": "REMOVE_RESOURCE", "id": "F"}),
            "INVALID_RESOURCE",
        ),
        (
            json!({"type": "REMOVE_RESOURCE", "id": DEFAULT_SERVER}),
            "INVALID_RESOURCE",
        ),
        (
            update(json!({"id": "T", "type": "file"})),
            "INVALID_RESOURCE",
        ),
        (
            json!({"type": "ADD_PEER", "id": "T", "ip": "localhost:9"}),
            "INVALID_REQUEST",
        ),
        (
            json!({"type": "ADD_TRACKER", "id": "T", "uri": "announce"}),
            "INVALID_REQUEST",
        ),
        (
            json!({"type": "UPLOAD_MAGNET", "uri": "file:///a.torrent"}),
            "INVALID_REQUEST",
        ),
        (
            json!({"type": "UPLOAD_MAGNET", "uri": "magnet:?xt=a", "path": "a/../.."}),
            "INVALID_REQUEST",
        ),
        (update(json!({"id": "T", "priority": 6})), "INVALID_REQUEST"),
        (
            update(json!({"id": "T", "throttle_up": -2})),
            "INVALID_REQUEST",
        ),
        (
            update(json!({"id": "T", "path": "..\\up"})),
            "INVALID_REQUEST",
        ),
        (
            update(json!({"id": "T", "priority": 1, "user_data": "x".repeat(70_000)})),
            "INVALID_REQUEST",
        ),
        (
            json!({"type": "SUBSCRIBE", "ids": vec![""; 131_073]}),
            "INVALID_REQUEST",
        ),
    ] {
        assert_eq!(
            client.one(command.clone()).await["type"],
            error,
            "{command}"
        );
    }
    assert!(daemon.asked().is_empty());

    let errors = client
        .ask(json!({"type": "VALIDATE_RESOURCES", "ids": ["X", "T", "F"]}))
        .await;
    let kinds: Vec<_> = errors.iter().map(|error| &error["type"]).collect();
    assert_eq!(kinds, ["UNKNOWN_RESOURCE", "INVALID_RESOURCE"]);
    assert_eq!(daemon.asked(), ["validate T"]);
}

#[tokio::test]
async fn an_update_is_confirmed_once_with_what_the_backend_made_of_it() {
    let (site, _) = Daemon::serve().await;
    let (mut author, mut other) = (site.client().await, site.client().await);
    author.subscribe(&["T", DEFAULT_SERVER]).await;
    other.subscribe(&["T"]).await;
    let entries = json!([{"id": "T", "type": "torrent", "path": "/real"}]);
    let reply = author
        .update(json!({"id": "T", "type": "torrent", "path": "alias"}))
        .await;
    assert_eq!(
        reply,
        json!({"type": "UPDATE_RESOURCES", "serial": 7, "resources": entries})
    );
    assert_eq!(other.news().await, [push(entries)]);

    let reply = author
        .update(json!({"id": DEFAULT_SERVER, "throttle_up": 9, "user_data": 1}))
        .await;
    assert_eq!(reply["resources"], json!([site.get(DEFAULT_SERVER)]));
    let reply = author
        .update(json!({"id": DEFAULT_SERVER, "throttle_up": null}))
        .await;
    assert_eq!(reply["resources"][0]["throttle_up"], Value::Null);
    let reply = author
        .update(json!({"id": "P", "priority": 1, "path": "ignored"}))
        .await;
    assert_eq!(reply["resources"], json!([site.get("P")]));

    let error = author
        .update(json!({"id": "T", "path": "/full", "user_data": 1}))
        .await;
    assert_eq!(
        error,
        json!({"type": "SERVER_ERROR", "serial": 7, "reason": "the disk is full"})
    );
    assert!(site.get("T")["user_data"].is_null());
    site.set("T", json!({"priority": 1})).await;
    assert_eq!(author.next().await["resources"][0]["priority"], 1);
}

/// Names a torrent without putting it in the table.
struct Forgetful;

#[async_trait]
impl Backend for Forgetful {
    async fn add_magnet(&self, _: &Call, _: &str, _: AddOptions) -> Result<String, CommandError> {
        Ok("M".into())
    }
}

#[tokio::test(start_paused = true)]
async fn an_addition_is_reported_only_once_it_can_be_fetched() {
    let hub = Hub::new();
    let synapse = Synapse::builder(&hub)
        .backend(Forgetful)
        .build()
        .await
        .unwrap();
    let table = synapse.resources().clone();
    let mut client = TestServer::new(&hub, synapse).connect("/").await.unwrap();
    client.text().await;
    let add = r#"{"type":"UPLOAD_MAGNET","serial":1,"uri":"magnet:?xt=urn:btih:M"}"#;
    client.send(add).await;
    assert_eq!(checked(&client.text().await)["type"], "SERVER_ERROR");

    let late = async {
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        table.put([Torrent::new("M")]).await.unwrap();
    };
    tokio::join!(client.send(add), late);
    assert_eq!(checked(&client.text().await), extant(1, &["M"]));
}

/// Says when it has got a pause, and takes a while to store it.
struct SlowDisk(tokio::sync::mpsc::Sender<()>);

#[async_trait]
impl Backend for SlowDisk {
    async fn pause(&self, call: &Call, id: &str) -> Result<(), CommandError> {
        self.0.send(()).await.unwrap();
        tokio::time::sleep(std::time::Duration::from_millis(200)).await;
        Ok(call
            .resources()
            .update(id, json!({"status": "paused"}))
            .await?)
    }
}

#[tokio::test]
async fn a_read_waits_for_the_command_of_a_connection_that_has_gone() {
    let (got, mut has_got) = tokio::sync::mpsc::channel(1);
    let site = Site::start(|it| it.backend(SlowDisk(got)))
        .await
        .with_family()
        .await;
    let (mut first, mut second) = (site.client().await, site.client().await);
    first
        .send(json!({"type": "PAUSE_TORRENT", "serial": 1, "id": "T"}))
        .await;
    first.0.close(None).await.unwrap();
    drop(first);
    has_got.recv().await;
    let reply = second
        .one(json!({"type": "GET_RESOURCES", "ids": ["T"]}))
        .await;
    assert_eq!(reply["resources"][0]["status"], "paused");
}
