//! Telling the operator why a client was refused.

use serde_json::{Value, json};

use crate::stub::Stub;
use crate::support::{Gateway, Home};
use crate::tokens::{both_dialects, now, sign};

impl Gateway {
    /// Asserts that the log, the statistics and the metrics all tell of `count` such refusals.
    async fn tells_of(&self, dialect: &str, cause: &str, count: u64) {
        let stats = self.get("stats").await.json();
        let refusals = &stats["dialects"][dialect]["refusals"];
        assert_eq!(
            refusals[cause]["count"], count,
            "{dialect} {cause}: {refusals}"
        );
        assert_eq!(refusals[cause]["address"], "127.0.0.1");
        let series =
            format!("isogloss_refusals_total{{dialect=\"{dialect}\",cause=\"{cause}\"}} {count}\n");
        assert!(self.get("metrics").await.text().contains(&series));
        self.printed(&format!("dialect=\"{dialect}\" cause=\"{cause}\""))
            .await;
    }
}

/// Tokens that both dialects refuse, each with its cause.
fn bad_tokens(gateway: &Gateway, dialect: &str) -> [(String, &'static str); 6] {
    [
        (gateway.mint(dialect, json!({"exp": now() - 5})), "expired"),
        (
            sign("another secret", &gateway.claims(dialect, json!({}))),
            "signature",
        ),
        (gateway.mint(dialect, json!({"aud": "billing"})), "audience"),
        (gateway.mint(dialect, json!({"iss": "elsewhere"})), "issuer"),
        (
            gateway.mint(dialect, json!({"iat": now() * 1000})),
            "not_yet_valid",
        ),
        ("an-opaque-token".into(), "malformed"),
    ]
}

#[tokio::test]
async fn a_token_s_fault_is_logged_and_counted_without_the_token() {
    for dialect in ["cozy", "freesdn"] {
        let gateway = Gateway::start(&both_dialects()).await;
        for (token, cause) in bad_tokens(&gateway, dialect) {
            assert_eq!(gateway.present(dialect, &token).await.err(), Some(1008));
            gateway.tells_of(dialect, cause, 1).await;
            let told = gateway.output() + &gateway.get("stats").await.text();
            assert!(token.split('.').all(|part| !told.contains(part)), "{told}");
        }
        gateway.wait_for_stat(dialect, "auth_failures", 6).await;
    }
}

#[tokio::test]
async fn every_dialect_names_the_cause_of_a_refused_handshake_or_request() {
    let config = "cozy.hosts = { 'a.example' = 'a' }\nmosaic.api_key = 'key'\nsynapse.password = 'pw'\n[freesdn.agents]\n[record]";
    let gateway = Gateway::start(config).await;
    let foreign = ("origin", "https://foreign.example");
    for (path, headers, dialect, cause) in [
        ("/realtime/", &[][..], "cozy", "host"),
        ("/api/v1/ws", &[foreign], "freesdn", "origin"),
        ("/api/v1/agents/ws/a", &[foreign], "freesdn_agent", "origin"),
        ("/api/ws", &[], "mosaic", "missing"),
        (
            "/api/ws",
            &[("authorization", "Bearer hunter2")],
            "mosaic",
            "invalid",
        ),
        (
            "/api/ws",
            &[("authorization", "Bearer key"), foreign],
            "mosaic",
            "origin",
        ),
        ("/", &[], "synapse", "missing"),
        ("/?password=hunter2", &[], "synapse", "invalid"),
    ] {
        gateway.connect(path, headers).await.unwrap_err();
        gateway.tells_of(dialect, cause, 1).await;
    }
    for (method, path, dialect, cause, count) in [
        ("POST", "/realtime/t/1", "cozy", "host", 2),
        ("GET", "/api/v1/ws/stats", "freesdn", "missing", 1),
        ("POST", "/api/login", "mosaic", "origin", 2),
        ("GET", "/dl/a?token=hunter2", "synapse", "invalid", 2),
    ] {
        gateway.request(method, path, &[], "").await;
        gateway.tells_of(dialect, cause, count).await;
    }
    gateway
        .request(
            "GET",
            "/_isogloss/stats",
            &[("authorization", "Bearer hunter2")],
            "",
        )
        .await;
    gateway.printed("the API key is wrong").await;
    assert!(!gateway.output().contains("hunter2"));
}

#[tokio::test]
async fn a_flood_of_one_cause_is_logged_seldom_and_hides_no_other() {
    let gateway = Gateway::start("[freesdn]").await;
    let start = std::time::Instant::now();
    for _ in 0..200 {
        gateway
            .connect("/api/v1/ws", &[("origin", "null")])
            .await
            .unwrap_err();
    }
    gateway.present("freesdn", "opaque").await.unwrap_err();
    gateway.tells_of("freesdn", "origin", 200).await;
    gateway.tells_of("freesdn", "malformed", 1).await;
    let lines = gateway.output().matches("cause=\"origin\"").count() as u64;
    assert!(lines <= 1 + start.elapsed().as_secs() / 5, "{lines}");
}

#[tokio::test]
async fn token_check_says_whom_a_token_admits_or_why_not() {
    let config = both_dialects() + "[mosaic]\napi_key = '-key'\n[record]";
    let gateway = Gateway::start(&config).await;
    let (address, home) = (gateway.address.to_string(), gateway.home.clone());
    let fail = async |args: &[&str]| {
        home.fail(&[&["--listen", &address, "token"], args].concat())
            .await
    };
    for dialect in ["cozy", "freesdn"] {
        let token = gateway.mint(dialect, json!({"jti": "phone"}));
        let verdict = gateway.run(&["token", dialect, "--check", &token]).await;
        let words = Vec::from_iter(verdict.split_whitespace()).join(" ");
        assert!(
            words.contains("user ann tenant acme") && words.contains("session phone"),
            "{verdict}"
        );
        for (token, cause) in bad_tokens(&gateway, dialect) {
            let error = fail(&[dialect, "--check", &token, "--host", &address]).await;
            assert!(error.contains(&format!("refused ({cause})")), "{error}");
        }
    }
    assert!(
        gateway
            .run(&["token", "mosaic", "--check", "-key"])
            .await
            .contains("admin")
    );
    assert!(
        fail(&["record", "--check", "x"])
            .await
            .contains("no tokens")
    );
    assert_eq!(
        gateway.get("stats").await.json()["dialects"]["cozy"]["refusals"],
        json!({})
    );

    let token = gateway.mint("freesdn", json!({}));
    gateway
        .post("revoke", json!({"tenant": "acme", "user": "ann"}))
        .await;
    assert!(
        fail(&["freesdn", "--check", &token])
            .await
            .contains("refused (revoked)")
    );
}

#[tokio::test]
async fn token_check_needs_no_running_gateway() {
    let backend = Stub::start(json!({"user": "drive", "scope": "io.cozy.files"}));
    // No gateway can be at port 0.
    let config = format!(
        "listen = '127.0.0.1:0'\ncozy.auth = 'both'\n{}secret = 'a'",
        backend.table()
    );
    let home = Home::new(&config);
    assert!(
        home.fail(&["token", "cozy", "--check", "x"])
            .await
            .contains("cozy.secret")
    );
    assert!(!home.path("isogloss-data").exists());

    let token = home
        .run(&["token", "cozy", "--user", "ann", "--tenant", "a.example"])
        .await;
    home.write("token", format!("{token}\r\n"));
    let mut check = home.command(&["token", "cozy", "--check", "-"]);
    let output = check
        .stdin(std::fs::File::open(home.path("token")).unwrap())
        .output()
        .await
        .unwrap();
    assert!(
        String::from_utf8_lossy(&output.stdout).contains("a.example"),
        "{output:?}"
    );
    assert!(String::from_utf8_lossy(&output.stderr).contains("without revocations"));
    let error = home
        .fail(&["token", "cozy", "--check", &token, "--host", "b.example"])
        .await;
    assert!(
        error.contains("its `iss` is `a.example`, and the host is `b.example`"),
        "{error}"
    );

    assert!(
        home.run(&["token", "cozy", "--check", "opaque"])
            .await
            .contains("drive")
    );
    backend.answer(401, Value::Null);
    let error = home.fail(&["token", "cozy", "--check", "opaque"]).await;
    assert!(error.contains("the auth callback answered 401"), "{error}");
}
