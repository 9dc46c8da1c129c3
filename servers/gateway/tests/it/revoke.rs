//! What a revocation keeps out, and what it must not.

use std::sync::Arc;

use isogloss_core::storage::{Change, Replica, Storage, TableSpec};
use isogloss_storage::DiskStorage;
use serde_json::{Value, json};

use crate::stub::Stub;
use crate::support::{Gateway, Home};
use crate::tokens::{both_dialects, now};

async fn revoke(gateway: &Gateway, mut body: Value) {
    body["tenant"] = "acme".into();
    let reply = gateway.post("revoke", body).await;
    assert_eq!(reply.status, 200, "{}", reply.text());
}

#[tokio::test]
async fn a_session_is_ended_alone_and_stays_out_after_a_crash() {
    let mut gateway = Gateway::start(&both_dialects()).await;
    let logins = [
        ("cozy", json!({"jti": "phone"})),
        ("freesdn", json!({"jti": "phone"})),
        ("freesdn", json!({"jti": "renewed", "session_id": "phone"})),
        ("freesdn", json!({"jti": 7, "sub": "bob"})),
        ("cozy", json!({"jti": "laptop"})),
        ("freesdn", json!({})),
        ("freesdn", json!({"jti": "phone", "sub": "bob"})),
    ];
    let mut sockets = Vec::new();
    for (dialect, claims) in &logins {
        let token = gateway.mint(dialect, claims.clone());
        sockets.push(gateway.present(dialect, &token).await.unwrap());
    }
    revoke(
        &gateway,
        json!({"user": "ann", "session": "phone", "expires_at": now() + 3600}),
    )
    .await;
    revoke(&gateway, json!({"session": 7})).await;
    for (index, socket) in sockets.iter_mut().enumerate() {
        match index {
            ..4 => assert_eq!(socket.closed().await, 1008),
            _ => assert!(socket.is_open().await),
        }
    }

    gateway.crash_and_restart().await;
    for (index, (dialect, claims)) in logins.into_iter().enumerate() {
        let refusal = gateway
            .present(dialect, &gateway.mint(dialect, claims))
            .await
            .err();
        assert_eq!(refusal, (index < 4).then_some(1008), "{index}");
    }
}

#[tokio::test]
async fn the_callbacks_session_is_ended_in_every_dialect() {
    let backend = Stub::start(Value::Null);
    let tables =
        ["cozy", "freesdn", "mosaic", "synapse"].map(|name| format!("{name}.auth = 'callback'\n"));
    let gateway = Gateway::start(&format!(
        "{}cozy.hosts = {{ '*' = 'default' }}\n{}",
        tables.concat(),
        backend.table()
    ))
    .await;
    let open = async |session| {
        backend.answer(200, json!({"user": 1, "session": session, "scope": "*"}));
        [
            gateway.present("cozy", "opaque").await,
            gateway.present("freesdn", "opaque").await,
            gateway
                .connect("/api/ws", &[("cookie", "mosaic_session=x")])
                .await,
            gateway.connect("/?password=x", &[]).await,
        ]
    };
    let (phone, _laptop) = (open("phone").await, open("laptop").await);
    gateway
        .post("revoke", json!({"user": "1", "session": "phone"}))
        .await;
    for socket in phone {
        assert_eq!(socket.unwrap().closed().await, 1008);
    }
    let left = gateway.get("connections?user=1").await.json();
    assert_eq!(left["connections"].as_array().unwrap().len(), 4);
    assert_eq!(
        open("phone").await.map(Result::err),
        [1008, 1008, 401, 401].map(Some)
    );
}

#[tokio::test]
async fn a_request_that_could_end_more_or_less_than_it_means_is_refused() {
    let gateway = Gateway::start("").await;
    for (body, field) in [
        (json!({}), "user"),
        (json!({"user": "ann", "session": null}), "session"),
        (json!({"user": "ann", "session": ""}), "session"),
        (json!({"user": "", "session": "a"}), "user"),
        (json!({"session": "a", "token_version": 1}), "token_version"),
        (json!({"user": "ann", "expires_at": now()}), "expires_at"),
        (json!({"session": "a", "expires_at": 3600}), "expires_at"),
        (json!({"session": "a", "expires_at": 1e300}), "expires_at"),
    ] {
        let reply = gateway.post("revoke", body).await;
        assert!(
            reply.status == 400 && reply.text().contains(field),
            "{}",
            reply.text()
        );
    }
}

#[tokio::test]
async fn only_lower_token_versions_are_refused() {
    let backend = Stub::start(Value::Null);
    let config = both_dialects().replace("[cozy]", "[cozy]\nauth = 'callback'");
    let gateway = Gateway::start(&(config + &backend.table())).await;
    revoke(&gateway, json!({"user": "ann", "token_version": 3})).await;
    for (version, refusal) in [(2, Some(1008)), (3, None), (4, None)] {
        let token = gateway.mint("freesdn", json!({"tv": version}));
        assert_eq!(gateway.present("freesdn", &token).await.err(), refusal);
        backend.answer(
            200,
            json!({"user": "ann", "scope": "*", "token_version": version}),
        );
        assert_eq!(gateway.present("cozy", "opaque").await.err(), refusal);
    }
}

#[tokio::test]
async fn a_credential_from_the_future_cannot_outlast_a_revocation() {
    let backend = Stub::start(json!({"user": 1, "issued_at": now() + 600}));
    let config = both_dialects() + "[synapse]\nauth = 'callback'\n" + &backend.table();
    let gateway = Gateway::start(&config).await;
    for dialect in ["cozy", "freesdn"] {
        for (iat, refusal) in [
            (now() + 30, None),
            (now() + 600, Some(1008)),
            (now() * 1000, Some(1008)),
        ] {
            let token = gateway.mint(dialect, json!({"iat": iat}));
            assert_eq!(gateway.present(dialect, &token).await.err(), refusal);
        }
    }
    assert_eq!(gateway.connect("/?password=x", &[]).await.err(), Some(401));
}

#[tokio::test]
async fn revoking_again_mends_a_revocation_by_a_clock_that_was_a_year_ahead() {
    struct Unread;

    impl Replica for Unread {
        fn apply(&self, _: &[Change]) {}
    }

    let (home, ahead) = (Home::new(&both_dialects()), now() + 365 * 86400);
    let storage = DiskStorage::open(home.path("isogloss-data")).unwrap();
    let table = storage
        .open(TableSpec::durable("revocations", 1), Arc::new(Unread))
        .await
        .unwrap();
    let stamp = Change::put(r#"["revoked_at","acme","ann"]"#, format!("{ahead}000000"));
    table.write(vec![stamp]).await.unwrap();
    drop((table, storage));

    let mut gateway = home.start().await;
    let old = [json!({}), json!({"iat": ahead - 60, "exp": ahead + 3600})]
        .map(|claims| gateway.mint("freesdn", claims));
    assert!(gateway.present("freesdn", &old[0]).await.is_err());
    gateway.printed("revoke them again").await;
    revoke(&gateway, json!({"user": "ann"})).await;
    let new = gateway.mint("freesdn", json!({"iat": now()}));
    for _ in 0..2 {
        gateway.present("freesdn", &new).await.unwrap();
        for token in &old {
            assert_eq!(gateway.present("freesdn", token).await.err(), Some(1008));
        }
        gateway.crash_and_restart().await;
    }
}
