//! The console.

use tokio::process::Command;

use crate::streams::COZY;
use crate::support::{API_KEY, Gateway, soon};

#[tokio::test]
async fn the_page_needs_no_key_and_may_load_nothing_from_elsewhere() {
    let gateway = Gateway::start("").await;
    let page = gateway.request("GET", "/_isogloss/", &[], "").await;
    assert_eq!(page.status, 200);
    assert!(
        page.headers["content-security-policy"]
            .as_bytes()
            .starts_with(b"default-src 'self';")
    );
    let without_slash = gateway.request("GET", "/_isogloss", &[], "").await;
    assert_eq!(without_slash.headers["location"], "_isogloss/");
}

#[tokio::test]
#[ignore = "needs Chromium, and Playwright for Python"]
async fn it_works_in_a_browser() {
    let gateway = Gateway::start(&format!(
        "{COZY}[mercure]\n[freesdn]\n[mosaic]\n[synapse]\n[record]"
    ))
    .await;
    let mut socket = gateway.subscriber("alice").await;
    let mut python = Command::new("python3");
    python.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/console.py"));
    python
        .args([&gateway.address.to_string(), API_KEY])
        .kill_on_drop(true);
    // Read meanwhile, so that pings are answered.
    let frame = tokio::spawn(async move { (socket.text().await, socket) });
    let outcome = soon(python.output()).await.unwrap();
    assert!(
        outcome.status.success(),
        "{}",
        String::from_utf8_lossy(&outcome.stderr)
    );
    assert!(frame.await.unwrap().0.contains("12345678901234567890123"));
}
