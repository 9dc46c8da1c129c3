//! The other nodes, as far as their pulses tell.
//!
//! Nothing is routed or decided by this list. It says whom to wait for, briefly, so that a write is
//! in force everywhere when it is acknowledged. And it shows messages lost between two NATS
//! servers, of which the clients of neither are told.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{join_all, select_ok};
use isogloss_core::{BoxError, Unavailable};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::{HEARTBEAT, Link, NodeId, SILENCE};
use crate::socket::Message;
use crate::stream::Journal;
use crate::wire::{self, Postscript, Pulse, Signal};

/// How long a node is waited for. After that it is not asked again until its next pulse.
const PATIENCE: Duration = Duration::from_secs(2);

/// How long one node of a server has to answer before the others there are asked.
const HEAD_START: Duration = Duration::from_millis(100);

const PRESUMED_GONE: Duration = Duration::from_secs(5);
const FORGOTTEN: Duration = Duration::from_secs(3600);

const LINKS_REMEMBERED: usize = 16;

const LOSS: &str = "messages were lost between its servers";

#[derive(Default)]
pub(crate) struct Neighbours(Mutex<HashMap<NodeId, Neighbour>>);

/// What a node remembers of its earlier links.
#[derive(Default)]
pub(crate) struct Past {
    /// The latest, each with the last of its pulses that its server passed on.
    links: Mutex<Vec<(NodeId, u64)>>,
    first_release_heard: Mutex<Option<Instant>>,
}

struct Neighbour {
    server: String,
    pulse: u64,
    heard: Instant,
    answers: bool,
    /// Whether we have heard how it ended.
    has_ended: bool,
}

impl Past {
    pub(super) fn links(&self) -> Vec<(NodeId, u64)> {
        self.links.lock().clone()
    }

    /// Whether a node of the first release runs, or did a moment ago and may be reconnecting.
    pub(crate) fn has_first_release(&self) -> bool {
        let heard = self.first_release_heard.lock();
        heard.is_some_and(|heard| heard.elapsed() < 4 * SILENCE)
    }

    fn note(&self, link: NodeId, pulse: u64) {
        let mut links = self.links.lock();
        links.retain(|(id, _)| *id != link);
        links.insert(0, (link, pulse));
        links.truncate(LINKS_REMEMBERED);
    }
}

impl Neighbours {
    /// Notes that a link ended with this pulse, and tells whether we missed that.
    fn end(&self, node: NodeId, pulse: u64) -> bool {
        self.0.lock().get_mut(&node).is_some_and(|it| {
            (it.has_ended, it.answers) = (true, false);
            it.pulse < pulse
        })
    }

    /// The present nodes of each server but `except`, the one last heard first.
    fn by_server(&self, except: Option<&str>) -> Vec<Vec<NodeId>> {
        let all = self.0.lock();
        let mut present: Vec<_> = (all.iter())
            .filter(|(_, it)| it.answers && Some(it.server.as_str()) != except)
            .filter(|(_, it)| it.heard.elapsed() < PRESUMED_GONE)
            .collect();
        present.sort_by_key(|(_, it)| (&it.server, Reverse(it.heard)));
        let servers = present.chunk_by(|a, b| a.1.server == b.1.server);
        let ids = servers.map(|nodes| nodes.iter().map(|(id, _)| **id).collect());
        ids.collect()
    }
}

