//! Clients that leave while their handshake or message waits for a turn.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use isogloss_core::http::{self, Handshake, Refusal, RequestExt, Route, StatusCode};
use isogloss_core::transport::while_wanted;
use isogloss_core::*;
use tokio::io::AsyncWriteExt;
use tokio::sync::Semaphore;

use crate::support::*;

/// `?wait`, the route `/wait` and the messages `wait` and `act, and wait` each need a turn.
/// Messages that start with `act` have an effect. All are echoed.
#[derive(Clone)]
struct Queue(Arc<(Semaphore, AtomicUsize)>);

struct Waiting<'a>(&'a AtomicUsize);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Queue {
    fn serve() -> (Self, Server) {
        let queue = Self(Arc::new((Semaphore::new(0), AtomicUsize::new(0))));
        let route = Route::with_state("/wait", queue.clone(), |queue, _| async move {
            queue.turn().await;
            http::empty(StatusCode::NO_CONTENT)
        });
        let server = Server::with(|listener| listener.mount(queue.clone()).route(route));
        (queue, server)
    }

    async fn turn(&self) {
        self.0.1.fetch_add(1, SeqCst);
        let _waiting = Waiting(&self.0.1);
        while_wanted(self.0.0.acquire()).await.unwrap().forget();
    }

    async fn holds(&self, count: usize) {
        until(|| self.0.1.load(SeqCst) == count).await;
    }

    /// Returns once a client that came later has been found gone, and so has any before it.
    async fn sweep(&self, server: &Server, staying: usize) {
        let mut raw = server.connect("/").await;
        raw.write(frame(TEXT, "wait")).await;
        self.holds(staying + 1).await;
        drop(raw);
        self.holds(staying).await;
    }
}

#[async_trait]
impl Dialect for Queue {
    fn endpoint(&self) -> Endpoint {
        Endpoint::new("queue").path("/")
    }

    async fn accept(
        &self,
        handshake: &mut Handshake,
        peer: &Peer,
    ) -> Result<Box<dyn Session>, Refusal> {
        if handshake.request().query("wait").is_some() {
            self.turn().await;
        }
        peer.admit(Principal::anonymous(DEFAULT_TENANT))?;
        Ok(Box::new(self.clone()))
    }

    fn has_effect(&self, message: &Message) -> bool {
        message.as_bytes().starts_with(b"act")
    }
}

#[async_trait]
impl Session for Queue {
    async fn message(&mut self, peer: &Peer, message: Message) {
        if message.as_bytes().ends_with(b"wait") {
            self.turn().await;
        }
        peer.send(message);
    }
}

#[tokio::test]
async fn a_message_is_dropped_with_its_client_unless_an_effect_is_at_stake() {
    let (queue, server) = Queue::serve();
    let mut raw = server.connect("/").await;
    raw.write(frame(TEXT, "wait")).await;
    queue.holds(1).await;
    raw.write(
        [
            frame(TEXT, "look"),
            frame(PING, ""),
            frame(CLOSE, 4000u16.to_be_bytes()),
        ]
        .concat(),
    )
    .await;
    assert_eq!(raw.close_code().await, 4000);
    queue.holds(0).await;

    for messages in [["wait", "look", "act"], ["act, and wait", "look", "look"]] {
        let mut raw = server.connect("/").await;
        raw.write(frame(TEXT, messages[0])).await;
        queue.holds(1).await;
        raw.write([frame(TEXT, messages[1]), frame(TEXT, messages[2])].concat())
            .await;
        raw.0.shutdown().await.unwrap();
        queue.sweep(&server, 1).await;
        queue.0.0.add_permits(1);
        for message in messages {
            assert_eq!(raw.text().await, message);
        }
    }
}

#[tokio::test]
async fn what_is_read_ahead_is_all_run_in_order() {
    let (queue, server) = Queue::serve();
    let mut raw = server.connect("/").await;
    let messages = Vec::from_iter((0..200).map(|n| format!("{n:01000}")));
    raw.write(frame(TEXT, "wait")).await;
    queue.holds(1).await;
    raw.write(Vec::from_iter(
        messages.iter().flat_map(|text| frame(TEXT, text)),
    ))
    .await;
    queue.sweep(&server, 1).await;
    queue.0.0.add_permits(1);
    assert_eq!(raw.text().await, "wait");
    for message in messages {
        assert_eq!(raw.text().await, message);
    }
}

#[tokio::test]
async fn a_handshake_or_get_is_dropped_with_its_client_and_a_post_is_run() {
    let (queue, server) = Queue::serve();
    for request in [
        format!("GET /?wait HTTP/1.1\r\n{UPGRADE}\r\n"),
        "GET /wait HTTP/1.1\r\nHost: a\r\n\r\n".into(),
    ] {
        let mut raw = server.dial().await;
        raw.write(request).await;
        queue.holds(1).await;
        drop(raw);
        queue.holds(0).await;
    }
    let mut raw = server.dial().await;
    raw.write("POST /wait HTTP/1.1\r\nHost: a\r\n\r\n").await;
    raw.0.shutdown().await.unwrap();
    queue.holds(1).await;
    queue.sweep(&server, 1).await;
    queue.0.0.add_permits(1);
    assert_eq!(raw.head().await.0, 204);
}

#[tokio::test]
async fn bytes_that_follow_a_waiting_request_are_not_lost() {
    let (queue, server) = Queue::serve();
    let mut raw = server.dial().await;
    raw.write("GET /wait HTTP/1.1\r\nHost: a\r\n\r\n").await;
    for (next, status) in [
        (
            format!("GET /?wait HTTP/1.1\r\n{UPGRADE}\r\n").into_bytes(),
            204,
        ),
        (frame(TEXT, "early"), 101),
    ] {
        queue.holds(1).await;
        raw.write(next).await;
        queue.sweep(&server, 1).await;
        queue.0.0.add_permits(1);
        assert_eq!(raw.head().await.0, status);
    }
    assert_eq!(raw.text().await, "early");
}

#[tokio::test]
async fn the_listeners_own_refusals_are_counted_by_cause() {
    let server = Server::with(|listener| listener.mount(Echo::new()).max_connections(1));
    let _only = server.connect("/").await;
    assert_eq!(server.dial().await.upgrade("/", "").await.0, 503);
    assert_eq!(server.dial().await.upgrade("/", "Host: b\r\n").await.0, 400);
    let refusals = server.hub.stats().dialects.remove(0).refusals;
    let causes = refusals.iter().map(|it| it.latest.cause());
    assert_eq!(
        Vec::from_iter(causes),
        [Cause::Handshake, Cause::TooManyConnections]
    );
}
