//! Staying subscribed, and handing what comes to the hub.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures_util::FutureExt;
use isogloss_core::{CloseReason, Event, Hub, Skip};
use redis::{ConnectionAddr, Msg, Value, cmd};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::address::Address;
use super::link::{Link, PATIENCE};
use super::{FeedState, RedisFeed};

/// How long a start waits for its first attempt, so that its first clients miss nothing.
const START_WAIT: Duration = Duration::from_secs(2);

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// The messages that have come are delivered together, up to about these limits.
const BATCH_BYTES: usize = 256 * 1024;
const BATCH_MESSAGES: usize = 4096;

struct Listener {
    hub: Hub,
    address: Address,
    feed: RedisFeed,
    state: Arc<FeedState>,
}

pub(super) async fn start(hub: &Hub, address: Address, feed: RedisFeed, state: Arc<FeedState>) {
    let hub = hub.clone();
    let (trying, tried) = oneshot::channel();
    tokio::spawn(
        Listener {
            hub,
            address,
            feed,
            state,
        }
        .run(trying),
    );
    drop(timeout(START_WAIT, tried).await);
}

impl Listener {
    async fn run(self, trying: oneshot::Sender<()>) {
        let dialect = self.state.dialect;
        let (mut trying, mut pause, mut reported) = (Some(trying), FIRST_PAUSE, String::new());
        loop {
            match self.subscribe().await {
                Ok((server, link)) => {
                    self.close_what_missed_events();
                    self.state.is_connected.store(true, Relaxed);
                    tracing::info!(dialect, %server, "listening to Redis");
                    trying = None;
                    let Err(cause) = tokio::select! {
                        ended = self.pass_on(link) => ended,
                        moved = self.watch_master(&server) => moved,
                    };
                    self.state.is_connected.store(false, Relaxed);
                    self.state.gaps.fetch_add(1, Relaxed);
                    tracing::warn!(dialect, %server, "lost Redis, and its events until it is back: {cause:#}");
                    (pause, reported) = (FIRST_PAUSE, String::new());
                }
                Err(cause) => {
                    let cause = format!("{cause:#}");
                    if cause != reported {
                        tracing::warn!(dialect, "waiting for Redis: {cause}");
                    }
                    reported = cause;
                }
            }
            drop(trying.take());
            sleep(pause).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    async fn subscribe(&self) -> Result<(ConnectionAddr, Link)> {
        let server = self.address.locate().await?;
        let subscribed = async {
            let mut link = self.address.connect(&server).await?;
            link.ask(cmd(self.feed.command).arg(&self.feed.channel))
                .await?;
            anyhow::Ok(link)
        };
        let link = subscribed.await.with_context(|| server.to_string())?;
        Ok((server, link))
    }

    fn close_what_missed_events(&self) {
        let peers = self.feed.closes_on_gap.then(|| self.hub.peers());
        for peer in peers
            .iter()
            .flatten()
            .filter(|peer| peer.dialect() == self.state.dialect)
        {
            peer.close(CloseReason::TryAgain);
        }
    }

    /// A master that its sentinels have given up may keep its subscribers, and tell them nothing.
    async fn watch_master(&self, server: &ConnectionAddr) -> Result<Infallible> {
        loop {
            sleep(PATIENCE).await;
            match self.address.locate().await {
                Ok(master) if master != *server => bail!("the master is now {master}"),
                _ => {}
            }
        }
    }

    /// Nothing is read while a batch is delivered, so one batch is all that is ever held.
    async fn pass_on(&self, mut link: Link) -> Result<Infallible> {
        loop {
            let first = match timeout(PATIENCE, link.next()).await {
                Ok(reply) => reply,
                Err(_) => link.ask(&cmd("PING")).await,
            };
            let (mut events, mut bytes, mut outcome) = (Vec::new(), 0, Ok(()));
            let arrived = std::iter::from_fn(|| link.next().now_or_never());
            for reply in [first].into_iter().chain(arrived).take(BATCH_MESSAGES) {
                match reply {
                    Ok(reply) => bytes += self.take(reply, &mut events),
                    Err(error) => outcome = Err(error),
                }
                if outcome.is_err() || bytes >= BATCH_BYTES {
                    break;
                }
            }
            self.hub.deliver(&events).await;
            outcome?;
            // The hub yields only if it had something to deliver.
            tokio::task::coop::consume_budget().await;
        }
    }

    /// Adds the reply's event, if it has one, and gives the length of its message.
    fn take(&self, reply: Value, events: &mut Vec<Event>) -> usize {
        let Some(message) = Msg::from_owned_value(reply) else {
            return 0;
        };
        let (dialect, bytes) = (self.state.dialect, message.get_payload_bytes());
        self.state.messages.fetch_add(1, Relaxed);
        let event = (self.feed.read)(message.get_channel_name(), bytes);
        match event.and_then(|event| event.map(checked).transpose()) {
            Ok(event) => events.extend(event.map(|event| event.with_dialect(dialect))),
            Err(reason) => {
                self.hub
                    .report_skip(dialect, &Event::new(&self.feed.channel), reason);
                tracing::warn!(dialect, %reason, "skipped a message from Redis");
            }
        }
        bytes.len()
    }
}

/// What a publish would refuse.
fn checked(event: Event) -> Result<Event, Skip> {
    let fits = |name: &str| (1..=Event::MAX_NAME_BYTES).contains(&name.len());
    if !fits(event.tenant()) || !fits(event.topic()) {
        Err(Skip::new("its tenant or topic is empty, or too long"))
    } else if event
        .id()
        .is_some_and(|id| id.len() > Event::MAX_NAME_BYTES)
    {
        Err(Skip::new("its id is too long"))
    } else {
        Ok(event)
    }
}
