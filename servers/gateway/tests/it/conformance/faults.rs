//! The suite can fail: each fault of a proxy is caught, by the case that is meant to.

use isogloss_conformance::{Dialect, Status, Target};

use super::proxy::{self, Fault, IsEvent};
use super::{MINIMAL, suite};
use crate::support::Gateway;

const DELIVERY: &str = "delivery.order";

async fn catches(dialect: Dialect, is_event: IsEvent, closing: &str, own_faults: &[Fault]) {
    catches_with(MINIMAL, dialect, is_event, closing, own_faults).await;
}

pub(super) async fn catches_with(
    config: &str,
    dialect: Dialect,
    is_event: IsEvent,
    closing: &str,
    own_faults: &[Fault],
) {
    let gateway = Gateway::start(config).await;
    let target = Target::from_gateway_config(gateway.home.path("isogloss.toml")).unwrap();
    let common = [
        Fault::None,
        Fault::Drop,
        Fault::Duplicate,
        Fault::Reorder,
        Fault::CloseCode,
        Fault::FlipFrameHeader,
    ];
    for &fault in common.iter().chain(own_faults) {
        let url = format!(
            "ws://{}",
            proxy::start(gateway.address, fault, is_event).await
        );
        let report = suite(dialect, &url, target.clone())
            .only(DELIVERY)
            .only(closing)
            .run()
            .await;
        let failed = report
            .outcomes()
            .iter()
            .filter(|it| matches!(it.status(), Status::Failed { .. }));
        let failed: Vec<_> = failed.map(|outcome| outcome.case().name()).collect();
        let expected = match fault {
            Fault::None => vec![],
            Fault::CloseCode => vec![closing],
            _ => vec![DELIVERY],
        };
        assert_eq!(failed, expected, "{fault:?}\n{report}");
        assert_eq!(report.passed() + report.failed(), 2, "{fault:?}\n{report}");
    }
}

pub(super) fn has(message: &[u8], text: &str) -> bool {
    String::from_utf8_lossy(message).contains(text)
}

#[tokio::test]
async fn in_cozy() {
    let renames = ["event", "id", "doc"].map(Fault::Rename);
    catches(
        Dialect::Cozy,
        |it| has(it, "NOTIFIED"),
        "cozy.auth.refusal_error",
        &renames,
    )
    .await;
}

#[tokio::test]
async fn in_freesdn() {
    let renames = ["type", "event_type", "payload"].map(Fault::Rename);
    catches(
        Dialect::FreeSdn,
        |it| has(it, "event_type"),
        "freesdn.auth.expired_cookie",
        &renames,
    )
    .await;
}

#[tokio::test]
async fn in_mosaic() {
    let renames = ["type", "payload", "latest_version"].map(Fault::Rename);
    catches(
        Dialect::Mosaic,
        |it| has(it, "update:available"),
        "mosaic.frame.input_limit",
        &renames,
    )
    .await;
}

#[tokio::test]
async fn in_record() {
    let flips = [0, 1, 2, 3, 4, 5, 6, 7].map(Fault::FlipMessageHeader);
    catches(
        Dialect::Record,
        |it| it.first() == Some(&0x80),
        "record.message.text",
        &flips,
    )
    .await;
}

#[tokio::test]
async fn in_synapse() {
    let renames = ["type", "serial", "ids"].map(Fault::Rename);
    catches(
        Dialect::Synapse,
        |it| has(it, r#""ids":[""#),
        "websocket.violation.unmasked",
        &renames,
    )
    .await;
}
