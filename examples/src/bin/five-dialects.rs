//! Serves the five WebSocket dialects on one port, keeps their state in a directory, and drains on Ctrl-C.

use std::path::PathBuf;
use std::time::Duration;

use isogloss_core::{BoxError, Hub, jwt::Keyring};
use isogloss_cozy::Cozy;
use isogloss_freesdn::FreeSdn;
use isogloss_listener::Listener;
use isogloss_mosaic::{Mosaic, User};
use isogloss_record::{Relay, store::DiskStore};
use isogloss_storage::DiskStorage;
use isogloss_synapse::Synapse;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let setting = |name| std::env::var(name).map_err(|_| format!("set {name}"));
    let (data, secret) = (PathBuf::from(setting("DATA_DIR")?), setting("SECRET")?);
    let keys = Keyring::new(secret.as_str());
    let alice = User::new(1, "alice").with_api_key(secret.as_str());

    let hub = Hub::builder()
        .storage(DiskStorage::open(&data)?)
        .build()
        .await?;
    let listener = Listener::builder(&hub)
        .mount(Cozy::builder().keys(keys.clone()).build())
        .mount(FreeSdn::builder().keys(keys).build())
        .mount(Mosaic::builder(&hub).users([alice]).build().await?)
        .mount(Synapse::builder(&hub).password(secret).build().await?)
        .mount(Relay::builder(&hub, DiskStore::open(data.join("records"))?).build())
        .build()?;

    let socket = isogloss_listener::bind("127.0.0.1:0".parse()?)?;
    println!("ws://{}", socket.local_addr()?);
    tokio::spawn(listener.serve(socket));

    tokio::signal::ctrl_c().await?;
    listener.shutdown(Duration::from_secs(5)).await;
    Ok(())
}
