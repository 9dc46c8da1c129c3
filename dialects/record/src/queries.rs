//! One connection's open queries, and the tasks that stream their stored results.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use isogloss_core::http::Client;
use isogloss_core::{Feed, Peer};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use crate::cursor::{Cursor, Request};
use crate::dialect::Shared;
use crate::session::{encoded, reply};
use crate::wire::{QueryCode, QueryId, ServerMessage};
use crate::{PublicKey, StoreError};

/// The bytes of filters and references that a connection's open queries may hold together.
const MAX_REQUEST_BYTES: usize = 4 << 20;

/// How many of a connection's results stream at once, each from a snapshot. The rest wait.
const MAX_STREAMS: usize = 8;

pub(crate) struct Queries {
    relay: Arc<Shared>,
    peer: Peer,
    client: Client,
    /// A task sends only under this lock, so nothing follows the end of its query.
    open: Mutex<HashMap<QueryId, Open>>,
    next_serial: AtomicU64,
    /// What is left of [`MAX_REQUEST_BYTES`].
    room: Arc<Semaphore>,
    streams: Semaphore,
    /// Streams take turns by the page, so only one page is ever ahead of the reader.
    turn: Semaphore,
}

struct Open {
    /// Tells this query from an earlier one with the same ID.
    serial: u64,
    _room: Option<OwnedSemaphorePermit>,
    feed: Option<Feed>,
    /// Dropping this stops the task.
    _task: oneshot::Sender<()>,
}

impl Queries {
    pub(crate) fn new(relay: Arc<Shared>, peer: Peer, client: Client) -> Self {
        Self {
            relay,
            peer,
            client,
            open: Mutex::default(),
            next_serial: AtomicU64::default(),
            room: Arc::new(Semaphore::new(MAX_REQUEST_BYTES)),
            streams: Semaphore::new(MAX_STREAMS),
            turn: Semaphore::new(1),
        }
    }

    pub(crate) fn has_room_for(&self, size: usize) -> bool {
        self.open.lock().len() < self.relay.max_queries && size <= self.room.available_permits()
    }

    /// Streams the stored results, and then resumes the held `feed` or, with none, closes the query.
    pub(crate) fn start(self: &Arc<Self>, id: QueryId, request: Request, feed: Option<Feed>) {
        let serial = self.next_serial.fetch_add(1, Ordering::Relaxed);
        let (_task, ended) = oneshot::channel();
        let room = Arc::clone(&self.room).try_acquire_many_owned(request.size() as u32);
        self.open.lock().insert(
            id,
            Open {
                serial,
                _room: room.ok(),
                feed,
                _task,
            },
        );
        // A ban that came while the request was prepared did not find it open.
        self.enforce_ban();
        let queries = Arc::clone(self);
        self.peer.spawn(async move {
            tokio::select! {
                biased;
                _ = ended => {}
                outcome = queries.stream(id, serial, request) => queries.finish(id, serial, outcome),
            }
        });
    }

    /// Ends a query, if it is open, and says nothing.
    pub(crate) fn end(&self, id: QueryId) {
        self.open.lock().remove(&id);
    }

    /// Ends every open query, and says so if there is a `code`.
    pub(crate) fn end_all(&self, code: Option<QueryCode>) {
        let mut open = self.open.lock();
        for (id, query) in open.drain() {
            drop(query);
            if let Some(code) = code {
                reply(&self.peer, ServerMessage::QueryClosed { id, code });
            }
        }
    }

    pub(crate) fn peer(&self) -> &Peer {
        &self.peer
    }

    pub(crate) fn enforce_ban(&self) {
        if let Err(ban) = self.relay.policy.standing(&self.client) {
            self.end_all(Some(ban.into()));
        }
    }

    /// Returns the position of the snapshot that was sent.
    async fn stream(&self, id: QueryId, serial: u64, request: Request) -> Result<u64, QueryCode> {
        let _stream = self.streams.acquire().await;
        let sent = self.send_pages(id, serial, request);
        match tokio::time::timeout(self.relay.query_timeout, sent).await {
            Ok(Ok(position)) => Ok(position),
            Ok(Err(error)) => {
                tracing::error!(%error, "records cannot be read: answering INTERNAL_ERROR");
                Err(QueryCode::INTERNAL_ERROR)
            }
            Err(_) => Err(QueryCode::OTHER),
        }
    }

    async fn send_pages(
        &self,
        id: QueryId,
        serial: u64,
        request: Request,
    ) -> Result<u64, StoreError> {
        let viewer = self.client.public_key().map(PublicKey::from_bytes);
        let mut progress = Progress::New(request);
        loop {
            let _turn = self.turn.acquire().await;
            if !self.peer.ready().await {
                // The session's farewell has the last word on this query.
                return std::future::pending().await;
            }
            let read = self.relay.ledger.read(move |store| {
                let mut cursor = match progress {
                    Progress::New(request) => Cursor::open(store, request, viewer)?,
                    Progress::Partway(cursor) => cursor,
                };
                let mut page = Vec::new();
                cursor.page(|record| {
                    page.push(encoded(ServerMessage::Record {
                        id,
                        record: record.as_bytes(),
                    }));
                })?;
                Ok(match cursor.is_done() {
                    true => (ControlFlow::Break(cursor.position()?), page),
                    false => (ControlFlow::Continue(cursor), page),
                })
            });
            let (next, page) = read.await?;
            self.send(id, serial, page);
            match next {
                ControlFlow::Continue(cursor) => progress = Progress::Partway(cursor),
                ControlFlow::Break(position) => return Ok(position),
            }
        }
    }

    fn send(&self, id: QueryId, serial: u64, page: Vec<Vec<u8>>) {
        let open = self.open.lock();
        if open.get(&id).is_some_and(|query| query.serial == serial) {
            page.into_iter().for_each(|message| self.peer.send(message));
        }
    }

    fn finish(&self, id: QueryId, serial: u64, outcome: Result<u64, QueryCode>) {
        let mut open = self.open.lock();
        let Some(query) = open.get(&id).filter(|query| query.serial == serial) else {
            return;
        };
        if let (Some(feed), Ok(position)) = (&query.feed, outcome) {
            reply(&self.peer, ServerMessage::LocallyComplete { id });
            feed.resume_after(position);
        } else {
            open.remove(&id);
            let code = outcome.err().unwrap_or(QueryCode::ON_REQUEST);
            reply(&self.peer, ServerMessage::QueryClosed { id, code });
        }
    }
}

enum Progress {
    New(Request),
    Partway(Cursor),
}
