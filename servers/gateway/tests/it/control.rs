//! The control API.

use serde_json::json;

use crate::support::Gateway;

#[tokio::test]
async fn only_the_probes_need_no_key() {
    let gateway = Gateway::start("").await;
    for probe in ["/_isogloss/health", "/_isogloss/ready"] {
        assert_eq!(gateway.request("GET", probe, &[], "").await.status, 200);
    }
    let wrong = [("authorization", "Bearer wrong")];
    for headers in [&[][..], &wrong] {
        let reply = gateway
            .request("POST", "/_isogloss/publish", headers, "[]")
            .await;
        assert_eq!(reply.status, 401);
    }
    let reply = gateway
        .post("publish", json!([{ "topic": "a" }, { "topic": "b" }]))
        .await;
    assert_eq!(reply.text(), r#"{"published":2}"#);
    assert_eq!(
        gateway.run(&["publish", "--topic", "c"]).await,
        r#"{"published":1}"#
    );
    assert_eq!(gateway.get("stats").await.json()["events"], 3);
}
