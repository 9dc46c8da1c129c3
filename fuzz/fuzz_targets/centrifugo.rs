//! Centrifugo's connections in both framings and its API, by a [script](isogloss_fuzz::script).

#![no_main]

use std::sync::LazyLock;
use std::time::Duration;

use isogloss_centrifugo::{Centrifugo, Namespace, Switch::*, Token};
use isogloss_core::jwt::Keyring;
use isogloss_core::testing::{TestServer, request};
use isogloss_core::{AuthError, Authenticator, Credential, Dialect, Hub, Principal, async_trait};
use isogloss_fuzz::{script::Script, stage::Stage};

const SECRET: &str = "a secret for fuzzing, long enough";

static TOKEN: LazyLock<String> = LazyLock::new(|| {
    let token = Token::new("alice").with_channels(["a:own"]);
    token.sign(&Keyring::new(SECRET)).unwrap()
});

/// Takes a token for its user's name, since a binary message cannot say `TOKEN`.
struct Trusting;

#[async_trait]
impl Authenticator for Trusting {
    async fn authenticate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        Ok(Principal::new("default", credential.secret().expose()))
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| isogloss_fuzz::run(play(input)));

async fn play(input: &[u8]) {
    let hub = Hub::new();
    let open = Namespace::new("a")
        .history(3, Duration::from_secs(60))
        .with([
            Presence,
            JoinLeave,
            AllowUserLimitedChannels,
            AllowSubscribeForClient,
            AllowPublishForClient,
            AllowHistoryForClient,
            AllowPresenceForClient,
        ]);
    let dialect = Centrifugo::builder()
        .keys(Keyring::new(SECRET))
        .authenticator(Trusting)
        .api_key(TOKEN.as_str())
        .namespace(open)
        .build();
    let routes = dialect.routes(&hub);
    let (json, protobuf) = (|| request("/", &[]), || request("/?format=protobuf", &[]));
    let stage = Stage::new(&hub).seat(&TestServer::new(&hub, dialect), &[json, json, protobuf]);
    let script = Script {
        hub: hub.clone(),
        stage,
        routes,
        token: &TOKEN,
        check: |text| assert!(!text.contains('\n'), "{text}"),
    };
    script.play(input).await;
    let rooms = hub.presence().await.unwrap().rooms("default", "");
    assert!(rooms.is_empty(), "a seat outlived its client");
}
