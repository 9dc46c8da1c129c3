//! The record dialect in the gateway: its settings, its commands, and crashes.

use std::collections::HashSet;
use std::process::Stdio;

use futures_util::{SinkExt, StreamExt, future::join_all};
use isogloss_record::wire::{ClientMessage, QueryCode, QueryId, ServerMessage, SubmissionCode};
use isogloss_record::{Filter, Kind, Record, SecretKey};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::sync::watch;
use tokio_tungstenite::tungstenite::Message;

use crate::support::{Gateway, Home, Socket, soon};

const TLS: &str = "[tls]\ncert = 'cert.pem'\nkey = 'key.pem'\nclient_certificates = true\n";

#[tokio::test(flavor = "multi_thread")]
async fn every_acknowledged_record_survives_twenty_kills() {
    let mut gateway = Gateway::start("[record]").await;
    let acknowledged = watch::Sender::new(HashSet::new());
    for round in 0..20 {
        let mut writers = Vec::new();
        for writer in 0..4 {
            let socket = gateway.connect("/record", &[]).await.unwrap();
            writers.push(tokio::spawn(flood(socket, writer, acknowledged.clone())));
        }
        let enough = acknowledged.borrow().len() + 20 + 7 * round;
        drop(
            soon(acknowledged.subscribe().wait_for(|ids| ids.len() >= enough))
                .await
                .unwrap(),
        );
        gateway.crash_and_restart().await;
        soon(join_all(writers))
            .await
            .into_iter()
            .for_each(Result::unwrap);
    }

    let mut socket = gateway.connect("/record", &[]).await.unwrap();
    let by_time = stored_ids(&mut socket, Filter::default()).await;
    assert!(acknowledged.borrow().is_subset(&by_time));
    let by_kind = Filter::builder().kinds([Kind::CHAT]).build().unwrap();
    assert!(stored_ids(&mut socket, by_kind).await == by_time);
}

/// Keeps submissions in flight until the connection breaks.
async fn flood(
    Socket(mut socket): Socket,
    writer: u8,
    acknowledged: watch::Sender<HashSet<[u8; 32]>>,
) {
    let key = SecretKey::from_bytes([writer; 32]);
    for sent in 0.. {
        let record = Record::builder(Kind::CHAT)
            .payload(vec![writer; sent % 7 * 500])
            .sign(&key)
            .unwrap();
        let message = ClientMessage::Submission {
            record: record.as_bytes(),
        };
        let _ = socket.send(message.encode().unwrap().into()).await;
        if sent < 16 {
            continue;
        }
        let Some(Ok(Message::Binary(reply))) = socket.next().await else {
            return;
        };
        match ServerMessage::decode(&reply).unwrap() {
            ServerMessage::SubmissionResult {
                code: SubmissionCode::OK,
                id_prefix,
            } => {
                acknowledged.send_modify(|ids| assert!(ids.insert(id_prefix)));
            }
            other => panic!("unexpected {other:?}"),
        }
    }
}

async fn stored_ids(socket: &mut Socket, filter: Filter) -> HashSet<[u8; 32]> {
    let query = ClientMessage::Query {
        id: QueryId::new(1),
        limit: 0,
        filter: filter.as_bytes(),
    };
    socket.0.send(query.encode().unwrap().into()).await.unwrap();
    let mut ids = HashSet::new();
    while let Ok(ServerMessage::Record { record, .. }) =
        ServerMessage::decode(&socket.next().await.unwrap().into_data())
    {
        ids.insert(Record::parse(record).unwrap().id().prefix());
    }
    ids
}

#[tokio::test]
async fn the_commands_submit_find_and_replace_records() {
    let gateway = Home::empty().start().await;
    let alice = gateway.run(&["record", "keygen", "alice"]).await;
    assert!(
        fail(&gateway, "keygen alice")
            .await
            .contains("cannot create alice")
    );
    let pem = std::fs::read_to_string(gateway.home.path("alice")).unwrap();
    gateway
        .home
        .write("alice", format!("\u{feff}{}", pem.replace('\n', "\r\n")));
    gateway.home.write("binary", [0, 0xff]);

    let first = run(&gateway, "submit --key alice --tag 0x100=red one")
        .await
        .remove(0);
    run(
        &gateway,
        "submit --key alice --kind 6 --tag 256:00ff --file binary",
    )
    .await;
    assert_eq!(first["result"], "OK");
    let chat = run(&gateway, &format!("query --author {alice} --kind 6"))
        .await
        .remove(0);
    assert_eq!(
        [&chat["payload_hex"], &chat["tags"][0]["value_hex"]],
        ["00ff", "00ff"]
    );
    assert_eq!(
        payloads(&gateway, "query --tag 256=red --since 2020-01-01T00:00:00Z").await,
        ["one"]
    );
    assert!(
        run(&gateway, "query --until 2020-01-01T00:00:00Z")
            .await
            .is_empty()
    );

    let address = first["address"].as_str().unwrap();
    run(
        &gateway,
        &format!("submit --key alice --replace {address} two"),
    )
    .await;
    assert_eq!(
        payloads(&gateway, &format!("query {address}")).await,
        ["two"]
    );
    assert_eq!(payloads(&gateway, "query -n 1").await, ["two"]);

    assert!(
        fail(&gateway, "submit --key binary x")
            .await
            .contains("binary")
    );
    assert!(
        fail(&gateway, "query --tag 1=a --tag 2=b")
            .await
            .contains("one type")
    );
    assert!(
        fail(&gateway, &format!("query {address} --kind 3"))
            .await
            .contains("cannot be used")
    );
}

