//! Mosaic's connections and routes, by a [script](isogloss_fuzz::script).

#![no_main]

use isogloss_core::testing::{TestServer, request};
use isogloss_core::{Dialect, Hub};
use isogloss_fuzz::{script::Script, stage::Stage};
use isogloss_mosaic::{Mosaic, User};

libfuzzer_sys::fuzz_target!(|input: &[u8]| isogloss_fuzz::run(play(input)));

async fn play(input: &[u8]) {
    let hub = Hub::new();
    let users = [
        User::new(1, "alice")
            .with_admin(true)
            .with_api_key("alice's key"),
        User::new(2, "bob").with_api_key("bob's key"),
    ];
    let mosaic = Mosaic::builder(&hub)
        .users(users)
        .topics(["news", "log:*"])
        .build()
        .await
        .unwrap();
    let mut routes = mosaic.routes(&hub);
    // These hash a password, which is slow on purpose.
    routes.retain(|route| !matches!(route.path(), "/api/login" | "/api/me/password"));
    let alice = || request("/api/ws", &[("authorization", "Bearer alice's key")]);
    let bob = || request("/api/ws", &[("authorization", "Bearer bob's key")]);
    let stage = Stage::new(&hub).seat(&TestServer::new(&hub, mosaic), &[alice, bob, alice]);
    let check = |text: &str| assert!(text.starts_with(r#"{"type":""#), "{text}");
    Script {
        hub,
        stage,
        routes,
        token: "alice's key",
        check,
    }
    .play(input)
    .await;
}
