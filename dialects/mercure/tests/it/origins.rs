use isogloss_core::http::Method;
use isogloss_mercure::Origin;
use serde_json::json;

use crate::support::*;

fn stage(origins: &[&str]) -> Stage {
    Stage::with(|builder| builder.origins(origins.iter().map(|text| text.parse().unwrap())))
}

#[tokio::test]
async fn a_listed_origin_is_echoed_on_every_answer() {
    let stage = stage(&["HTTPS://App.example:443/"]);
    for (origin, is_listed) in [
        ("https://app.example", true),
        ("http://app.example", false),
        ("https://app.example.org", false),
        ("null", false),
    ] {
        let from = [("origin", origin)];
        let preflight = stage.call(Method::OPTIONS, &from, "").await;
        assert_eq!(preflight.status, 204);
        assert!(
            preflight.headers["access-control-allow-headers"]
                .to_str()
                .unwrap()
                .contains("last-event-id")
        );
        for headers in [
            preflight.headers,
            stage
                .get(&[("topic", "a")], &from)
                .await
                .unwrap()
                .response_headers()
                .clone(),
            stage.refusal(&[], &from).await.headers,
            stage.call(Method::POST, &from, "").await.headers,
        ] {
            for (name, value) in [
                ("access-control-allow-origin", origin),
                ("access-control-allow-credentials", "true"),
                ("access-control-expose-headers", "Last-Event-ID"),
                ("vary", "Origin"),
            ] {
                assert_eq!(
                    headers.get(name).map(|it| it.to_str().unwrap()),
                    is_listed.then_some(value)
                );
            }
        }
    }
}

#[tokio::test]
async fn only_a_listed_page_publishes_by_cookie() {
    let stage = stage(&["https://app.example", "loopback", "*"]);
    let cookie = format!(
        "mercureAuthorization={}",
        token(json!({"mercure": {"publish": ["*"]}}))
    );
    let cases: [(Pairs, u16); 13] = [
        (&[("origin", "https://app.example")], 200),
        (&[("referer", "https://app.example/page?x=1")], 200),
        (&[("origin", "http://localhost:5173")], 200),
        (&[("origin", "http://shop.localhost")], 200),
        (&[("origin", "http://127.0.0.1:8000")], 200),
        (&[("origin", "http://[::1]")], 200),
        (&[], 401),
        (&[("origin", "https://other.example")], 401),
        (
            &[("origin", "null"), ("referer", "https://app.example/")],
            401,
        ),
        (&[("referer", "https://app.example:8443/")], 401),
        (&[("referer", "https://app.example@other.example/")], 401),
        (&[("origin", "http://localhost.other.example")], 401),
        (&[("origin", "http://127.0.0.1.other.example")], 401),
    ];
    for (page, status) in cases {
        let reply = stage
            .call(
                Method::POST,
                &[page, &[("cookie", &cookie)]].concat(),
                "topic=a",
            )
            .await;
        assert_eq!(reply.status, status, "{page:?}");
    }
    let other = stage
        .call(Method::OPTIONS, &[("origin", "https://other.example")], "")
        .await;
    assert_eq!(other.headers["access-control-allow-origin"], "*");
    assert!(
        !other
            .headers
            .contains_key("access-control-allow-credentials")
    );
}

#[test]
fn a_setting_that_no_browser_would_send_is_refused() {
    for text in [
        "",
        "app.example",
        "https://app.example/page",
        "https://*.example",
        "https://",
        "null",
        "http://a:x",
    ] {
        assert!(text.parse::<Origin>().is_err(), "{text}");
    }
}
