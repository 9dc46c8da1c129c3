//! A node with a dialect that does the least.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use isogloss_core::http::{Handshake, Refusal};
use isogloss_core::testing::{TestClient, TestServer};
use isogloss_core::*;
use isogloss_nats::{Nats, NatsBuilder};
use parking_lot::RwLock;

use crate::server::NatsServer;

pub(crate) const TRY_AGAIN: u16 = 1013;

#[track_caller]
pub(crate) fn soon<T>(work: impl Future<Output = T>) -> impl Future<Output = T> {
    let caller = std::panic::Location::caller();
    async move {
        let done = tokio::time::timeout(Duration::from_secs(60), work).await;
        done.unwrap_or_else(|_| panic!("timed out at {caller}"))
    }
}

#[track_caller]
pub(crate) fn until(mut holds: impl FnMut() -> bool) -> impl Future<Output = ()> {
    soon(async move {
        while !holds() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    })
}

/// A view of the broker from outside.
pub(crate) async fn jetstream(server: &NatsServer) -> async_nats::jetstream::Context {
    async_nats::jetstream::new(async_nats::connect(server.url()).await.unwrap())
}

/// An event that clients get as `text`.
pub(crate) fn event(topic: &str, text: impl ToString) -> Event {
    Event::new(topic).with_id(text.to_string())
}

pub(crate) async fn expect(client: &mut TestClient, texts: impl IntoIterator<Item: ToString>) {
    for text in texts {
        assert_eq!(soon(client.text()).await, text.to_string());
    }
}

pub(crate) struct Node {
    pub(crate) nats: Nats,
    pub(crate) hub: Hub,
    pub(crate) server: TestServer,
    /// Called before each event is encoded, to make the node slow.
    pub(crate) drag: Drag,
}

type Drag = Arc<RwLock<Option<Box<dyn Fn() + Send + Sync>>>>;

impl Node {
    pub(crate) async fn join(url: &str) -> Self {
        Self::configured(Nats::builder(url)).await
    }

    pub(crate) async fn configured(settings: NatsBuilder) -> Self {
        let nats = settings.connect().await.unwrap();
        let hub = Hub::builder().broker(nats.clone()).storage(nats.clone());
        Self::on(nats, soon(hub.build()).await.unwrap())
    }

    pub(crate) fn on(nats: Nats, hub: Hub) -> Self {
        let drag = Drag::default();
        let server = TestServer::new(&hub, Plain(Arc::clone(&drag)));
        Self {
            nats,
            hub,
            server,
            drag,
        }
    }

    /// A client of the default tenant.
    pub(crate) async fn subscriber(&self, keys: &[&str]) -> TestClient {
        self.subscriber_in(DEFAULT_TENANT, keys).await
    }

    /// A client of the user `ann`. A key that starts with `^` is a prefix.
    pub(crate) async fn subscriber_in(&self, tenant: &str, keys: &[&str]) -> TestClient {
        let mut client = self.server.connect("/").await.unwrap();
        for message in [tenant].iter().chain(keys) {
            soon(client.send(message.to_string())).await;
        }
        client
    }

    pub(crate) async fn publish(&self, events: impl IntoIterator<Item = Event>) {
        soon(self.hub.publish(events)).await.unwrap();
    }

    pub(crate) async fn revoke_ann(&self) {
        let revocation = Revocation::new(DEFAULT_TENANT, "ann");
        soon(self.hub.revoke(revocation)).await.unwrap();
    }

    /// Waits until the node lets a client connect, and tries a credential of that age.
    pub(crate) async fn admits_ann(&self, issued: SystemTime) -> bool {
        loop {
            self.ready().await;
            let Ok(client) = self.server.connect("/").await else {
                continue;
            };
            let ann = Principal::new(DEFAULT_TENANT, "ann").with_issued_at(issued);
            return client.peer().admit(ann).is_ok();
        }
    }

    pub(crate) async fn ready(&self) {
        until(|| self.hub.readiness().is_ok()).await;
    }

    pub(crate) async fn unready(&self) {
        until(|| self.hub.readiness().is_err()).await;
    }
}

struct Plain(Drag);

/// The first message names the tenant, and the others are keys.
struct Keys(Option<Feed>);

#[async_trait]
impl Dialect for Plain {
    fn endpoint(&self) -> Endpoint {
        let limits = Limits::default().subscriptions(1000);
        Endpoint::new("plain").path("/").limits(limits)
    }

    async fn accept(&self, _: &mut Handshake, _: &Peer) -> Result<Box<dyn Session>, Refusal> {
        Ok(Box::new(Keys(None)))
    }

    fn encode(&self, event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
        if let Some(drag) = &*self.0.read() {
            tokio::task::block_in_place(drag);
        }
        frame.push_str(event.id().unwrap_or_default());
        Ok(())
    }
}

#[async_trait]
impl Session for Keys {
    async fn message(&mut self, peer: &Peer, message: Message) {
        let text = message.as_text().unwrap();
        let Some(feed) = &mut self.0 else {
            self.0 = Some(peer.admit(Principal::new(text, "ann")).unwrap().feed());
            return;
        };
        let key = text.strip_prefix('^').map_or(Key::topic(text), Key::prefix);
        if !feed.unsubscribe(&key) {
            // A failure closes the connection, which the test then sees.
            let _ = feed.subscribe(key).await;
        }
    }
}
