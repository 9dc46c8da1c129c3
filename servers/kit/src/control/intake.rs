//! Reading the bodies of publishes, within one bound on the memory of them all.

use std::sync::Arc;
use std::time::Duration;

use hyper::body::Body as _;
use isogloss_core::http::{Body, BodyError, Request};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::{Failure, body};

const MAX_BODY_BYTES: usize = 16 << 20;

/// Bodies up to this size have room of their own, so that they never queue behind large ones.
const SMALL_BYTES: usize = 64 << 10;

/// The most memory that a byte of a body takes as events.
const GROWTH: usize = 32;

/// How long a publish waits for room before it is told to retry.
const PATIENCE: Duration = Duration::from_secs(20);

pub(super) struct Intake {
    large_bodies: Room,
    /// A body that could take more is published in slices, and so does not.
    large_events: Room,
    small_events: Room,
}

/// A body, and the room for it and its events.
pub(super) struct Admitted {
    body: Vec<u8>,
    _room: (Option<OwnedSemaphorePermit>, OwnedSemaphorePermit),
}

struct Room {
    free: Arc<Semaphore>,
    size: usize,
}

impl Intake {
    pub(super) async fn admit(&self, request: Request) -> Result<Admitted, Failure> {
        body::check_encoding(&request)?;
        let mut stream = request.into_body();
        let announced = stream
            .size_hint()
            .exact()
            .map(|bytes| bytes.try_into().unwrap_or(usize::MAX));
        if announced > Some(MAX_BODY_BYTES) {
            return Err(body::refusal(BodyError::TooLarge(MAX_BODY_BYTES)));
        }
        let (mut body, mut for_body) = (Vec::new(), None);
        while let Some(piece) = stream.next().await.map_err(body::refusal)? {
            let length = body.len() + piece.len();
            if length > MAX_BODY_BYTES {
                return Err(body::refusal(BodyError::TooLarge(MAX_BODY_BYTES)));
            }
            if length > SMALL_BYTES && for_body.is_none() {
                let most = announced.unwrap_or(MAX_BODY_BYTES);
                match self.large_bodies.take(most).await {
                    Ok(room) => for_body = Some(room),
                    Err(busy) => return discard(stream).await.and(Err(busy)),
                }
                body.reserve_exact(most.saturating_sub(body.len()));
            }
            body.extend_from_slice(&piece);
        }
        let events = if for_body.is_some() {
            &self.large_events
        } else {
            &self.small_events
        };
        let for_events = events.take(body.len() * GROWTH).await?;
        Ok(Admitted {
            body,
            _room: (for_body, for_events),
        })
    }
}

impl Admitted {
    pub(super) fn body(&self) -> &[u8] {
        &self.body
    }
}

impl Default for Intake {
    fn default() -> Self {
        Self {
            large_bodies: Room::new(64 << 20),
            large_events: Room::new(256 << 20),
            small_events: Room::new(64 << 20),
        }
    }
}

impl Room {
    fn new(size: usize) -> Self {
        let free = Arc::new(Semaphore::new(size));
        Self { free, size }
    }

    async fn take(&self, bytes: usize) -> Result<OwnedSemaphorePermit, Failure> {
        let bytes = bytes.min(self.size) as u32;
        if let Ok(room) = Arc::clone(&self.free).try_acquire_many_owned(bytes) {
            return Ok(room);
        }
        let room = timeout(PATIENCE, Arc::clone(&self.free).acquire_many_owned(bytes)).await;
        let busy = "other publishes take all the memory that is set aside; nothing was published, so try again";
        room.ok()
            .and_then(Result::ok)
            .ok_or_else(|| Failure::unavailable(busy))
    }
}

/// A sender that is cut off in mid-body sees a reset, and not the answer.
async fn discard(mut stream: Body) -> Result<(), Failure> {
    let mut length = 0;
    while let Some(piece) = stream.next().await.map_err(body::refusal)? {
        length += piece.len();
        if length > MAX_BODY_BYTES {
            break;
        }
    }
    Ok(())
}
