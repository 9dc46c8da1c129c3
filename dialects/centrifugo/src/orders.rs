//! What the API has a user's connections do, on whichever nodes they are.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use isogloss_core::{CloseReason, ConnectionId, Hub, Peer};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use crate::dialect::NAME;
use crate::token::Terms;

pub(crate) const QUESTION: &str = "centrifugo.order";

/// How long the API waits for a session that is busy. The order is carried out all the same.
const PATIENCE: Duration = Duration::from_secs(2);

const MAX_WAITING: usize = 1024;

#[derive(Serialize, Deserialize)]
pub(crate) enum Order {
    Subscribe(String, Terms),
    /// With no channel, from all.
    Unsubscribe(String),
    Disconnect(u16, String),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Addressed {
    pub(crate) tenant: String,
    pub(crate) user: String,
    pub(crate) client: Option<String>,
    pub(crate) whitelist: Vec<String>,
    pub(crate) order: Arc<Order>,
}

/// An order is done when its sender is dropped.
pub(crate) type Waiting = Vec<(Arc<Order>, oneshot::Sender<()>)>;

/// The orders that sessions have yet to take.
#[derive(Default)]
pub(crate) struct Orders(Mutex<HashMap<ConnectionId, Waiting>>);

impl Orders {
    pub(crate) async fn hand_out(&self, hub: &Hub, addressed: Addressed) {
        let peers = addressed.peers(hub);
        let done = Vec::from_iter(peers.iter().map(|peer| self.leave(peer, &addressed.order)));
        let all_done = async {
            for done in done {
                done.await.unwrap_or_default();
            }
        };
        (tokio::time::timeout(PATIENCE, all_done).await).unwrap_or_default();
    }

    pub(crate) fn take(&self, peer: &Peer) -> Waiting {
        (self.0.lock().remove(&peer.connection_id())).unwrap_or_default()
    }

    fn leave(&self, peer: &Peer, order: &Arc<Order>) -> oneshot::Receiver<()> {
        let ((doing, done), mut all) = (oneshot::channel(), self.0.lock());
        // A session takes its orders for the last time after it is closed.
        if peer.close_reason().is_none() {
            let waiting = all.entry(peer.connection_id()).or_default();
            waiting.push((Arc::clone(order), doing));
            match (&**order, waiting.len()) {
                // Its session may be busy. It finds the close frame among its orders.
                (Order::Disconnect(..), _) => peer.close(CloseReason::Normal),
                (_, ..MAX_WAITING) => peer.ring(),
                _ => peer.close(CloseReason::TryAgain),
            }
        }
        done
    }
}

impl Addressed {
    fn peers(&self, hub: &Hub) -> Vec<Peer> {
        let mut peers = match self.user.as_str() {
            "" => hub.peers(),
            user => hub.peers_of(&self.tenant, user),
        };
        peers.retain(|peer| {
            let id = peer.connection_id().to_string();
            peer.dialect() == NAME
                && (peer.principal())
                    .is_some_and(|it| it.user() == self.user && it.tenant() == self.tenant)
                && self.client.as_ref().is_none_or(|client| *client == id)
                && !self.whitelist.contains(&id)
        });
        peers
    }
}
