//! FreeSDN's event sockets (clients 0 and 1) and agents (2 and 3), by a
//! [script](isogloss_fuzz::script). No event may hold a password.

#![no_main]

use std::sync::LazyLock;

use isogloss_core::jwt::Keyring;
use isogloss_core::testing::{TestServer, request};
use isogloss_core::{
    AuthError, Authenticator, Credential, DEFAULT_TENANT, Dialect, Hub, Principal, async_trait,
};
use isogloss_freesdn::agent::{self, Agents};
use isogloss_freesdn::{FreeSdn, Token};
use isogloss_fuzz::{script::Script, stage::Stage};
use serde_json::Value;

const SECRET: &str = "a secret for fuzzing, long enough";

static ADMIN: LazyLock<String> =
    LazyLock::new(|| sign(Token::new(DEFAULT_TENANT, "alice").with_role("super_admin")));
static VIEWER: LazyLock<String> =
    LazyLock::new(|| sign(Token::new(DEFAULT_TENANT, "bob").with_sites(["hq"])));

libfuzzer_sys::fuzz_target!(|input: &[u8]| isogloss_fuzz::run(play(input)));

async fn play(input: &[u8]) {
    let hub = Hub::new();
    let freesdn = FreeSdn::builder().keys(Keyring::new(SECRET)).build();
    let agents = Agents::builder(&hub, OneAgent).build().await.unwrap();
    let routes = freesdn.routes(&hub);
    let admin = || request(&format!("/api/v1/ws?token={}", *ADMIN), &[]);
    let agent = || request("/api/v1/agents/ws/a1", &[]);
    let stage = Stage::new(&hub)
        .seat(
            &TestServer::new(&hub, freesdn),
            &[admin, || request("/api/v1/ws", &[])],
        )
        .seat(&TestServer::new(&hub, agents), &[agent, agent]);
    Script {
        hub,
        stage,
        routes,
        token: &VIEWER,
        check,
    }
    .play(input)
    .await;
}

fn check(text: &str) {
    let message: Value = serde_json::from_str(text).unwrap_or_default();
    assert!(!holds_password(&message["event"]["payload"]), "{text}");
}

fn holds_password(value: &Value) -> bool {
    match value {
        Value::Array(items) => items.iter().any(holds_password),
        Value::Object(members) => members
            .iter()
            .any(|(name, value)| name.eq_ignore_ascii_case("password") || holds_password(value)),
        _ => false,
    }
}

fn sign(token: Token) -> String {
    token.sign(&Keyring::new(SECRET)).unwrap()
}

struct OneAgent;

#[async_trait]
impl Authenticator for OneAgent {
    async fn authenticate(&self, key: &Credential) -> Result<Principal, AuthError> {
        let agent = Principal::new(DEFAULT_TENANT, "a1")
            .with_role(agent::ROLE)
            .with_sites(["hq"]);
        key.secret()
            .matches("key")
            .then_some(agent)
            .ok_or(AuthError::Invalid)
    }
}