impl Link {
    /// Takes `node`'s word that its last pulse had this number. One that did not come may have been
    /// lost together with events. Tells whether the node is new to us.
    pub(crate) fn check_pulse(&self, node: NodeId, number: u64) -> Result<bool, &'static str> {
        if node == self.id {
            return Ok(false);
        }
        let mut all = self.neighbours.0.lock();
        if let Some(known) = all.get(&node) {
            return if known.pulse < number {
                Err(LOSS)
            } else {
                Ok(false)
            };
        }
        all.retain(|_, it| it.heard.elapsed() < FORGOTTEN);
        let stranger = Neighbour {
            server: String::new(),
            pulse: number,
            heard: Instant::now(),
            answers: false,
            has_ended: false,
        };
        all.insert(node, stranger);
        drop(all);
        if number > 0 && self.is_clustered {
            // It has been out of our hearing. That is so when we have just joined, and have no
            // clients yet, or when its server was cut off from ours.
            self.local.interrupt();
        }
        Ok(true)
    }

    /// Waits until the other nodes have applied a stream up to `position`, or have had their time.
    pub(crate) async fn reach_all(&self, stream: &str, position: u64) {
        let signal = Signal::Reach(stream.into(), position);
        let nodes = self.neighbours.by_server(None).into_iter().flatten();
        join_all(nodes.map(|node| self.ask(node, &signal))).await;
    }

    /// Waits until each other node has applied a stream up to `position`, or has stopped admitting
    /// clients, as it does when it has not been up to date for `lease`.
    pub(crate) async fn reach_or_outlast_all(&self, stream: &str, position: u64, lease: Duration) {
        let (signal, now) = (Signal::Reach(stream.into(), position), Instant::now());
        let nodes: Vec<_> = (self.neighbours.0.lock().iter())
            .filter(|(_, it)| !it.has_ended && it.heard + SILENCE > now)
            .map(|(node, it)| (*node, (now + lease).min(it.heard + SILENCE)))
            .collect();
        let outlast = async |(node, deadline)| {
            let answer = timeout_at(deadline, self.request(node, &signal)).await;
            // A lone server knows that a node is gone. One of several may only have lost its route.
            if matches!(answer, Ok(Ok(false))) && self.is_clustered {
                sleep_until(deadline).await;
            }
        };
        join_all(nodes.into_iter().map(outlast)).await;
    }

    /// Whether a node of another server fell silent at about that time, or since, without a last
    /// word. If our server was cut off then, nothing else would show that its events were lost.
    pub(crate) fn has_lost_touch(&self, since: Instant) -> bool {
        let margin = 2 * HEARTBEAT;
        let all = self.neighbours.0.lock();
        let mut open = all
            .values()
            .filter(|it| !it.has_ended && it.server != self.server);
        open.any(|it| it.heard + margin > since && it.heard.elapsed() > margin)
    }

    /// Waits until all that we sent has got to each other server, as one node there attests.
    pub(super) async fn reach_other_servers(&self) -> Result<(), Unavailable> {
        let servers = self.neighbours.by_server(Some(&self.server));
        let ask_any = |nodes: Vec<NodeId>| {
            select_ok(nodes.into_iter().enumerate().map(|(place, node)| {
                Box::pin(async move {
                    if place > 0 {
                        sleep(HEAD_START).await;
                    }
                    self.ask(node, &Signal::Ping).await.ok_or(())
                })
            }))
        };
        let answers = join_all(servers.into_iter().map(ask_any)).await;
        if answers.iter().any(Result::is_err) {
            // They are dead or cut off. The side without JetStream's majority must be the one to stop.
            self.require(self.account()).await?;
        }
        Ok(())
    }

    async fn ask(&self, node: NodeId, signal: &Signal) -> Option<()> {
        let request = self.request(node, signal);
        if let Ok(Ok(true)) = timeout_at(Instant::now() + PATIENCE, request).await {
            return Some(());
        }
        self.neighbours.0.lock().get_mut(&node)?.answers = false;
        None
    }
}

pub(super) fn on_pulse(link: &Arc<Link>, message: &Message) -> Result<(), BoxError> {
    let (pulse, rest) = wire::decode::<Pulse>(&message.payload)?;
    let postscript = if rest.is_empty() {
        *link.local.past.first_release_heard.lock() = Some(Instant::now());
        Postscript::default()
    } else {
        rmp_serde::from_slice(&rest)?
    };
    if pulse.node == link.id {
        link.local.past.note(link.id, pulse.number);
        return Ok(());
    }
    if (pulse.earlier.iter()).any(|&(node, last)| link.neighbours.end(node, last)) {
        return Err(LOSS.into());
    }
    let previous = pulse.number.saturating_sub(1);
    let is_new = link.check_pulse(pulse.node, previous)?;
    let neighbour = Neighbour {
        server: pulse.server,
        pulse: pulse.number,
        heard: Instant::now(),
        answers: !postscript.is_leaving,
        has_ended: postscript.is_leaving,
    };
    link.neighbours.0.lock().insert(pulse.node, neighbour);
    if is_new && previous == 0 {
        // A newcomer need not wait for our next beat to learn of us.
        let link = Arc::clone(link);
        tokio::spawn(async move { link.pulse().await });
    }
    Ok(())
}

/// Replies to `request` once the journals have got to `position`.
pub(super) fn answer(
    link: &Arc<Link>,
    request: Message,
    journals: Vec<Arc<Journal>>,
    position: u64,
) {
    let Some(reply) = request.reply else { return };
    let link = Arc::clone(link);
    tokio::spawn(async move {
        for journal in journals {
            // One that is catching up keeps this node unready until it is there.
            journal.expect(position);
            let _ = journal.applied_here(&link, position).await;
        }
        link.send(&reply, Bytes::new()).await
    });
}
