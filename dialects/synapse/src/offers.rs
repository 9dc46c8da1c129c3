//! Uploads that have been allowed and have not begun.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use isogloss_core::{CloseReason, Peer};
use parking_lot::Mutex;
use sha1::{Digest, Sha1};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::task::AbortHandle;

use crate::wire::ServerMessage;
use crate::{AddOptions, CommandError, token};

const LIFETIME: Duration = Duration::from_secs(120);
const MAX_OFFERS: usize = 65_536;
const MAX_OFFERS_PER_CONNECTION: usize = 1024;
/// How many uploads are received at once. More wait their turn.
const MAX_TRANSFERS: usize = 32;

pub(crate) struct Offers {
    open: Arc<Mutex<Open>>,
    transfers: Semaphore,
}

pub(crate) struct Offer {
    /// Where the verdict goes. The offer outlives the connection.
    pub(crate) peer: Peer,
    pub(crate) serial: u64,
    pub(crate) size: u64,
    pub(crate) purpose: Purpose,
}

pub(crate) enum Purpose {
    Torrent(AddOptions),
    Files { path: String },
}

/// Offers are found by their token's hash, so that the time of a look-up says nothing of a token.
type Key = [u8; 20];

#[derive(Default)]
struct Open {
    offers: HashMap<Key, (Offer, AbortHandle)>,
    per_connection: HashMap<u64, usize>,
}

impl Offers {
    pub(crate) fn new() -> Self {
        Self {
            open: Arc::default(),
            transfers: Semaphore::new(MAX_TRANSFERS),
        }
    }

    pub(crate) fn make(
        &self,
        peer: &Peer,
        serial: u64,
        size: u64,
        purpose: Purpose,
    ) -> Result<ServerMessage, CommandError> {
        let mut open = self.open.lock();
        let held = open.per_connection.get(&peer.id()).copied().unwrap_or(0);
        if held >= MAX_OFFERS_PER_CONNECTION || open.offers.len() >= MAX_OFFERS {
            return Err(CommandError::invalid("too many transfer offers are unused"));
        }
        let token = token::random();
        let key = Sha1::digest(&token).into();
        let (all, lifetime) = (Arc::clone(&self.open), tokio::time::sleep(LIFETIME));
        let expiry = tokio::spawn(async move {
            lifetime.await;
            all.lock().remove(&key);
        });
        let offer = Offer {
            peer: peer.clone(),
            serial,
            size,
            purpose,
        };
        open.per_connection.insert(peer.id(), held + 1);
        open.offers.insert(key, (offer, expiry.abort_handle()));
        Ok(ServerMessage::TransferOffer {
            serial,
            expires: SystemTime::now() + LIFETIME,
            token: token.into(),
            size,
        })
    }

    /// Uses an offer up. One whose client has been revoked since is void.
    pub(crate) fn take(&self, token: &str) -> Option<Offer> {
        let offer = self.open.lock().remove(&Sha1::digest(token).into())?;
        (offer.peer.close_reason() != Some(CloseReason::Revoked)).then_some(offer)
    }

    pub(crate) async fn turn(&self) -> Option<SemaphorePermit<'_>> {
        self.transfers.acquire().await.ok()
    }
}

impl Open {
    fn remove(&mut self, key: &Key) -> Option<Offer> {
        let (offer, expiry) = self.offers.remove(key)?;
        expiry.abort();
        if let Some(held @ 2..) = self.per_connection.remove(&offer.peer.id()) {
            self.per_connection.insert(offer.peer.id(), held - 1);
        }
        Some(offer)
    }
}
