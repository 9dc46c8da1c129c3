//! Passing on what agents report: to FreeSDN's sockets as events, and to the backend.

use isogloss_core::{BoxError, Event, Hub, Json, async_trait};
use isogloss_freesdn::agent::{Agent, Handler, Report};
use isogloss_kit::{Callback, Reply, Setup};
use serde::{Deserialize, Serialize};

use super::NAME;

/// The value of `freesdn.agents.reports`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Destination {
    #[default]
    Events,
    Callback,
    Both,
}

pub(super) struct Reports {
    hub: Option<Hub>,
    backend: Option<Callback>,
}

#[derive(Serialize)]
struct News<'a> {
    event: &'static str,
    agent_id: &'a str,
    tenant: &'a str,
    site_id: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    report: Option<Report>,
}

#[derive(Deserialize)]
struct Welcome {
    schedules: Vec<Json>,
}

impl Reports {
    pub(super) fn new(setup: &Setup<'_>, destination: Destination) -> Result<Self, BoxError> {
        let backend = || setup.callback("freesdn.agents.reports");
        Ok(Self {
            hub: (destination != Destination::Callback).then(|| setup.hub().clone()),
            backend: (destination != Destination::Events)
                .then(backend)
                .transpose()?,
        })
    }

    /// Gives the backend's answer, if it took the news.
    async fn pass_on(
        &self,
        event: &'static str,
        agent: &Agent,
        report: Option<Report>,
    ) -> Option<Reply> {
        let news = News {
            event,
            agent_id: agent.id(),
            tenant: agent.tenant(),
            site_id: agent.site_id(),
            report,
        };
        if let Some(hub) = &self.hub
            && let Err(error) = publish(hub, &news).await
        {
            tracing::warn!(
                agent = agent.id(),
                "an agent's news was not published: {error}"
            );
        }
        let backend = self.backend.as_ref()?;
        let reply = backend.post("freesdn/agent", &news).await.ok()?;
        let status = reply.status();
        if !status.is_success() {
            backend.complain(format!("the backend answered {status} to an agent's news"));
            return None;
        }
        Some(reply)
    }
}

#[async_trait]
impl Handler for Reports {
    async fn connected(&self, agent: &Agent) -> Option<Vec<Json>> {
        let answer = self.pass_on("connected", agent, None).await;
        Some(answer?.json::<Welcome>()?.schedules)
    }

    async fn report(&self, agent: &Agent, report: Report) {
        self.pass_on("report", agent, Some(report)).await;
    }

    async fn disconnected(&self, agent: &Agent) {
        self.pass_on("disconnected", agent, None).await;
    }
}

async fn publish(hub: &Hub, news: &News<'_>) -> Result<(), BoxError> {
    let topic = match &news.report {
        Some(report) => format!("agent.report.{}", report.kind),
        None => format!("agent.{}", news.event),
    };
    let event = Event::new(topic)
        .with_tenant(news.tenant)
        .with_data(Json::encode(news)?)
        .with_dialect(NAME);
    Ok(hub.publish([event]).await?)
}
