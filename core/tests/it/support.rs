use std::sync::Arc;

use isogloss_core::history::Keep;
use isogloss_core::http::{Handshake, Refusal, RequestExt};
use isogloss_core::testing::{TestClient, TestServer};
use isogloss_core::*;

/// Sends each event's data. A topic that starts with `latest` is kept by id, and one that starts
/// with `lossy` is dropped oldest first. `?token=` or a message authenticates.
pub(crate) struct Probe {
    pub(crate) limits: Limits,
    pub(crate) authenticator: Arc<dyn Authenticator>,
}

struct ProbeSession(Arc<dyn Authenticator>);

/// Takes `tenant/user`.
pub(crate) struct Trusting;

#[async_trait]
impl Authenticator for Trusting {
    async fn authenticate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        let (tenant, user) = credential
            .secret()
            .expose()
            .split_once('/')
            .ok_or(AuthError::Invalid)?;
        Ok(Principal::new(tenant, user).settled())
    }
}

#[async_trait]
impl Dialect for Probe {
    fn endpoint(&self) -> Endpoint {
        Endpoint::new("probe").limits(self.limits.clone())
    }

    async fn accept(
        &self,
        handshake: &mut Handshake,
        peer: &Peer,
    ) -> Result<Box<dyn Session>, Refusal> {
        if let Some(token) = handshake.request().query("token") {
            let credential = Credential::new(CredentialKind::Token, &*token);
            peer.authenticate(&self.authenticator, credential).await?;
        }
        Ok(Box::new(ProbeSession(self.authenticator.clone())))
    }

    fn encode(&self, event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
        frame.push_str(event.data().ok_or(Skip::new("no data"))?.as_str());
        frame.attach(number(event.data().unwrap().as_str()));
        if event.topic().starts_with("latest") {
            frame.set_policy(Policy::keep_latest(event.id()));
        } else if event.topic().starts_with("lossy") {
            frame.set_policy(Policy::DropOldest);
        }
        Ok(())
    }

    /// The topic `split` becomes an event for each of its audience, numbered as the user is.
    fn tailor(&self, whole: &Event) -> Option<Vec<Event>> {
        let users = whole.audience().filter(|_| whole.topic() == "split")?;
        let form = |user: &String| event("split", user.parse().unwrap(), 0).with_audience([user]);
        Some(users.iter().map(form).collect())
    }

    fn index_ids(&self, event: &Event, add: &mut dyn FnMut(&[u8])) {
        if event.id().is_some() {
            add(b"any");
        }
    }
}

#[async_trait]
impl Session for ProbeSession {
    async fn message(&mut self, peer: &Peer, message: Message) {
        let credential = Credential::new(CredentialKind::Token, message.as_text().unwrap());
        if let Err(error) = peer.authenticate(&self.0, credential).await {
            peer.close(error.into());
        }
    }

    fn revalidated(&mut self, peer: &Peer) {
        peer.send(peer.principal().unwrap().role().unwrap_or_default());
    }
}

pub(crate) fn server(hub: &Hub, limits: Limits) -> TestServer {
    let authenticator = Arc::new(Trusting);
    TestServer::new(
        hub,
        Probe {
            limits,
            authenticator,
        },
    )
}

pub(crate) async fn subscriber(
    server: &TestServer,
    token: &str,
    keys: &[Key],
) -> (TestClient, Feed) {
    let client = server.connect(&format!("/?token={token}")).await.unwrap();
    let mut feed = client.peer().admitted().unwrap().feed();
    for key in keys {
        feed.subscribe(key.clone()).await.unwrap();
    }
    (client, feed)
}

/// An event whose data starts with `n`, and is padded with about `padding` bytes.
pub(crate) fn event(topic: &str, n: usize, padding: usize) -> Event {
    let data = format!("[{n},\"{}\"]", "x".repeat(padding));
    Event::new(topic).with_data(Json::parse(&data).unwrap())
}

pub(crate) fn number(text: &str) -> usize {
    text[text.find('[').unwrap() + 1..text.find(',').unwrap()]
        .parse()
        .unwrap()
}

pub(crate) async fn numbers(client: &mut TestClient) -> Vec<usize> {
    client
        .pending()
        .await
        .iter()
        .map(|message| number(message.as_text().unwrap()))
        .collect()
}

/// A [`Probe`] that keeps this many events in the log `all`, but none of the topic `unkept`. An
/// event's id is its label.
pub(crate) struct Keeper(Probe, usize);

#[async_trait]
impl Dialect for Keeper {
    fn endpoint(&self) -> Endpoint {
        self.0.endpoint().keeps_history()
    }

    async fn accept(
        &self,
        handshake: &mut Handshake,
        peer: &Peer,
    ) -> Result<Box<dyn Session>, Refusal> {
        self.0.accept(handshake, peer).await
    }

    fn encode(&self, event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
        assert!(event.position_in("all").is_some() != (event.topic() == "unkept"));
        self.0.encode(event, frame)
    }

    fn tailor(&self, event: &Event) -> Option<Vec<Event>> {
        self.0.tailor(event)
    }

    fn keep(&self, event: &Event, add: &mut dyn FnMut(Keep)) {
        if event.topic() != "unkept" {
            add(event
                .id()
                .into_iter()
                .fold(Keep::new("all", self.1), Keep::label));
        }
    }
}

impl Keeper {
    pub(crate) fn new(count: usize) -> Self {
        let probe = Probe {
            limits: Limits::default(),
            authenticator: Arc::new(Trusting),
        };
        Self(probe, count)
    }
}

pub(crate) fn keeper(hub: &Hub, count: usize) -> TestServer {
    TestServer::new(hub, Keeper::new(count))
}

/// A subscriber that follows the log `all`, and has yet to seek.
pub(crate) async fn follower(server: &TestServer, token: &str, keys: &[Key]) -> (TestClient, Feed) {
    let (client, feed) = subscriber(server, token, &[]).await;
    let mut feed = feed.following("all");
    for key in keys {
        feed.subscribe(key.clone()).await.unwrap();
    }
    (client, feed)
}
