//! Credentials, TLS, several URLs and prefixes.

use std::fs;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use isogloss_core::Revocation;
use isogloss_nats::{ConnectError, Nats, NatsBuilder};
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::proxy::Proxy;
use crate::server::NatsServer;
use crate::support::{Node, TRY_AGAIN, event, expect, soon};

async fn assert_joins(settings: NatsBuilder) {
    let node = Node::configured(settings).await;
    let mut client = node.subscriber(&["t"]).await;
    node.publish([event("t", "in")]).await;
    expect(&mut client, ["in"]).await;
    node.hub.revoke(Revocation::new("t", "u")).await.unwrap();
}

async fn assert_refused(settings: NatsBuilder) {
    match settings.connect().await {
        Err(ConnectError::Refused(message)) => assert!(!message.contains("hush"), "{message}"),
        other => panic!("{other:?}"),
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn logs_in_by_password_token_or_key() {
    let key = KeyPair::new_user();
    let server = NatsServer::configured(&format!(
        r#"authorization {{ users: [
            {{ nkey: {} }}
            {{ user: ann, password: "hush@1", permissions: {{
                publish: ["isogloss.>", "$JS.API.>"], subscribe: "isogloss.>"
            }} }}
        ] }}"#,
        key.public_key(),
    ))
    .await;
    let url = |login: &str| format!("nats://{login}127.0.0.1:{}", server.port);
    assert_joins(Nats::builder(&url("ann:hush%401@"))).await;
    assert_joins(Nats::builder(&url("")).password("ann", "hush@1")).await;
    assert_refused(Nats::builder(&url("ann:hush@"))).await;
    assert_refused(Nats::builder(&url(""))).await;

    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, format!("\u{feff}{}\r\n", key.seed().unwrap())).unwrap();
    assert_joins(Nats::builder(&url("")).credentials_file(file.path())).await;

    let server = NatsServer::configured("authorization { token: hush }").await;
    assert_joins(Nats::builder(&server.url()).token("hush")).await;
    assert_refused(Nats::builder(&server.url()).token("hushed")).await;
}

/// A NATS JWT, in which `issuer` says `claims` of `subject`.
fn jwt(issuer: &KeyPair, subject: &KeyPair, mut claims: Value) -> String {
    claims["version"] = 2.into();
    let (iss, sub) = (issuer.public_key(), subject.public_key());
    let header = json!({"typ": "JWT", "alg": "ed25519-nkey"});
    let body = json!({"jti": "j", "iat": 1, "iss": iss, "sub": sub, "nats": claims});
    let signed = [header, body]
        .map(|it| URL_SAFE_NO_PAD.encode(it.to_string()))
        .join(".");
    let signature = URL_SAFE_NO_PAD.encode(issuer.sign(signed.as_bytes()).unwrap());
    format!("{signed}.{signature}")
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn logs_in_by_a_creds_file() {
    let (operator, user) = (KeyPair::new_operator(), KeyPair::new_user());
    let (system, account) = (KeyPair::new_account(), KeyPair::new_account());
    let limits = json!({"subs": -1, "data": -1, "payload": -1, "conn": -1, "disk_storage": -1});
    let server = NatsServer::configured(&format!(
        "operator: {:?}\nsystem_account: {}\nresolver: MEMORY\nresolver_preload {{ {1}: {:?}, {}: {:?} }}",
        jwt(&operator, &operator, json!({"type": "operator"})),
        system.public_key(),
        jwt(&operator, &system, json!({"type": "account"})),
        account.public_key(),
        jwt(&operator, &account, json!({"type": "account", "limits": limits})),
    ))
    .await;
    let claims = json!({"type": "user", "subs": -1, "data": -1, "payload": -1});
    let creds = format!(
        "-----BEGIN NATS USER JWT-----\n{}\n------END NATS USER JWT------\n\n\
         -----BEGIN USER NKEY SEED-----\n{}\n------END USER NKEY SEED------\n",
        jwt(&account, &user, claims),
        user.seed().unwrap()
    );
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, creds.replace('\n', "\r\n")).unwrap();
    assert_joins(Nats::builder(&server.url()).credentials_file(file.path())).await;
    assert_refused(Nats::builder(&server.url())).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn tls_checks_both_ends() {
    let dir = tempfile::tempdir().unwrap();
    let identity = |name: &str| {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        let [cert, key] = ["crt", "key"].map(|end| dir.path().join(name).with_extension(end));
        fs::write(&cert, made.cert.pem()).unwrap();
        fs::write(&key, made.signing_key.serialize_pem()).unwrap();
        (cert, key)
    };
    let ((cert, key), (client_cert, client_key)) = (identity("server"), identity("client"));
    let server = NatsServer::configured(&format!(
        "tls {{ cert_file: {cert:?}, key_file: {key:?}, ca_file: {client_cert:?}, verify: true, timeout: 30 }}"
    ))
    .await;
    let anonymous = Nats::builder(&format!("tls://127.0.0.1:{}", server.port));
    let known = anonymous
        .clone()
        .client_certificate(&client_cert, client_key);
    assert_joins(known.clone().root_certificates(&cert)).await;
    assert_refused(known.root_certificates(&client_cert)).await;
    assert!(anonymous.root_certificates(&cert).connect().await.is_err());

    let plain = NatsServer::start().await;
    let downgraded = Nats::builder(&plain.url()).root_certificates(&cert);
    assert!(downgraded.connect().await.is_err());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn moves_to_another_url() {
    let server = NatsServer::start().await;
    let (first, second) = (Proxy::start().await, Proxy::start().await);
    let settings = Nats::builder(&format!("{}, {}", first.url(), second.url()));
    assert!(matches!(
        settings.connect().await,
        Err(ConnectError::Unreachable(_))
    ));

    first.point_at(server.port);
    let node = Node::configured(settings).await;
    let mut client = node.subscriber(&[]).await;
    first.point_at(0);
    second.point_at(server.port);
    assert_eq!(soon(client.closed()).await.code(), TRY_AGAIN);
    node.ready().await;
    node.publish([event("t", "moved")]).await;
    assert!(second.has_seen("moved"));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn deployments_with_different_prefixes_share_nothing() {
    let server = NatsServer::start().await;
    let ours = Node::join(&server.url()).await;
    let theirs = Node::configured(Nats::builder(&server.url()).prefix("theirs")).await;
    let mut client = ours.subscriber(&["^"]).await;
    theirs.publish([event("t", "theirs")]).await;
    theirs
        .hub
        .revoke(Revocation::new("default", "ann"))
        .await
        .unwrap();
    ours.publish([event("t", "ours")]).await;
    expect(&mut client, ["ours"]).await;
}
