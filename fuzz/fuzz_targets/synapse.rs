//! Synapse's connections, table and routes, by a [script](isogloss_fuzz::script). All that it
//! sends must parse as its own typed messages.

#![no_main]

use isogloss_core::testing::{TestServer, request};
use isogloss_core::{Dialect, Hub};
use isogloss_fuzz::{script::Script, stage::Stage};
use isogloss_synapse::Synapse;
use isogloss_synapse::wire::{File, Resource, ServerMessage, Torrent};

libfuzzer_sys::fuzz_target!(|input: &[u8]| isogloss_fuzz::run(play(input)));

async fn play(input: &[u8]) {
    let hub = Hub::new();
    let synapse = Synapse::builder(&hub)
        .password("hunter2")
        .build()
        .await
        .unwrap();
    let resources: [Resource; 2] = [Torrent::new("T").into(), File::new("F", "T", "file").into()];
    synapse.resources().put(resources).await.unwrap();
    let routes = synapse.routes(&hub);
    let handshake = || request("/?password=hunter2", &[]);
    let stage = Stage::new(&hub).seat(&TestServer::new(&hub, synapse), &[handshake, handshake]);
    let check = |text: &str| drop(serde_json::from_str::<ServerMessage>(text).expect(text));
    Script {
        hub,
        stage,
        routes,
        token: "hunter2",
        check,
    }
    .play(input)
    .await;
}
