//! What a release stored opens whole. `tests/released/write.py` made the archives.

use serde_json::{Value, json};

use crate::support::{Gateway, Home};

pub(crate) fn unpack(name: &str) -> (Home, Value) {
    let home = Home::empty();
    let path = format!(
        "{}/tests/released/{name}.tar.gz",
        env!("CARGO_MANIFEST_DIR")
    );
    let archive = flate2::read::GzDecoder::new(std::fs::File::open(path).unwrap());
    tar::Archive::new(archive).unpack(home.path("")).unwrap();
    let expected = std::fs::read(home.path("expected.json")).unwrap();
    (home, serde_json::from_slice(&expected).unwrap())
}

/// Secrets, revocations, Mosaic's key, Synapse's table and the records.
pub(crate) async fn assert_holds(gateway: &Gateway, expected: &Value) {
    let text = |name: &str| expected[name].as_str().unwrap();
    for (tokens, is_admitted) in [("admitted", true), ("refused", false)] {
        for token in expected[tokens].as_array().unwrap() {
            let mut socket = gateway.connect("/api/v1/ws", &[]).await.unwrap();
            socket.send(json!({ "type": "auth", "token": token })).await;
            let first = socket.next().await.unwrap().to_string();
            assert_eq!(
                first.contains(r#""type":"connected""#),
                is_admitted,
                "{first}"
            );
        }
    }
    for (key, status) in [
        (text("mosaic_key"), 200),
        ("the-key-before-its-rotation", 401),
    ] {
        let bearer = format!("Bearer {key}");
        let me = gateway
            .request("GET", "/api/me", &[("authorization", &bearer)], "")
            .await;
        assert_eq!(me.status, status);
    }
    let path = format!("/?password={}", text("synapse_password"));
    let mut synapse = gateway.connect(&path, &[]).await.unwrap();
    synapse
        .send(json!({ "type": "GET_RESOURCES", "serial": 1, "ids": ["T", "K"] }))
        .await;
    assert_eq!(synapse.json().await["type"], "RPC_VERSION");
    assert_eq!(synapse.json().await["resources"], expected["resources"]);
    assert_records(gateway, expected).await;
}

async fn assert_records(gateway: &Gateway, expected: &Value) {
    for search in [&[][..], &["--tag", "7=jazz"]] {
        let records = gateway.run(&[&["record", "query"], search].concat()).await;
        assert!(records.lines().count() >= 3 && records == expected["records"]);
    }
}

#[tokio::test]
async fn the_first_releases_data_directory_opens() {
    let (home, expected) = unpack("first");
    assert_holds(&home.start().await, &expected).await;
}

#[tokio::test]
async fn the_first_releases_record_backup_imports() {
    let (old, expected) = unpack("first");
    let (home, backup) = (Home::new("[record]"), old.path("records.backup"));
    home.run(&["record", "import", backup.to_str().unwrap()])
        .await;
    assert_records(&home.start().await, &expected).await;
}
