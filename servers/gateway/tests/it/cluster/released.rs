//! The streams that a release wrote open whole.

use super::NatsServer;
use crate::released::{assert_holds, unpack};

#[tokio::test]
#[ignore = "needs nats-server"]
async fn the_first_releases_streams_open() {
    let (home, expected) = unpack("first-cluster");
    let mut server = NatsServer::start().await;
    server.kill();
    server.replace_data(&home.path("broker"));
    server.restart().await;
    let config = std::fs::read_to_string(home.path("isogloss.toml")).unwrap();
    home.write(
        "isogloss.toml",
        format!("broker = '{}'\n{config}", server.url()),
    );
    let mut gateway = home.start().await;
    assert_holds(&gateway, &expected).await;
    gateway.signal("TERM").await;
    gateway.exited().await;

    // A node with no copy of the records reads the log from its start.
    std::fs::remove_dir_all(home.path("isogloss-data/cluster-records")).unwrap();
    assert_holds(&home.start().await, &expected).await;
}
