//! Uploads that have been allowed.
//!
//! Offers are in a table, since an upload may reach another node than the one with the socket. The
//! node that it reaches claims the offer there, and sends the verdict back the same way.

mod offer;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use isogloss_core::storage::{Change, Replica, Storage, StorageError, Table, TableSpec};
use isogloss_core::{CloseReason, Hub, Peer};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use sha1::{Digest, Sha1};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::Instant;

pub(crate) use self::offer::{Offer, Purpose};
use self::offer::{Socket, Uploader};
use crate::wire::ServerMessage;
use crate::{CommandError, token};

const LIFETIME: Duration = Duration::from_secs(120);
const MAX_OFFERS: usize = 65_536;
const MAX_OFFERS_PER_CONNECTION: usize = 1024;
/// How many uploads are received at once. More wait their turn.
const MAX_TRANSFERS: usize = 32;

pub(crate) struct Offers {
    book: Arc<Book>,
    table: Box<dyn Table>,
    transfers: Semaphore,
}

/// A value of the table. Each has a random key, and is removed by any node once it has expired.
#[derive(Serialize, Deserialize)]
struct Entry {
    expires: SystemTime,
    fact: Fact,
}

/// Offers are found by their token's hash, so that neither the table nor the time of a look-up says
/// anything of a token.
type Hash = [u8; 20];

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Fact {
    Offer(Hash, Box<Offer>),
    /// The first of these for an offer wins it.
    Claim(Hash),
    Verdict(Socket, String),
}

struct Book {
    node: String,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    unused: HashMap<Hash, Offer>,
    /// A table is loaded in any order, so a claim may come before its offer.
    used: HashSet<Hash>,
    per_socket: HashMap<Socket, usize>,
    /// Every entry by its key, with its end and the offer that it is about.
    entries: HashMap<String, (Instant, Option<Hash>)>,
    by_expiry: BTreeSet<(Instant, String)>,
    /// This node's claims in flight by their keys, each with what it has won.
    claims: HashMap<String, Option<Offer>>,
    /// This node's connections that have had offers. An offer outlives its connection.
    peers: HashMap<u64, Peer>,
}

impl Offers {
    pub(crate) async fn open(storage: &dyn Storage, tenant: &str) -> Result<Self, StorageError> {
        let book = Arc::new(Book {
            node: token::random(),
            state: Mutex::default(),
        });
        let spec = TableSpec::volatile(format!("synapse-uploads-{tenant}"), 1);
        Ok(Self {
            table: storage.open(spec, book.clone()).await?,
            book,
            transfers: Semaphore::new(MAX_TRANSFERS),
        })
    }

    pub(crate) async fn make(
        &self,
        peer: &Peer,
        serial: u64,
        size: u64,
        purpose: Purpose,
    ) -> Result<ServerMessage, CommandError> {
        let socket = Socket {
            node: self.book.node.clone(),
            id: peer.id(),
        };
        self.sweep().await?;
        {
            let mut state = self.book.state.lock();
            let held = state.per_socket.get(&socket).copied().unwrap_or(0);
            if held >= MAX_OFFERS_PER_CONNECTION || state.unused.len() >= MAX_OFFERS {
                return Err(CommandError::invalid("too many transfer offers are unused"));
            }
            state.remember(peer);
        }
        let token = token::random();
        let offer = Offer {
            socket,
            uploader: peer.principal().as_ref().map(Uploader::from),
            made: SystemTime::now(),
            serial,
            size,
            purpose,
        };
        let expires = offer.made + LIFETIME;
        let fact = Fact::Offer(Sha1::digest(&token).into(), Box::new(offer));
        self.record(token::random(), fact).await?;
        Ok(ServerMessage::TransferOffer {
            serial,
            expires,
            token: token.into(),
            size,
        })
    }

    /// Uses an offer up. One whose client has been revoked since is void.
    pub(crate) async fn take(&self, hub: &Hub, token: &str) -> Result<Option<Offer>, CommandError> {
        let (hash, key) = (Sha1::digest(token).into(), token::random());
        self.sweep().await?;
        {
            let mut state = self.book.state.lock();
            if !state.unused.contains_key(&hash) {
                return Ok(None);
            }
            state.claims.insert(key.clone(), None);
        }
        let claimed = self.record(key.clone(), Fact::Claim(hash)).await;
        let won = self.book.state.lock().claims.remove(&key).flatten();
        claimed?;
        let Some(offer) = won else { return Ok(None) };
        let reason = self
            .book
            .peer(&offer.socket)
            .and_then(|it| it.close_reason());
        let is_void = reason == Some(CloseReason::Revoked) || offer.is_revoked(hub).await;
        Ok((!is_void).then_some(offer))
    }

