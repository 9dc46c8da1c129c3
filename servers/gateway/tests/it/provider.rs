//! Tokens from an identity provider.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rcgen::{KeyPair, PublicKeyData, SigningKey};
use serde_json::{Value, json};

use crate::streams::as_saved;
use crate::stub::Stub;
use crate::support::{Gateway, Home, until};
use crate::tokens::sign;

/// Public keys by kind, each with a FreeSDN token that Node's `crypto` signed.
fn fixture(kind: &str, field: &str) -> Value {
    let all: Value =
        serde_json::from_str(include_str!("../../../../core/tests/it/provider.json")).unwrap();
    all[kind][field].clone()
}

fn text(kind: &str, field: &str) -> String {
    fixture(kind, field).as_str().unwrap().into()
}

fn jwks(kinds: &[&str]) -> Value {
    json!({"keys": Vec::from_iter(kinds.iter().map(|kind| fixture(kind, "jwk")))})
}

fn sign_eddsa(key: &KeyPair, claims: &Value) -> String {
    let parts =
        [&json!({"alg": "EdDSA"}), claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string()));
    let signed = parts.join(".");
    format!(
        "{signed}.{}",
        URL_SAFE_NO_PAD.encode(key.sign(signed.as_bytes()).unwrap())
    )
}

#[tokio::test]
async fn a_public_key_file_admits_its_tokens_and_no_hmac_ones() {
    let key = KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap();
    let pem = [
        key.public_key_pem(),
        text("rsa", "pem"),
        text("p256", "pem"),
    ]
    .concat();
    let home = Home::new("cozy.public_key_file = 'keys.pem'\nfreesdn.public_key_file = 'keys.pem'");
    home.write("keys.pem", &pem);
    let gateway = home.start().await;
    let mut sockets = Vec::new();
    for dialect in ["cozy", "freesdn"] {
        let claims = gateway.claims(dialect, json!({}));
        sockets.push(
            gateway
                .present(dialect, &sign_eddsa(&key, &claims))
                .await
                .unwrap(),
        );
        let hmac = jsonwebtoken::EncodingKey::from_secret(pem.as_bytes()).unwrap();
        let hmac = jsonwebtoken::encode(&jsonwebtoken::Header::default(), &claims, &hmac).unwrap();
        assert_eq!(gateway.present(dialect, &hmac).await.err(), Some(1008));
        assert!(
            home.fail(&["token", dialect])
                .await
                .contains("only a public key")
        );
        assert!(
            !home
                .path(&format!("isogloss-data/secrets/{dialect}.secret"))
                .exists()
        );
    }
    let admits = async |kind| {
        gateway
            .present("freesdn", &text(kind, "token"))
            .await
            .is_ok()
    };
    assert!(admits("rsa").await && admits("p256").await && !admits("ed25519").await);
    assert!(!gateway.output().contains(" watch "));

    for saved in as_saved(&text("ed25519", "pem")) {
        home.write("keys.pem", saved);
        gateway.reload().await;
        assert!(admits("ed25519").await && !admits("rsa").await);
    }
    assert!(!gateway.output().contains("nothing was reloaded"));
    assert!(sockets[0].is_open().await && sockets[1].is_open().await);
}

#[tokio::test]
async fn a_jwks_is_cached_follows_a_rotation_and_outlives_an_outage() {
    let provider = Stub::start(jwks(&["rsa"]));
    let gateway = Gateway::start(&format!("freesdn.jwks_url = '{}/keys'", provider.url())).await;
    let refusal = async |kind| gateway.present("freesdn", &text(kind, "token")).await.err();
    let fetches = || provider.requests("keys").len();
    until(async || fetches() == 1).await;
    assert_eq!([refusal("rsa").await, refusal("rsa").await], [None; 2]);
    let hmac = sign("secret", &gateway.claims("freesdn", json!({})));
    assert_eq!(gateway.present("freesdn", &hmac).await.err(), Some(1008));
    assert_eq!(fetches(), 1);

    provider.answer(200, jwks(&["rsa", "p256", "ed25519"]));
    assert_eq!([refusal("p256").await, refusal("ed25519").await], [None; 2]);
    assert_eq!(fetches(), 2);

    provider.answer(500, Value::Null);
    assert_eq!(refusal("p384").await, Some(1013));
    gateway
        .printed("freesdn.jwks_url: the provider answered 500")
        .await;
    gateway.reload().await;
    assert_eq!(refusal("rsa").await, None);

    let successor = Stub::start(jwks(&["p384"]));
    gateway
        .home
        .configure(&format!("freesdn.jwks_url = '{}/keys'", successor.url()));
    gateway.reload().await;
    assert_eq!(
        [refusal("p384").await, refusal("rsa").await],
        [None, Some(1008)]
    );
}

