//! Who belongs to a cluster whose broker has several servers.
//!
//! A node that does not answer may be dead, or on a server that ours cannot reach, where it would go
//! on serving clients who miss our events. JetStream is the arbiter. A member renews its entry in a
//! stream, and delivers events and admits clients only for [`LEASE`] after each renewal. So whoever
//! cannot reach a member overwrites its entry, waits that long, and can then go on without it.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use async_nats::jetstream::context::{PublishError, PublishErrorKind};
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::Stream;
use futures_util::TryStreamExt;
use futures_util::future::try_join_all;
use isogloss_core::{BoxError, Unavailable};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::{GRACE, HEARTBEAT, LEASE, Link, NodeId};
use crate::stream::{Spec, found};
use crate::subject::Subjects;
use crate::wire;

const RENEWAL: Duration = Duration::from_millis(500);
const RETRY: Duration = Duration::from_millis(200);

/// A write that is sent during an election is never answered.
const ANSWER: Duration = Duration::from_millis(1500);

/// How long a newcomer calls a member. One that lives pulses and renews its entry meanwhile.
const CALLING: Duration = Duration::from_millis(1500);

const EXPELLED: &str = "another node could not reach this one, and went on without it";
const OUT_OF_REACH: &str = "a node on another of its servers cannot be reached from this one";

pub(super) struct Roster {
    spec: Spec,
    tenure: watch::Sender<Tenure>,
}

#[derive(Default)]
struct Tenure {
    /// When the last renewal that succeeded was sent.
    renewed: Option<Instant>,
    /// Whether every earlier member knows this one, or is gone.
    is_known: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Entry {
    Member,
    Expelled,
}

impl Roster {
    pub(super) fn new(subjects: &Subjects) -> Self {
        let (name, subjects) = subjects.stream("roster", "nodes");
        let spec = Spec {
            name,
            subjects,
            version: 1,
            newest_version: 1,
            is_durable: true,
            is_keyed: true,
            is_vital: true,
        };
        let tenure = watch::Sender::default();
        Self { spec, tenure }
    }

    fn subject(&self, node: NodeId) -> String {
        self.spec.subject(&format!("{node:x}"))
    }
}

impl Link {
    /// While this holds, no node has acknowledged anything over this one's head, and there is no
    /// member that it does not know.
    pub(crate) fn check_membership(&self) -> Result<(), Unavailable> {
        if !self.is_clustered {
            return Ok(());
        }
        let cause = match *self.roster.tenure.borrow() {
            Tenure {
                renewed: Some(renewed),
                is_known: true,
            } if renewed.elapsed() < LEASE => return Ok(()),
            Tenure { is_known: true, .. } => "this node's entry could not be renewed",
            _ => "joining the other nodes",
        };
        let stream = &self.roster.spec.name;
        Err(Unavailable::new(format!(
            "JetStream stream {stream}: {cause}"
        )))
    }

    /// Waits until [`check_membership`](Self::check_membership) holds, or the link fails for that.
    pub(crate) async fn membership(&self) -> Result<(), Unavailable> {
        if self.check_membership().is_err() {
            let mut tenure = self.roster.tenure.subscribe();
            while self.check_membership().is_err() {
                self.require(tenure.changed()).await?;
            }
        }
        Ok(())
    }

    /// Joins, and stays a member for as long as the link works.
    pub(super) async fn stay_member(self: Arc<Self>) {
        let member = async {
            let open = || async { Ok(self.roster.spec.open(&self).await?.0) };
            let stream = self.persist(open).await?;
            tokio::try_join!(self.renew(), self.introduce(&stream), self.expel_silent())
        };
        let Err(error) = member.await;
        self.fail(error);
    }

    /// Returns once `node` delivers nothing more and admits no one, or has answered after all.
    pub(super) async fn expel(&self, node: NodeId) -> Result<(), BoxError> {
        let expulsion = async {
            if !self.is_struck_off(node).await {
                // The silence may be our own, or we may have been expelled ourselves.
                let (now, mut tenure) = (Instant::now(), self.roster.tenure.subscribe());
                tenure.wait_for(|it| it.renewed > Some(now)).await?;
                tracing::warn!("going on without a node that does not answer");
                self.persist(|| self.write(node, Entry::Expelled, None))
                    .await?;
                self.outlast(node, Instant::now()).await;
            }
            self.neighbours.part_with(node);
            Ok(())
        };
        tokio::select! {
            biased;
            greeted = self.greet(node) => Ok(greeted?),
            expelled = expulsion => expelled,
        }
    }

    /// Removes the entry of a node that serves no one. If this fails, the next newcomer does it.
    pub(super) async fn strike_off(&self, node: NodeId) {
        let purge = async {
            let stream = self.jetstream.get_stream_no_info(&self.roster.spec.name);
            let purge = stream.await?.purge().filter(self.roster.subject(node));
            Ok::<_, BoxError>(purge.await?)
        };
        let _ = timeout(HEARTBEAT, purge).await;
    }

    /// Each renewal must follow the last, so none succeeds once another node has written the entry.
    async fn renew(&self) -> Result<Infallible, BoxError> {
        let mut last = 0;
        loop {
            let renewal = self.persist(move || async move {
                let sent = Instant::now();
                Ok((sent, self.write(self.id, Entry::Member, Some(last)).await?))
            });
            if let (sent, Some(position)) = renewal.await? {
                last = position;
                (self.roster.tenure).send_modify(|it| it.renewed = Some(sent));
                sleep_until(sent + RENEWAL).await;
                continue;
            }
            match self.persist(|| self.read(self.id)).await? {
                // A renewal was stored and not answered, or is still on its way.
                Some((Entry::Member, position)) if position != last => last = position,
                Some((Entry::Member, _)) => sleep(RETRY).await,
                None if last == 0 => sleep(RETRY).await,
                _ => return Err(EXPELLED.into()),
            }
        }
    }

