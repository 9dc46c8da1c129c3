//! Cozy's connections and routes, by a [script](isogloss_fuzz::script).

#![no_main]

use std::sync::LazyLock;

use isogloss_core::jwt::Keyring;
use isogloss_core::testing::{TestServer, request};
use isogloss_core::{DEFAULT_TENANT, Dialect, Hub};
use isogloss_cozy::{Cozy, Token, wire::ServerMessage};
use isogloss_fuzz::{script::Script, stage::Stage};

const SECRET: &str = "a secret for fuzzing, long enough";

static TOKEN: LazyLock<String> = LazyLock::new(|| {
    let token = Token::new("localhost", "io.cozy.files a.b.c.* notes:GET:1,2").unwrap();
    token
        .with_user("alice")
        .sign(&Keyring::new(SECRET))
        .unwrap()
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| isogloss_fuzz::run(play(input)));

async fn play(input: &[u8]) {
    let hub = Hub::new();
    let cozy = Cozy::builder()
        .keys(Keyring::new(SECRET))
        .host("localhost", DEFAULT_TENANT)
        .build();
    let routes = cozy.routes(&hub);
    let handshake = || request("/realtime/", &[]);
    let stage = Stage::new(&hub).seat(&TestServer::new(&hub, cozy), &[handshake, handshake]);
    let check = |text: &str| drop(ServerMessage::decode(text).expect(text));
    Script {
        hub,
        stage,
        routes,
        token: &TOKEN,
        check,
    }
    .play(input)
    .await;
}
