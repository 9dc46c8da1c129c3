//! The other nodes, as far as their pulses tell.
//!
//! Nothing is routed by this list. It says whom to wait for, so that a write is
//! in force everywhere when it is acknowledged. And it shows messages lost between two NATS
//! servers, of which the clients of neither are told.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{join_all, select_ok, try_join_all};
use isogloss_core::{BoxError, Unavailable};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout_at};

use super::{LEASE, Link, NodeId, SILENCE};
use crate::socket::Message;
use crate::stream::Journal;
use crate::wire::{self, Postscript, Pulse, Signal};

/// How long a node is waited for. After that it is not asked again until its next pulse.
const PATIENCE: Duration = Duration::from_secs(2);

/// How long one node of a server has to answer before the others there are asked.
const HEAD_START: Duration = Duration::from_millis(100);

const POLL: Duration = Duration::from_millis(100);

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
    /// Whether it is on the [roster](super::roster), as no node of the first release is.
    is_member: bool,
    is_first_release: bool,
    /// Whether it is known to serve no one.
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

impl Neighbour {
    fn is_present(&self) -> bool {
        self.answers && self.heard.elapsed() < PRESUMED_GONE
    }

    /// A member may have clients however long it has been silent.
    fn is_bound(&self) -> bool {
        self.is_member && !self.has_ended
    }
}

impl Neighbours {
    pub(super) fn part_with(&self, node: NodeId) {
        self.end(node, 0);
    }

    async fn ended(&self, node: NodeId) {
        while !self.is(node, |it| it.has_ended) {
            sleep(POLL).await;
        }
    }

    /// The nodes that may have clients, each with whether it can be asked a question.
    pub(super) fn running(&self) -> Vec<(NodeId, bool)> {
        let all = self.0.lock();
        let running = (all.iter()).filter(|(_, it)| !it.has_ended && it.heard.elapsed() < SILENCE);
        (running.map(|(node, it)| (*node, !it.is_first_release))).collect()
    }

    pub(super) fn silent_members(&self) -> Vec<NodeId> {
        (self.by_server(|it| it.is_bound() && it.heard.elapsed() > SILENCE)).concat()
    }

    fn is(&self, node: NodeId, test: impl Fn(&Neighbour) -> bool) -> bool {
        self.0.lock().get(&node).is_some_and(test)
    }

    /// Notes that a link ended with this pulse, and tells whether we missed that.
    fn end(&self, node: NodeId, pulse: u64) -> bool {
        self.0.lock().get_mut(&node).is_some_and(|it| {
            (it.has_ended, it.answers) = (true, false);
            it.pulse < pulse
        })
    }

    /// Such nodes of each server, the one last heard first.
    fn by_server(&self, test: impl Fn(&Neighbour) -> bool) -> Vec<Vec<NodeId>> {
        let all = self.0.lock();
        let mut present: Vec<_> = all.iter().filter(|(_, it)| test(it)).collect();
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
            is_member: false,
            is_first_release: true,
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
        let nodes = self.neighbours.by_server(Neighbour::is_present).concat();
        join_all(nodes.into_iter().map(|node| self.ask(node, &signal))).await;
    }

    /// Waits until each other node has applied a stream up to `position`, or has stopped admitting
    /// clients, as it does when it has not been up to date for [`LEASE`].
    pub(crate) async fn reach_or_outlast_all(&self, stream: &str, position: u64) {
        let (signal, now) = (Signal::Reach(stream.into(), position), Instant::now());
        if self.membership().await.is_err() {
            return;
        }
        let nodes: Vec<_> = (self.neighbours.0.lock().iter())
            .filter(|(_, it)| !it.has_ended)
            .map(|(node, it)| match it.is_member {
                true => (*node, now + LEASE),
                false => (*node, (now + LEASE).min(it.heard + SILENCE)),
            })
            .filter(|(_, deadline)| *deadline > now)
            .collect();
        let outlast = async |(node, deadline)| {
            let answer = timeout_at(deadline, self.request(node, &signal)).await;
            // A lone server knows that a node is gone. One of several may only have lost its route.
            if matches!(answer, Ok(Ok(false))) && self.is_clustered {
                let _ = timeout_at(deadline, self.neighbours.ended(node)).await;
            }
        };
        join_all(nodes.into_iter().map(outlast)).await;
    }

    /// Waits until `node` has heard a new pulse of ours and we know it too, or it has ended. If it
    /// has missed a pulse it never answers, since its link fails.
    pub(super) async fn greet(&self, node: NodeId) -> Result<(), Unavailable> {
        let greeting = async {
            loop {
                if self.neighbours.is(node, |it| it.is_member) {
                    self.pulse().await?;
                    if self.request(node, &Signal::Ping).await? {
                        return Ok(());
                    }
                }
                sleep(POLL).await;
            }
        };
        tokio::select! {
            biased;
            () = self.neighbours.ended(node) => Ok(()),
            greeted = greeting => greeted,
        }
    }

    /// Waits until all that we sent has got to each other server, as one node there attests.
    /// Where none does, they are all expelled.
    pub(super) async fn reach_other_servers(&self) -> Result<(), Unavailable> {
        let servers = (self.neighbours)
            .by_server(|it| it.server != self.server && (it.is_bound() || it.is_present()));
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
        let reach = async |nodes: Vec<NodeId>| {
            if ask_any(nodes.clone()).await.is_err() {
                try_join_all(nodes.into_iter().map(|node| self.go_on_without(node))).await?;
            }
            Ok::<_, BoxError>(())
        };
        self.require(try_join_all(servers.into_iter().map(reach)))
            .await?;
        Ok(())
    }

    async fn go_on_without(&self, node: NodeId) -> Result<(), BoxError> {
        if self.neighbours.is(node, |it| it.is_member) {
            return self.expel(node).await;
        }
        // It cannot be stopped. At least, the side without JetStream's majority does not go on.
        self.account().await.map(drop)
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
        is_member: link.is_clustered && !rest.is_empty(),
        is_first_release: rest.is_empty(),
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
