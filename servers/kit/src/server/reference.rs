//! Holds the OpenAPI document to the real routes.

use std::collections::BTreeSet;
use std::sync::Arc;

use isogloss_core::Hub;
use isogloss_core::http::Method;
use isogloss_listener::Listener;

use super::{Mode, Setup};
use crate::config::{ConfigArgs, Sources};
use crate::control::{Control, openapi};
use crate::{Config, Program};

#[tokio::test]
async fn the_openapi_document_lists_the_real_routes() {
    let directory = tempfile::tempdir().unwrap();
    let sources = Sources {
        program: Arc::new(Program::new("bare")),
        args: ConfigArgs {
            data_dir: Some(directory.path().into()),
            ..ConfigArgs::default()
        },
        overrides: Vec::new(),
    };
    let (config, hub) = (Config::load(&sources).unwrap(), Hub::new());
    let mut setup = Setup::new(&config, &hub, Mode::Trial, Listener::builder(&hub)).unwrap();
    let control = Control::new(&mut setup).unwrap();
    let mut real = BTreeSet::new();
    for route in control.probes().iter().chain(&control.routes(Vec::new())) {
        let methods = route
            .methods()
            .iter()
            .filter(|it| ![Method::HEAD, Method::OPTIONS].contains(it));
        real.extend(methods.map(|method| format!("{method} {}", route.path())));
    }

    let document = openapi::document(&sources.program).unwrap();
    let mut described = BTreeSet::new();
    for (path, operations) in document["paths"].as_object().unwrap() {
        let methods = operations.as_object().unwrap().keys();
        described.extend(methods.map(|method| format!("{} {path}", method.to_uppercase())));
    }
    assert_eq!(described, real);
}