    /// Of two nodes that join at once, the one that was entered later finds the other.
    async fn introduce(&self, stream: &Stream) -> Result<(), BoxError> {
        let mut tenure = self.roster.tenure.subscribe();
        tenure.wait_for(|it| it.renewed.is_some()).await?;
        let members = self.persist(|| self.list(stream)).await?;
        let others = members.into_iter().filter(|node| *node != self.id);
        try_join_all(others.map(|node| self.meet(node))).await?;
        self.roster.tenure.send_modify(|it| it.is_known = true);
        Ok(())
    }

    /// Returns once we and `node` know each other, or it is gone.
    async fn meet(&self, node: NodeId) -> Result<(), BoxError> {
        if self.local.past.links().iter().any(|it| it.0 == node) {
            self.strike_off(node).await;
            return Ok(());
        }
        let Some((entry, position)) = self.persist(|| self.read(node)).await? else {
            return Ok(());
        };
        let mut seen = Instant::now();
        if entry == Entry::Member {
            if let Ok(greeted) = timeout(CALLING, self.greet(node)).await {
                return Ok(greeted?);
            }
            // A member that works has clients to lose, so it is for the newcomer to give way.
            let expulsion = || self.write(node, Entry::Expelled, Some(position));
            if self.persist(expulsion).await?.is_none() {
                match self.persist(|| self.read(node)).await? {
                    Some((Entry::Member, _)) => return Err(OUT_OF_REACH.into()),
                    _ => seen = Instant::now(),
                }
            }
        }
        self.outlast(node, seen).await;
        self.neighbours.part_with(node);
        Ok(())
    }

    /// Spares revocations the wait for a dead member that no publish has come upon.
    async fn expel_silent(&self) -> Result<Infallible, BoxError> {
        loop {
            sleep(HEARTBEAT).await;
            self.membership().await?;
            let silent = self.neighbours.silent_members();
            try_join_all(silent.into_iter().map(|node| self.expel(node))).await?;
        }
    }

    /// Waits out the lease of a node that cannot have renewed it since `expelled`.
    async fn outlast(&self, node: NodeId, expelled: Instant) {
        let struck_off = async {
            while !self.is_struck_off(node).await {
                sleep(RETRY).await;
            }
        };
        if timeout_at(expelled + LEASE, struck_off).await.is_err() {
            self.strike_off(node).await;
        }
    }

    async fn is_struck_off(&self, node: NodeId) -> bool {
        matches!(timeout(RENEWAL, self.read(node)).await, Ok(Ok(None)))
    }

    /// Gives the entry's new position, or none if the one before is not at `after`.
    async fn write(
        &self,
        node: NodeId,
        entry: Entry,
        after: Option<u64>,
    ) -> Result<Option<u64>, BoxError> {
        let mut message = PublishMessage::build().payload(wire::encode(&entry));
        if let Some(after) = after {
            message = message.expected_last_subject_sequence(after);
        }
        let subject = self.roster.subject(node);
        let stored = async { self.jetstream.send_publish(subject, message).await?.await };
        let answer: Result<_, PublishError> = timeout(ANSWER, stored).await.or(Err("no answer"))?;
        match answer {
            Ok(acknowledgement) => Ok(Some(acknowledgement.sequence)),
            Err(error) if error.kind() == PublishErrorKind::WrongLastSequence => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    async fn read(&self, node: NodeId) -> Result<Option<(Entry, u64)>, BoxError> {
        let stream = self.jetstream.get_stream_no_info(&self.roster.spec.name);
        let (stream, subject) = (stream.await?, self.roster.subject(node));
        let last = self.insist(|| stream.get_last_raw_message_by_subject(&subject));
        let Some(message) = found(last.await?)? else {
            return Ok(None);
        };
        Ok(Some((wire::decode(&message.payload)?.0, message.sequence)))
    }

    async fn list(&self, stream: &Stream) -> Result<Vec<NodeId>, BoxError> {
        let spec = &self.roster.spec;
        let list = || async {
            let subjects = stream.info_with_subjects(spec.subject("*")).await?;
            subjects.try_collect::<Vec<_>>().await
        };
        let subjects = self.insist(list).await??;
        let tokens = subjects
            .iter()
            .filter_map(|it| it.0.strip_prefix(&spec.subjects));
        let nodes = tokens.filter_map(|token| NodeId::from_str_radix(token, 16).ok());
        let nodes: Vec<_> = nodes.collect();
        match nodes.contains(&self.id) {
            true => Ok(nodes),
            false => Err("the server that answers for it is behind".into()),
        }
    }

    /// Tries for as long as an election may take.
    async fn persist<T, F>(&self, attempt: impl Fn() -> F) -> Result<T, BoxError>
    where
        F: Future<Output = Result<T, BoxError>>,
    {
        let mut cause = "no answer".into();
        let attempts = async {
            loop {
                match attempt().await {
                    Ok(done) => return done,
                    Err(error) => cause = error,
                }
                sleep(RETRY).await;
            }
        };
        let done = self.guard(timeout(GRACE, attempts)).await?;
        let stream = &self.roster.spec.name;
        Ok(done.map_err(|_| format!("JetStream stream {stream}: {cause}"))?)
    }
}
