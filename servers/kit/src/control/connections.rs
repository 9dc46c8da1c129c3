//! One user's connections, on this node or on all: listing them, and ending them.

use isogloss_core::http::{self, Request, RequestExt, StatusCode};
use isogloss_core::{CloseReason, ConnectionId, DEFAULT_TENANT, Hub, Peer, Principal};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::names::{check_name, default_tenant};
use super::stats::Connection;
use super::{Answer, Control, Failure, body};

const LIST: &str = "connections";
const CLOSE: &str = "disconnect";

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Selection {
    #[serde(default = "default_tenant")]
    tenant: String,
    user: Option<String>,
    #[serde(default)]
    anonymous: bool,
    id: Option<u64>,
    connection: Option<ConnectionId>,
    #[serde(default)]
    all_nodes: bool,
}

/// Has the hub answer what any node's control API asks.
pub(super) fn answer_for(hub: &Hub) {
    hub.answer(LIST, async |hub, wanted: Selection| wanted.list(&hub));
    hub.answer(CLOSE, async |hub, wanted: Selection| wanted.close(&hub));
}

pub(super) async fn disconnect(control: Control, request: Request) -> Answer {
    let wanted: Selection = body::json(request).await?;
    wanted.check()?;
    if !wanted.all_nodes {
        return ok(json!({ "disconnected": wanted.close(control.hub()) }));
    }
    let (counts, silent) = wanted.ask_all::<usize>(control.hub(), CLOSE).await?;
    ok(json!({ "disconnected": counts.iter().sum::<usize>(), "silent_nodes": silent }))
}

pub(super) async fn connections(control: Control, request: Request) -> Answer {
    let wanted = Selection {
        tenant: request
            .query("tenant")
            .unwrap_or(DEFAULT_TENANT.into())
            .into(),
        user: request.query("user").map(Into::into),
        all_nodes: (request
            .query("all_nodes")
            .map_or(Ok(false), |it| it.parse()))
        .map_err(|_| Failure::bad_request("`all_nodes` must be `true` or `false`"))?,
        ..Selection::default()
    };
    wanted.check()?;
    if !wanted.all_nodes {
        return ok(json!({ "connections": wanted.list(control.hub()) }));
    }
    let (lists, silent) = wanted.ask_all::<Vec<Value>>(control.hub(), LIST).await?;
    ok(json!({ "connections": lists.concat(), "silent_nodes": silent }))
}

impl Selection {
    fn check(&self) -> Result<(), Failure> {
        if self.all_nodes && self.id.is_some() {
            let problem = "an `id` is of one node, so give `connection` with `all_nodes`";
            return Err(Failure::bad_request(problem));
        }
        match (&self.user, self.anonymous) {
            (Some(_), true) => Err(Failure::bad_request("give `user` or `anonymous`, not both")),
            (None, true) => Ok(()),
            (user, false) => {
                check_name("tenant", &self.tenant)?;
                check_name("user", user.as_deref().unwrap_or_default())
            }
        }
    }

    fn peers(&self, hub: &Hub) -> Vec<Peer> {
        let is_anonymous = |who: Principal| who.tenant() == self.tenant && who.user().is_empty();
        let mut peers = match &self.user {
            Some(user) => hub.peers_of(&self.tenant, user),
            None => (hub.peers().into_iter())
                .filter(|peer| peer.principal().is_some_and(is_anonymous))
                .collect(),
        };
        peers.retain(|peer| {
            peer.close_reason().is_none()
                && self.id.is_none_or(|id| id == peer.id())
                && self.connection.is_none_or(|id| id == peer.connection_id())
        });
        peers
    }

    fn list(&self, hub: &Hub) -> Vec<Connection> {
        self.peers(hub).iter().map(Connection::from).collect()
    }

    fn close(&self, hub: &Hub) -> usize {
        let peers = self.peers(hub);
        (peers.iter()).for_each(|peer| peer.close(CloseReason::Normal));
        peers.len()
    }

    /// The answers, and how many nodes gave none.
    async fn ask_all<A: DeserializeOwned>(
        &self,
        hub: &Hub,
        name: &str,
    ) -> Result<(Vec<A>, usize), Failure> {
        let answers = hub.ask_all(name, self).await;
        let answers = answers.map_err(Failure::unavailable)?;
        let silent = answers.iter().filter(|it| it.is_none()).count();
        Ok((answers.into_iter().flatten().collect(), silent))
    }
}

fn ok(answer: Value) -> Answer {
    Ok(http::json(StatusCode::OK, &answer))
}
