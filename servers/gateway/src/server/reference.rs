//! Holds the OpenAPI file and the book to the real routes.

use std::collections::BTreeSet;

use isogloss_core::Hub;
use isogloss_core::http::Method;
use isogloss_listener::Listener;

use super::Setup;
use crate::config::{Config, ConfigArgs};
use crate::control::Control;

#[tokio::test]
async fn the_openapi_file_and_the_book_list_the_real_routes() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("isogloss.toml");
    std::fs::write(
        &file,
        "[cozy]
[freesdn.agents]
[mosaic]
[synapse]
[record]",
    )
    .unwrap();
    let config = Config::load(&ConfigArgs {
        config: Some(file),
        ..ConfigArgs::default()
    })
    .unwrap();
    let hub = Hub::new();
    let mut setup = Setup::new(&config, &hub, None, Listener::builder(&hub)).unwrap();
    let control = Control::new(&mut setup).unwrap();
    for dialect in config.settings.dialects() {
        dialect.mount(&mut setup).await.unwrap();
    }
    let mut real = BTreeSet::new();
    for route in control
        .probes()
        .iter()
        .chain(&control.routes(setup.finish().1))
    {
        let methods = route
            .methods()
            .iter()
            .filter(|method| **method != Method::HEAD);
        real.extend(methods.map(|method| format!("{method} {}", route.path())));
    }

    let file: serde_json::Value = serde_json::from_str(include_str!("../../openapi.json")).unwrap();
    assert_eq!(file["info"]["version"], env!("CARGO_PKG_VERSION"));
    let mut described = BTreeSet::new();
    for (path, operations) in file["paths"].as_object().unwrap() {
        let methods = operations.as_object().unwrap().keys();
        described.extend(methods.map(|method| format!("{} {path}", method.to_uppercase())));
    }
    assert_eq!(described, real);

    let page = concat!(env!("CARGO_MANIFEST_DIR"), "/../../book/src/control-api.md");
    let page = std::fs::read_to_string(page).unwrap();
    for route in real {
        let row = format!("| `{}", route.replace("/_isogloss/", ""));
        assert!(page.contains(&row), "the book lacks {route}");
    }
}
