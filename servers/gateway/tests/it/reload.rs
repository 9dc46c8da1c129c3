//! What SIGHUP refuses, and what it leaves alone.

use futures_util::StreamExt;
use tokio_tungstenite::tungstenite::ClientRequestBuilder;

use crate::support::{Gateway, Home, connect_tls, soon};

/// Reloads with `config`, and gives the line that the log has on it.
async fn reload_with(gateway: &Gateway, config: &str) -> String {
    gateway.home.configure(config);
    gateway.reload().await;
    let output = gateway.output();
    output
        .lines()
        .rfind(|line| line.contains("reloaded"))
        .unwrap()
        .into()
}

#[tokio::test]
async fn a_change_that_takes_a_restart_is_refused_by_name() {
    let running = "
        trusted_proxies = ['10.0.0.1']
        listeners = [{ listen = '127.0.0.1:0' }]
        callback.url = 'http://127.0.0.1:1'
        mosaic = { api_key = 'key' }
        record.policy.bans = [{ address = '10.0.0.2' }]
        synapse.open = true
        freesdn.agents = {}
    ";
    let gateway = Gateway::start(running).await;
    for (old, new, key) in [
        ("record.policy", "# record.policy", "record"),
        (
            "synapse.open = true",
            "synapse.password = 'hunter2'",
            "synapse.open",
        ),
        (
            "= true",
            "= true\nsynapse.password = 'hunter2'",
            "synapse.open",
        ),
        ("api_key = 'key'", "auth = 'callback'", "mosaic.auth"),
        ("freesdn.agents = {}", "freesdn = {}", "freesdn.agents"),
        ("= {}", "= {}\ndata_dir = 'other'", "data_dir"),
        ("= {}", "= {}\ncozy = {}", "cozy"),
        (
            "= {}",
            "= {}\nbroker = 'nats://a:hunter2@127.0.0.1:1'",
            "broker",
        ),
        ("'10.0.0.1'", "'10.0.0.1', '10.0.0.3'", "trusted_proxies[1]"),
        (
            ":0' }",
            ":0', tls = { cert = 'c', key = 'k' } }",
            "listeners[0].tls",
        ),
        ("127.0.0.1:1", "127.0.0.1:1/hunter2", "callback.url"),
    ] {
        let line = reload_with(&gateway, &running.replace(old, new)).await;
        let is_named = line.contains(&format!("`{key}`"));
        assert!(line.contains("nothing was reloaded") && is_named, "{line}");
    }
    assert!(!gateway.output().contains("hunter2") && !gateway.home.path("other").exists());
    let mosaic = gateway.connect("/api/ws", &[("authorization", "Bearer key")]);
    assert!(mosaic.await.is_ok());

    // Neither spelling, nor a key that the command line overrides, is a change.
    let respelt = running.replace('\'', "\"").replace("10.0.0.2", "10.0.0.4");
    let line = reload_with(
        &gateway,
        &format!("listen = '127.0.0.1:1' # new\n{respelt}"),
    )
    .await;
    assert!(line.contains("reloaded certificates"), "{line}");
}

#[tokio::test]
async fn a_tls_connection_outlives_the_certificate_that_it_was_made_with() {
    let config = |name| {
        format!("tls = {{ cert = '{name}.pem', key = '{name}.key' }}\nmosaic.api_key = 'key'")
    };
    let home = Home::new(&config("old"));
    let [old, new] = ["old", "new"].map(|name| {
        let made = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
        home.write(&format!("{name}.pem"), made.cert.pem());
        home.write(&format!("{name}.key"), made.signing_key.serialize_pem());
        made.cert
    });
    let gateway = home.start().await;
    let connect = |trusted| connect_tls(gateway.address, trusted);
    let request = ClientRequestBuilder::new("wss://localhost/api/ws".parse().unwrap())
        .with_header("authorization", "Bearer key");
    let upgrade = tokio_tungstenite::client_async(request, connect(&old).await.unwrap());
    let (mut socket, _) = soon(upgrade).await.unwrap();

    reload_with(&gateway, &config("new")).await;
    assert!(connect(&old).await.is_err() && connect(&new).await.is_ok());
    gateway
        .run(&["publish", "--topic", "stats:tick", "--data", "{}"])
        .await;
    while !soon(socket.next())
        .await
        .unwrap()
        .unwrap()
        .to_string()
        .contains("stats:tick")
    {}
}