    /// Sends a message on the socket that asked for the offer.
    pub(crate) async fn answer(&self, offer: &Offer, verdict: &ServerMessage) {
        if let Some(peer) = self.book.peer(&offer.socket) {
            return peer.send_json(verdict);
        }
        let verdict = Fact::Verdict(offer.socket.clone(), json(verdict));
        // A failure is logged, and the uploader has its own answer.
        let _ = self.record(token::random(), verdict).await;
    }

    pub(crate) async fn turn(&self) -> Option<SemaphorePermit<'_>> {
        self.transfers.acquire().await.ok()
    }

    async fn record(&self, key: String, fact: Fact) -> Result<(), CommandError> {
        let expires = SystemTime::now() + LIFETIME;
        let entry = json(&Entry { expires, fact });
        self.write(vec![Change::put(key, entry)]).await
    }

    async fn sweep(&self) -> Result<(), CommandError> {
        let now = Instant::now();
        let removals: Vec<_> = (self.book.state.lock().by_expiry.iter())
            .take_while(|(expiry, _)| *expiry <= now)
            .map(|(_, key)| Change::delete(key))
            .collect();
        match removals.is_empty() {
            true => Ok(()),
            false => self.write(removals).await,
        }
    }

    async fn write(&self, changes: Vec<Change>) -> Result<(), CommandError> {
        self.table.write(changes).await.map_err(|error| {
            tracing::error!(%error, "a Synapse upload could not be shared with the other nodes");
            CommandError::internal("the transfer could not be arranged")
        })
    }
}

impl Book {
    fn peer(&self, socket: &Socket) -> Option<Peer> {
        let peer = self.state.lock().peers.get(&socket.id).cloned();
        peer.filter(|_| socket.node == self.node)
    }
}

impl Replica for Book {
    fn apply(&self, changes: &[Change]) {
        for change in changes {
            let mut state = self.state.lock();
            let key = change.key().to_owned();
            state.forget(&key);
            let entry = change.value().map(|it| serde_json::from_slice(it));
            let Some(Ok(Entry { expires, fact })) = entry else {
                continue;
            };
            let left = expires
                .duration_since(SystemTime::now())
                .unwrap_or_default();
            let expiry = Instant::now() + left.min(LIFETIME);
            let offered = match &fact {
                Fact::Offer(hash, _) | Fact::Claim(hash) => Some(*hash),
                Fact::Verdict(..) => None,
            };
            state.entries.insert(key.clone(), (expiry, offered));
            state.by_expiry.insert((expiry, key.clone()));
            match fact {
                Fact::Offer(hash, _) if state.used.contains(&hash) => {}
                Fact::Offer(hash, offer) => {
                    *state.per_socket.entry(offer.socket.clone()).or_default() += 1;
                    state.unused.insert(hash, *offer);
                }
                Fact::Claim(hash) => {
                    state.used.insert(hash);
                    let offer = state.withdraw(&hash);
                    state.claims.entry(key).and_modify(|won| *won = offer);
                }
                Fact::Verdict(socket, text) => {
                    drop(state);
                    self.peer(&socket).inspect(|peer| peer.send(text));
                }
            }
        }
    }
}

impl State {
    fn remember(&mut self, peer: &Peer) {
        if self.peers.len() == self.peers.capacity() {
            let offered: BTreeSet<_> = self.per_socket.keys().map(|it| it.id).collect();
            (self.peers).retain(|id, it| it.close_reason().is_none() || offered.contains(id));
        }
        self.peers.insert(peer.id(), peer.clone());
    }

    fn forget(&mut self, key: &str) {
        if let Some((key, (expiry, offered))) = self.entries.remove_entry(key) {
            self.by_expiry.remove(&(expiry, key));
            if let Some(hash) = offered {
                self.used.remove(&hash);
                self.withdraw(&hash);
            }
        }
    }

    fn withdraw(&mut self, hash: &Hash) -> Option<Offer> {
        let offer = self.unused.remove(hash)?;
        if let Some(held @ 2..) = self.per_socket.remove(&offer.socket) {
            self.per_socket.insert(offer.socket.clone(), held - 1);
        }
        Some(offer)
    }
}

fn json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("our own types always serialise")
}
