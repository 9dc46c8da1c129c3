//! An authenticated agent's connection: its presence, its timers, and its reports' way to the
//! application. These run in a task of their own, which outlives the socket to finish its work.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use isogloss_core::{CloseReason, Json, Message, Peer, Throttle};
use serde_json::json;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch};
use tokio::time::{Instant, interval_at, sleep};

use super::dialect::Shared;
use super::{Agent, Command, Report};
use crate::stamp::Uuid;

const HEALTH_INTERVAL: Duration = Duration::from_secs(30);
const HEALTH_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_SHARED_HEARTBEAT_BYTES: usize = 64 * 1024;

/// An agent that was offline sends up to 500 reports at once, and never again. They are read
/// without delay, since it hangs up if a ping waits behind them for long.
const BACKLOG: u32 = 500;
const QUEUED_REPORTS: usize = 512;
const QUEUED_BYTES: usize = 32 << 20;

/// A report, and its share of [`QUEUED_BYTES`].
type Queued = (Report, OwnedSemaphorePermit);

/// The session's end. Dropping it ends the agent's presence.
pub(super) struct Link {
    task: Arc<Task>,
    reports: mpsc::Sender<Queued>,
    room: Arc<Semaphore>,
    pace: Throttle<()>,
    heartbeats: watch::Sender<Option<Json>>,
    heard_at: Instant,
}

struct Task {
    shared: Arc<Shared>,
    peer: Peer,
    agent: Agent,
    connection: String,
    _at_work: watch::Receiver<()>,
}

impl Link {
    pub(super) fn start(shared: &Arc<Shared>, peer: &Peer, agent: Agent) -> Self {
        let task = Arc::new(Task {
            shared: Arc::clone(shared),
            peer: peer.clone(),
            agent,
            connection: Uuid::new().to_string(),
            _at_work: shared.at_work.subscribe(),
        });
        let (reports, report_queue) = mpsc::channel(QUEUED_REPORTS);
        let (heartbeats, latest_heartbeat) = watch::channel(None);
        tokio::spawn(Arc::clone(&task).run(report_queue, latest_heartbeat));
        let rate = shared.reports_per_second;
        Self {
            task,
            reports,
            room: Arc::new(Semaphore::new(QUEUED_BYTES)),
            pace: Throttle::new(BACKLOG.max(rate), Duration::from_secs(1) / rate),
            heartbeats,
            heard_at: Instant::now(),
        }
    }

    pub(super) fn agent(&self) -> &Agent {
        &self.task.agent
    }

    /// Acts on a message, and returns when the next may be read.
    pub(super) async fn take(&mut self, message: &Message) {
        let report = message.as_text().and_then(|text| Report::decode(text).ok());
        if let Some(heartbeat) = report.as_ref().filter(|report| report.is_heartbeat()) {
            let payload = heartbeat.payload.as_ref();
            let small = payload.filter(|json| json.as_str().len() <= MAX_SHARED_HEARTBEAT_BYTES);
            self.heartbeats.send_replace(small.cloned());
            self.heard_at = Instant::now();
        }
        let mut heard_at = self.heard_at;
        // Heartbeats may wait behind this message, so the last one stands in for them meanwhile.
        let stand_in = async {
            let interval = self.task.shared.heartbeat_timeout / 3;
            loop {
                sleep(interval.saturating_sub(heard_at.elapsed())).await;
                self.heartbeats.send_modify(|_| {});
                heard_at = Instant::now();
            }
        };
        tokio::select! {
            biased;
            () = self.pass_on(report, message.as_bytes().len()) => {}
            () = stand_in => {}
        }
        self.heard_at = heard_at;
    }

    async fn pass_on(&self, report: Option<Report>, bytes: usize) {
        if let Some(report) = report {
            let exchange = &self.task.shared.exchange;
            let is_answer = exchange.answer(&self.task.connection, &report).await;
            let room = Arc::clone(&self.room).acquire_many_owned(bytes.min(QUEUED_BYTES) as u32);
            let room = room.await.expect("the semaphore is never closed");
            if self.reports.send((report, room)).await.is_err() {
                return self.task.peer.close(CloseReason::Internal);
            }
            if is_answer {
                return;
            }
        }
        while let Err(wait) = self.pace.take(()) {
            sleep(wait).await;
        }
    }
}

impl Task {
    async fn run(
        self: Arc<Self>,
        reports: mpsc::Receiver<Queued>,
        heartbeats: watch::Receiver<Option<Json>>,
    ) {
        let exchange = &self.shared.exchange;
        let since = exchange.board.next_since(&self.agent.id);
        let announced = exchange.announce(&self.connection, since, self.agent.clone());
        if let Err(error) = announced.await {
            tracing::warn!(agent = self.agent.id, %error, "an agent cannot be announced");
            return self.peer.close(CloseReason::TryAgain);
        }
        let id = &self.agent.id;
        let message = format!("Connected as {id}");
        let greeting = json!({"type": "auth_success", "message": message, "agent_id": id});
        self.peer.send_json(&greeting);
        exchange.board.hold(id, &self.connection, &self.peer);
        // Apart, so that a handler that panics cannot leave the agent present.
        tokio::spawn(Arc::clone(&self).forward(reports));
        self.keep_watch(since, heartbeats).await;
        exchange.withdraw(id, &self.connection).await;
    }

    async fn forward(self: Arc<Self>, mut reports: mpsc::Receiver<Queued>) {
        let handler = &self.shared.handler;
        let schedules = handler.connected(&self.agent).await;
        let payload = schedules.map(|list| Json::encode(&BTreeMap::from([("schedules", list)])));
        if let Some(Ok(payload)) = payload {
            self.tell(Command::new("update_schedule").with_payload(payload));
        }
        while let Some((report, _room)) = reports.recv().await {
            handler.report(&self.agent, report).await;
        }
        handler.disconnected(&self.agent).await;
    }

    /// Returns when the connection has ended.
    async fn keep_watch(&self, since: u64, mut heartbeats: watch::Receiver<Option<Json>>) {
        let mut health = interval_at(Instant::now() + HEALTH_INTERVAL, HEALTH_INTERVAL);
        let mut silence = pin!(sleep(self.shared.heartbeat_timeout));
        loop {
            tokio::select! {
                biased;
                changed = heartbeats.changed() => {
                    let Ok(()) = changed else { return };
                    silence.set(sleep(self.shared.heartbeat_timeout));
                    let heartbeat = heartbeats.borrow_and_update().clone();
                    let agent = Agent { heartbeat, ..self.agent.clone() };
                    let announced = self.shared.exchange.announce(&self.connection, since, agent);
                    if announced.await.is_err() {
                        return self.peer.close(CloseReason::TryAgain);
                    }
                }
                () = &mut silence => return self.peer.close(CloseReason::Unresponsive),
                _ = health.tick() => {
                    let command = Command::new("get_health").with_priority(1);
                    self.tell(command.with_timeout(HEALTH_TIMEOUT));
                }
            }
        }
    }

    /// Sends a command that no one waits for. Its answer is a report like any other.
    /// Only schedules can be too large.
    fn tell(&self, command: Command) {
        match command.encode(&Uuid::new().to_string()) {
            Ok(frame) => self.peer.send(frame),
            Err(error) => tracing::warn!(agent = self.agent.id, %error, "schedules were not sent"),
        }
    }
}