#[tokio::test]
async fn a_follower_gets_live_records_and_is_told_of_a_shutdown() {
    let gateway = Gateway::start("[record]\npath = '/relay'").await;
    gateway.run(&["record", "keygen", "alice"]).await;
    let url = format!("ws://{}/relay", gateway.address);
    let elsewhere = Home::empty();
    let mut command = elsewhere.command(&["record", "query", "--follow", "--url", &url]);
    let mut follower = command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut records = BufReader::new(follower.stdout.take().unwrap()).lines();
    let mut notes = BufReader::new(follower.stderr.take().unwrap()).lines();
    assert!(
        soon(notes.next_line())
            .await
            .unwrap()
            .unwrap()
            .contains("Waiting")
    );

    run(&gateway, "submit --key alice --ephemeral live").await;
    assert!(
        soon(records.next_line())
            .await
            .unwrap()
            .unwrap()
            .contains(r#""payload":"live""#)
    );
    gateway.signal("TERM").await;
    assert!(
        soon(notes.next_line())
            .await
            .unwrap()
            .unwrap()
            .contains("SHUTTING_DOWN")
    );
}

#[tokio::test]
async fn a_backup_of_a_running_gateway_restores_private_records_too() {
    let original = start_with_tls("[record]").await;
    original.run(&["record", "keygen", "alice"]).await;
    let bob = original.run(&["record", "keygen", "bob"]).await;
    run(&original, "submit --key alice --from-author public").await;
    run(
        &original,
        &format!("submit --key alice --to-recipients --notify {bob} private"),
    )
    .await;
    run(&original, "export backup").await;

    let restored = start_with_tls("[record]").await;
    for file in ["backup", "bob"] {
        std::fs::copy(original.home.path(file), restored.home.path(file)).unwrap();
    }
    run(&restored, "import backup").await;
    assert_eq!(payloads(&restored, "query").await, ["public"]);
    assert_eq!(
        payloads(&restored, "query --key bob").await,
        ["private", "public"]
    );

    assert!(fail(&restored, "import bob").await.contains("not a backup"));
    assert!(
        fail(&restored, "export backup --data-dir typo")
            .await
            .contains("no record store")
    );
}

#[tokio::test]
async fn the_policy_reaches_every_code() {
    let gateway = start_with_tls("[record]").await;
    let alice = gateway.run(&["record", "keygen", "alice"]).await;
    gateway.run(&["record", "keygen", "bob"]).await;
    let set_policy = async |policy: &str| {
        gateway
            .home
            .configure(&format!("{TLS}[record.policy]\n{policy}"));
        gateway.reload().await;
    };
    let refused = async |command: &str, code: &str| {
        let error = fail(&gateway, command).await;
        assert!(error.contains(code), "{command}: {error}");
    };

    set_policy("open_query_limit = 10").await;
    refused("query", "TOO_OPEN").await;
    refused("query -n 11", "TOO_OPEN").await;
    run(&gateway, "query -n 10").await;
    run(&gateway, "query --kind 3").await;

    set_policy("rate = { requests = 1, per = '1h' }").await;
    run(&gateway, "query").await;
    refused("query", "TOO_FAST").await;
    refused("submit --key alice x", "TOO_FAST").await;

    set_policy(&format!("writers = ['{alice}']")).await;
    run(&gateway, "submit --key alice x").await;
    refused("submit --key bob x", "REQUIRES_AUTHZ").await;

    set_policy(&format!("bans = [{{ key = '{alice}' }}]")).await;
    refused("query --key alice", "PERM_BANNED").await;
    refused("submit --key alice x", "PERM_BANNED").await;
    run(&gateway, "submit --key bob x").await;

    set_policy("bans = [{ address = '127.0.0.0/8', until = 2999-01-01T00:00:00Z }]").await;
    refused("query", "TEMP_BANNED").await;
    refused("submit --key bob x", "TEMP_BANNED").await;
    set_policy("bans = [{ address = '127.0.0.1', until = '2001-01-01T00:00:00Z' }]").await;
    run(&gateway, "query").await;
}

#[tokio::test]
async fn a_reloaded_ban_ends_the_subscriptions_of_its_client_alone() {
    let config = |bans| format!("trusted_proxies = ['127.0.0.1']\nrecord.policy.bans = [{bans}]");
    let gateway = Gateway::start(&config("")).await;
    let (id, filter) = (QueryId::new(1), Filter::default());
    let subscribe = async |address| {
        let socket = gateway
            .connect("/record", &[("x-forwarded-for", address)])
            .await;
        let mut socket = socket.unwrap();
        let subscribe = ClientMessage::Subscribe {
            id,
            limit: 0,
            filter: filter.as_bytes(),
        };
        socket
            .0
            .send(subscribe.encode().unwrap().into())
            .await
            .unwrap();
        let reply = socket.next().await.unwrap().into_data();
        assert_eq!(
            ServerMessage::decode(&reply).unwrap(),
            ServerMessage::LocallyComplete { id }
        );
        socket
    };
    let (mut banned, mut other) = (
        subscribe("203.0.113.1").await,
        subscribe("203.0.113.2").await,
    );
    gateway
        .home
        .configure(&config("{ address = '203.0.113.1' }"));
    gateway.reload().await;
    gateway.run(&["record", "keygen", "alice"]).await;
    run(&gateway, "submit --key alice x").await;

    let reply = banned.next().await.unwrap().into_data();
    let code = QueryCode::REJECTED_PERM_BANNED;
    assert_eq!(
        ServerMessage::decode(&reply).unwrap(),
        ServerMessage::QueryClosed { id, code }
    );
    let reply = other.next().await.unwrap().into_data();
    assert!(matches!(
        ServerMessage::decode(&reply),
        Ok(ServerMessage::Record { .. })
    ));
    gateway.wait_for_stat("record", "subscriptions", 1).await;
}

#[tokio::test]
async fn an_anonymous_writer_is_known_by_the_signature_alone() {
    let home = Home::empty();
    let mallory = home.run(&["record", "keygen", "mallory"]).await;
    home.run(&["record", "keygen", "alice"]).await;
    home.configure(&format!(
        "[record.policy]\nrequire_certificate = true\nbans = [{{ key = '{mallory}' }}]"
    ));
    let gateway = home.start().await;
    assert!(
        fail(&gateway, "submit --key alice x")
            .await
            .contains("REQUIRES_AUTHN")
    );
    assert!(
        fail(&gateway, "submit --key mallory x")
            .await
            .contains("PERM_BANNED")
    );
}

#[tokio::test]
async fn a_mistake_in_the_table_is_named() {
    for (table, expected) in [
        (
            "[record.policy]\nbans = [{}]",
            "`record.policy.bans[0]`: needs either",
        ),
        (
            "[record.policy]\nwriters = ['abc']",
            "64 hexadecimal digits",
        ),
        (
            "[record.policy]\nrate = { requests = 1, per = 0 }",
            "`record.policy.rate.per`",
        ),
    ] {
        let error = Home::new(table).fail(&["check-config"]).await;
        assert!(error.contains(expected), "{error}");
    }
}

async fn start_with_tls(table: &str) -> Gateway {
    let home = Home::new(&format!("{TLS}{table}"));
    let identity = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    home.write("cert.pem", identity.cert.pem());
    home.write("key.pem", identity.signing_key.serialize_pem());
    home.start().await
}

/// The lines of JSON that `isogloss record <command>` prints.
async fn run(gateway: &Gateway, command: &str) -> Vec<Value> {
    let args: Vec<_> = ["record"].into_iter().chain(command.split(' ')).collect();
    let output = gateway.run(&args).await;
    output
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

async fn payloads(gateway: &Gateway, command: &str) -> Vec<Value> {
    let records = run(gateway, command).await;
    records
        .iter()
        .map(|record| record["payload"].clone())
        .collect()
}

async fn fail(gateway: &Gateway, command: &str) -> String {
    let line = format!("--listen {} record {command}", gateway.address);
    gateway
        .home
        .fail(&line.split(' ').collect::<Vec<_>>())
        .await
}
