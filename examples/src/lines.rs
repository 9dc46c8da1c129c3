//! A sixth dialect. A client sends `AUTH ticket`, `SUB topic` and `UNSUB topic`. It gets `OK` or
//! `ERR why` for each, and `MSG topic json` for each event.

// ANCHOR: dialect
use std::sync::Arc;
use std::time::Duration;

use isogloss_core::http::{Handshake, Refusal};
use isogloss_core::*;

/// The dialect, at `/lines`.
#[derive(Debug)]
pub struct Lines(Arc<dyn Authenticator>);

impl Lines {
    /// A principal may subscribe to the topics that its permissions name.
    pub fn new(authenticator: impl Authenticator) -> Self {
        Self(Arc::new(authenticator))
    }
}

#[async_trait]
impl Dialect for Lines {
    fn endpoint(&self) -> Endpoint {
        let limits = Limits::default().message_rate(100, Duration::from_secs(1));
        Endpoint::new("lines").path("/lines").limits(limits)
    }

    async fn accept(&self, _: &mut Handshake, _: &Peer) -> Result<Box<dyn Session>, Refusal> {
        let authenticator = Arc::clone(&self.0);
        Ok(Box::new(Client {
            authenticator,
            feed: None,
        }))
    }

    fn encode(&self, event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
        let data = event.data().ok_or(Skip::new("a line needs data"))?;
        frame.push_str("MSG ").push_str(event.topic());
        frame.push_str(" ").push_str(data.as_str());
        Ok(())
    }

    async fn check_token(&self, hub: &Hub, token: Credential) -> Option<Result<Principal, Denial>> {
        Some(hub.examine(&*self.0, &token).await)
    }

    fn has_effect(&self, _: &Message) -> bool {
        false
    }
}
// ANCHOR_END: dialect

// ANCHOR: session
struct Client {
    authenticator: Arc<dyn Authenticator>,
    /// `None` until the client is authenticated.
    feed: Option<Feed>,
}

impl Client {
    async fn run(&mut self, peer: &Peer, line: &str) -> Result<(), BoxError> {
        match (line.split_once(' '), &mut self.feed) {
            (Some(("AUTH", ticket)), None) => {
                let credential = Credential::new(CredentialKind::Token, ticket);
                let admitted = peer.authenticate(&self.authenticator, credential).await;
                self.feed = Some(
                    admitted
                        .inspect_err(|&error| peer.close(error.into()))?
                        .feed(),
                );
            }
            (Some(("SUB", topic)), Some(feed)) if may_read(peer, topic) => {
                feed.subscribe(Key::topic(topic)).await?;
            }
            (Some(("SUB", _)), Some(_)) => return Err("forbidden".into()),
            (Some(("UNSUB", topic)), Some(feed)) => _ = feed.unsubscribe(&Key::topic(topic)),
            _ => return Err("unexpected command".into()),
        }
        Ok(())
    }
}

#[async_trait]
impl Session for Client {
    async fn message(&mut self, peer: &Peer, message: Message) {
        match self.run(peer, message.as_text().unwrap_or_default()).await {
            Ok(()) => peer.send("OK"),
            Err(why) => peer.send(format!("ERR {why}")),
        }
    }

    fn revalidated(&mut self, peer: &Peer) {
        if let Some(feed) = &mut self.feed {
            feed.retain(|key| may_read(peer, key.name()));
        }
    }
}

fn may_read(peer: &Peer, topic: &str) -> bool {
    peer.principal()
        .is_some_and(|who| who.permissions().any(|held| held == topic))
}
// ANCHOR_END: session

// ANCHOR: tests
#[cfg(test)]
mod tests {
    use isogloss_core::testing::{TestClient, TestServer};

    use super::*;
    use crate::tickets::Tickets;

    async fn alice(hub: &Hub, tickets: &Tickets) -> TestClient {
        let server = TestServer::new(hub, Lines::new(tickets.clone()));
        let mut client = server.connect("/lines").await.unwrap();
        client
            .send(format!("AUTH {}", tickets.issue("alice").await.expose()))
            .await;
        assert_eq!(client.text().await, "OK");
        client
    }

    #[tokio::test]
    async fn sends_what_a_client_may_and_does_subscribe_to() {
        let hub = Hub::new();
        let mut client = alice(&hub, &Tickets::default()).await;
        let event = |topic| Event::new(topic).with_data(Json::parse("1").unwrap());
        for command in ["SUB secrets", "SUB news", "UNSUB news"] {
            client.send(command).await;
            hub.publish([event("secrets"), event("news")])
                .await
                .unwrap();
        }
        let expected = ["ERR forbidden", "OK", "MSG news 1", "OK"].map(Message::from);
        assert_eq!(client.pending().await, expected);
    }

    #[tokio::test(start_paused = true)]
    async fn closes_a_client_whose_ticket_was_replaced() {
        let (hub, tickets) = (Hub::new(), Tickets::default());
        let mut client = alice(&hub, &tickets).await;
        tickets.issue("alice").await;
        // The paused clock runs on to the next revalidation.
        assert_eq!(client.closed().await, CloseReason::Revoked.into());
    }
}
// ANCHOR_END: tests
