//! Serves FreeSDN, and publishes an event each second.

use std::time::Duration;

use isogloss_core::{BoxError, Event, Hub, Json, Secret, jwt::Keyring};
use isogloss_freesdn::{FreeSdn, Token};
use isogloss_listener::Listener;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let (hub, keys) = (Hub::new(), Keyring::new(Secret::random()));
    let token = Token::new("acme", "alice").sign(&keys)?;
    let freesdn = FreeSdn::builder().keys(keys).build();

    let socket = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    println!("ws://{}/api/v1/ws?token={token}", socket.local_addr()?);
    tokio::spawn(
        Listener::builder(&hub)
            .mount(freesdn)
            .build()?
            .serve(socket),
    );

    loop {
        let event = Event::new("device.updated").with_tenant("acme");
        hub.publish([event.with_data(Json::parse(r#"{"up":true}"#)?)])
            .await?;
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}