#[tokio::test]
async fn cozy_takes_a_jwks_for_its_socket_and_its_route() {
    let key = KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap();
    let jwk = json!({"kty": "OKP", "crv": "Ed25519", "x": URL_SAFE_NO_PAD.encode(key.der_bytes())});
    let provider = Stub::start(json!({"keys": [jwk]}));
    let home = Home::new(&format!("cozy.jwks_url = '{}/keys'", provider.url()));
    home.run(&["check-config"]).await;
    assert!(provider.requests("keys").is_empty());
    let gateway = home.start().await;
    let token = sign_eddsa(&key, &gateway.claims("cozy", json!({})));
    gateway.present("cozy", &token).await.unwrap();
    let path = format!("/realtime/t/1?bearer_token={token}");
    let reply = gateway
        .request("POST", &path, &[("content-type", "application/json")], "{}")
        .await;
    assert_eq!(reply.status, 204);
}

#[tokio::test]
async fn mercure_takes_a_provider_s_tokens() {
    let key = KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap();
    let home = Home::new("mercure.public_key_file = 'key.pem'");
    home.write("key.pem", key.public_key_pem());
    let (gateway, claims) = (home.start().await, json!({"mercure": {"publish": ["*"]}}));
    for (token, status) in [
        (sign_eddsa(&key, &claims), 200),
        (sign("secret", &claims), 401),
    ] {
        let bearer = format!("Bearer {token}");
        let headers = [
            ("authorization", &*bearer),
            ("content-type", "application/x-www-form-urlencoded"),
        ];
        let reply = gateway
            .request("POST", "/.well-known/mercure", &headers, "topic=news")
            .await;
        assert_eq!(reply.status, status, "{}", reply.text());
    }
}

#[tokio::test]
async fn keys_that_would_be_unsafe_are_refused_by_name() {
    let (pem, home) = (text("rsa", "pem"), Home::empty());
    home.write("key.pem", &pem);
    home.write("private.pem", KeyPair::generate().unwrap().serialize_pem());
    for (config, words) in [
        (
            format!("cozy.secret = '''{pem}'''"),
            "`cozy.public_key_file`",
        ),
        (
            "freesdn.secret = { file = 'key.pem' }".into(),
            "`freesdn.public_key_file`",
        ),
        (
            format!("cozy.previous_secrets = ['{}']", jwks(&["p256"])),
            "`cozy.public_key_file`",
        ),
        (
            "callback = { url = 'http://127.0.0.1:1', secret = { file = 'key.pem' } }".into(),
            "is a public key",
        ),
        (
            "cozy = { secret = 'a', public_key_file = 'key.pem' }".into(),
            "takes the place of `secret`",
        ),
        (
            "cozy = { jwks_url = 'http://127.0.0.1:1', public_key_file = 'key.pem' }".into(),
            "not both",
        ),
        (
            "cozy.public_key_file = 'private.pem'".into(),
            "holds a private key",
        ),
        (
            format!("cozy.public_key_file = '''{pem}'''"),
            "not its content",
        ),
        (
            "cozy.jwks_url = 'http://provider.invalid/keys'".into(),
            "only on loopback",
        ),
        (
            "cozy.jwks_url = 'https://ann:hush@127.0.0.1:1/keys'".into(),
            "no password",
        ),
    ] {
        home.configure(&config);
        let error = home.fail(&["check-config"]).await;
        assert!(
            error.contains(words) && error.contains("isogloss.toml, line 2"),
            "{error}"
        );
    }
}
