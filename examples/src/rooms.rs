//! A chat in JSON, with history and presence.

// ANCHOR: dialect
use std::sync::Arc;

use isogloss_core::history::{Keep, Position, Start};
use isogloss_core::http::{Handshake, Refusal, RequestExt};
use isogloss_core::presence::{Change, Room, Seat};
use isogloss_core::*;
use serde_json::json;

/// Serves `/rooms?token=TOKEN&room=TOPIC&after=POSITION`.
#[derive(Debug)]
pub struct Rooms(Arc<dyn Authenticator>);

impl Rooms {
    /// A user may enter the rooms that their permissions name.
    pub fn new(authenticator: impl Authenticator) -> Self {
        Self(Arc::new(authenticator))
    }
}

/// A tenant's dialects share the names of logs.
fn log(topic: &str) -> String {
    format!("rooms:{topic}")
}

fn members(topic: &str) -> String {
    format!("members.{topic}")
}

#[async_trait]
impl Dialect for Rooms {
    fn endpoint(&self) -> Endpoint {
        let endpoint = Endpoint::new("rooms").path("/rooms");
        endpoint.keeps_history().keeps_presence()
    }

    async fn accept(&self, it: &mut Handshake, peer: &Peer) -> Result<Box<dyn Session>, Refusal> {
        let query = |name| it.request().query(name).unwrap_or_default();
        let credential = Credential::new(CredentialKind::Token, &*query("token"));
        let admitted = peer.authenticate(&self.0, credential).await?;
        let topic = query("room");
        if !topic.starts_with("room.") || !admitted.principal().permissions().any(|it| it == topic)
        {
            return Err(Refusal::new(http::StatusCode::FORBIDDEN, "not your room"));
        }
        let after = query("after").parse().ok();
        Ok(Box::new(
            Guest::enter(peer, &admitted, &topic, after).await?,
        ))
    }

    fn keep(&self, event: &Event, add: &mut dyn FnMut(Keep)) {
        if event.topic().starts_with("room.") {
            add(Keep::new(log(event.topic()), 1000));
        }
    }

    fn presence_changed(&self, _: &Hub, change: &Change, send: &mut dyn FnMut(Event)) {
        let (joined, left) = (change.joined(), change.left());
        let news = json!({"joined": joined.map(|it| it.user()), "left": left.map(|it| it.user())});
        if let (Some(_), Ok(news)) = (joined.or(left), Json::encode(&news)) {
            let event = Event::new(members(change.room().topic())).with_data(news);
            send(
                event
                    .with_tenant(change.room().tenant())
                    .with_dialect("rooms"),
            );
        }
    }

    fn encode(&self, event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
        let data = event.data().ok_or(Skip::new("no data"))?.as_str();
        match event.position_in(&log(event.topic())) {
            Some(at) => frame.push_str(&format!(r#"{{"position":"{at}","said":{data}}}"#)),
            None => frame.push_str(data),
        };
        Ok(())
    }
}
// ANCHOR_END: dialect

// ANCHOR: session
/// Dropping it ends the subscriptions, and leaves the room.
struct Guest {
    room: Room,
    _feeds: [Feed; 2],
    _seat: Seat,
}

impl Guest {
    async fn enter(
        peer: &Peer,
        admitted: &Admitted,
        topic: &str,
        after: Option<Position>,
    ) -> Result<Self, SubscribeError> {
        let who = admitted.principal();
        let room = Room::new("rooms", who.tenant(), topic);
        let seat = peer.join(&room, who.user(), None).await?;

        let mut comings_and_goings = admitted.feed();
        let send_list = |now: Moment<'_>| {
            let all = now.presence().members(&room);
            peer.send_json(&json!({"members": Vec::from_iter(all.iter().map(|it| it.user()))}));
        };
        let key = Key::topic(members(topic));
        comings_and_goings.subscribe_and([key], send_list).await?;

        let mut talk = admitted.feed().following(&log(topic));
        talk.subscribe(Key::topic(topic)).await?;
        let replay = talk.seek(after.map_or(Start::Now, Start::After)).await?;
        let from = after.filter(|_| replay.is_whole()).unwrap_or(replay.head());
        peer.send_json(&json!({"position": from.to_string(), "gap": !replay.is_whole()}));
        replay.start();
        Ok(Self {
            room,
            _feeds: [comings_and_goings, talk],
            _seat: seat,
        })
    }
}

#[async_trait]
impl Session for Guest {
    async fn message(&mut self, peer: &Peer, message: Message) {
        let Some(Ok(said)) = message.as_text().map(Json::parse) else {
            return peer.close(CloseReason::InvalidData);
        };
        let event = Event::new(self.room.topic()).with_tenant(self.room.tenant());
        let event = event.with_dialect("rooms").with_data(said);
        if peer.hub().publish([event]).await.is_err() {
            peer.close(CloseReason::TryAgain);
        }
    }

    fn revalidated(&mut self, peer: &Peer) {
        let may_stay = |who: Principal| who.permissions().any(|it| it == self.room.topic());
        if !peer.principal().is_some_and(may_stay) {
            peer.close(CloseReason::Revoked);
        }
    }
}
// ANCHOR_END: session

#[cfg(test)]
mod tests {
    use isogloss_core::testing::{TestClient, TestServer};
    use serde_json::Value;

    use super::*;

    struct Anyone;

    #[async_trait]
    impl Authenticator for Anyone {
        async fn authenticate(&self, credential: &Credential) -> Result<Principal, AuthError> {
            let user = Principal::new(DEFAULT_TENANT, credential.secret().expose());
            Ok(user.with_permissions(["room.a"]))
        }
    }

    async fn enter(server: &TestServer, query: &str) -> Result<TestClient, Refusal> {
        server.connect(&format!("/rooms?{query}")).await
    }

    #[tokio::test]
    async fn a_guest_who_returns_gets_what_was_said_and_is_seen_to_come_and_go() {
        let server = TestServer::new(&Hub::new(), Rooms::new(Anyone));
        assert!(enter(&server, "token=eve&room=room.b").await.is_err());
        let mut ann = enter(&server, "token=ann&room=room.a").await.unwrap();
        assert_eq!(ann.json::<Value>().await, json!({"members": ["ann"]}));
        let start: Value = ann.json().await;
        ann.send("1").await;
        assert_eq!(ann.json::<Value>().await["said"], 1);

        let query = format!(
            "token=bob&room=room.a&after={}",
            start["position"].as_str().unwrap()
        );
        let mut bob = enter(&server, &query).await.unwrap();
        assert_eq!(
            bob.json::<Value>().await["members"]
                .as_array()
                .unwrap()
                .len(),
            2
        );
        assert_eq!(bob.json::<Value>().await, start);
        assert_eq!(bob.json::<Value>().await["said"], 1);
        assert_eq!(ann.json::<Value>().await["joined"], "bob");
        drop(bob);
        assert_eq!(ann.json::<Value>().await["left"], "bob");
    }
}
