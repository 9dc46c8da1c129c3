//! A few clients of one hub, which come and go.

use std::time::Duration;

use isogloss_core::http::Request;
use isogloss_core::testing::{TestClient, TestServer};
use isogloss_core::{Hub, Message};

/// Makes the handshake of one client.
pub type Handshake = fn() -> Request;

pub struct Stage {
    hub: Hub,
    seats: Vec<Seat>,
    current: usize,
}

struct Seat {
    server: TestServer,
    handshake: Handshake,
    client: Option<TestClient>,
}

impl Stage {
    pub fn new(hub: &Hub) -> Self {
        Self {
            hub: hub.clone(),
            seats: Vec::new(),
            current: 0,
        }
    }

    /// Adds a client for each handshake. None is connected yet.
    pub fn seat(mut self, server: &TestServer, handshakes: &[Handshake]) -> Self {
        let seat = |&handshake| Seat {
            server: server.clone(),
            handshake,
            client: None,
        };
        self.seats.extend(handshakes.iter().map(seat));
        self
    }

    /// Turns to a client, and connects it if it is not connected.
    pub async fn enter(&mut self, seat: usize) {
        self.current = seat % self.seats.len();
        let seat = &mut self.seats[self.current];
        if seat
            .client
            .as_ref()
            .is_none_or(|client| client.peer().close_reason().is_some())
        {
            seat.client = seat.server.connect_with((seat.handshake)()).await.ok();
        }
    }

    pub async fn send(&mut self, message: impl Into<Message>) {
        if let Some(client) = &mut self.seats[self.current].client {
            client.send(message).await;
        }
    }

    /// Whether the dialect has a second form, which is binary.
    pub fn has_binary_forms(&self) -> bool {
        let mut clients = self.seats.iter().filter_map(|seat| seat.client.as_ref());
        clients.any(|client| client.peer().form() > 0)
    }

    /// The current client vanishes.
    pub fn leave(&mut self) {
        self.seats[self.current].client = None;
    }

    /// Lets every task run until it waits, and gives what the clients have been sent.
    pub async fn settle(&mut self) -> Vec<Message> {
        tokio::time::sleep(Duration::from_millis(1)).await;
        let mut messages = Vec::new();
        for client in self
            .seats
            .iter_mut()
            .filter_map(|seat| seat.client.as_mut())
        {
            messages.extend(client.pending().await);
        }
        messages
    }

    /// All clients vanish, and the hub must forget them.
    pub async fn finish(mut self) {
        self.seats.iter_mut().for_each(|seat| seat.client = None);
        tokio::time::sleep(Duration::from_secs(60)).await;
        assert!(
            self.hub.peers().is_empty(),
            "a connection outlived its client"
        );
    }
}
