//! The smallest dialect: it sends every message back. The Autobahn suite runs against it.
//!
//! `cargo run -p isogloss-listener --example echo -- 127.0.0.1:9001`

use isogloss_core::http::{Handshake, Refusal};
use isogloss_core::{
    BoxError, DEFAULT_TENANT, Dialect, Endpoint, Hub, Limits, Message, Peer, Principal, Session,
    async_trait,
};
use isogloss_listener::Listener;

struct Echo;

#[async_trait]
impl Dialect for Echo {
    fn endpoint(&self) -> Endpoint {
        let limits = Limits::default().message_bytes(16 << 20);
        Endpoint::new("echo").path("/").limits(limits)
    }

    async fn accept(&self, _: &mut Handshake, peer: &Peer) -> Result<Box<dyn Session>, Refusal> {
        peer.admit(Principal::anonymous(DEFAULT_TENANT))?;
        Ok(Box::new(Echo))
    }
}

#[async_trait]
impl Session for Echo {
    async fn message(&mut self, peer: &Peer, message: Message) {
        peer.send(message);
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:0".into());
    let listener = Listener::builder(&Hub::new())
        .compression(true)
        .mount(Echo)
        .build()?;
    let socket = isogloss_listener::bind(address.parse()?)?;
    println!("ws://{}", socket.local_addr()?);
    listener.serve(socket).await;
    Ok(())
}
