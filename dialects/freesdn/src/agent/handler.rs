//! The application's side of the channel.

use isogloss_core::{Json, async_trait};
use serde::{Deserialize, Serialize};

use super::Report;

/// Hears from the agents that are connected to this node. One connection's calls come one at a
/// time and in order, and may send commands and wait for them.
#[async_trait]
pub trait Handler: Send + Sync + 'static {
    /// Notes a new connection, and gives the schedules that the agent is to follow. They replace
    /// all that it has, its config file's too. With `None`, the default, it keeps those; so it does
    /// if the list makes a frame of over 1 MiB.
    async fn connected(&self, agent: &Agent) -> Option<Vec<Json>> {
        let _ = agent;
        None
    }

    /// Takes a report of any type, heartbeats and the answers to commands included. While 512,
    /// or 32 MiB of them, wait for this, the agent is not read from.
    async fn report(&self, agent: &Agent, report: Report);

    /// Notes the end of a connection, after its last report.
    async fn disconnected(&self, agent: &Agent) {
        let _ = agent;
    }
}

/// A connected agent.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Agent {
    pub(super) id: String,
    pub(super) tenant: String,
    pub(super) site_id: String,
    pub(super) heartbeat: Option<Json>,
}

impl Agent {
    /// Its id, which no agent of any other organization has.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Its organization.
    pub fn tenant(&self) -> &str {
        &self.tenant
    }

    /// Its site.
    pub fn site_id(&self) -> &str {
        &self.site_id
    }

    /// In [`Agents::connected`](super::Agents::connected), the payload of its latest heartbeat,
    /// unless that is over 64 KiB.
    pub fn heartbeat(&self) -> Option<&Json> {
        self.heartbeat.as_ref()
    }
}

/// The handler of an application that only sends commands.
pub(super) struct IgnoreReports;

#[async_trait]
impl Handler for IgnoreReports {
    async fn report(&self, _: &Agent, _: Report) {}
}
