//! Telling the application of connections and subscriptions, those of dead nodes too.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use compact_str::CompactString;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Presence;
use super::leases::News;
use super::row::{Row, Serial};
use crate::feed::FeedId;
use crate::{CloseReason, ConnectionId, Hub, Key, Peer, Principal, Unavailable};

/// Hears of every dialect's connections, from their admission on, and of their feeds' keys.
pub trait Observer: Send + Sync + 'static {
    /// Takes the next notice. Those of one connection come in order. It must not block, or call
    /// the hub.
    fn notice(&self, notice: Notice<'_>);
}

/// One step in a connection's life.
#[derive(Debug, Clone, Copy)]
pub struct Notice<'a> {
    step: Step,
    subject: &'a Subject,
    reason: Option<CloseReason>,
}

/// What a [`Notice`] says.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Step {
    /// The connection was admitted.
    Opened,
    /// One of its feeds gained a key.
    Subscribed,
    /// It lost that key. Each key has this before the connection is closed.
    Unsubscribed,
    /// It has ended, or its node has.
    Closed,
}

/// A connection, or one of its subscriptions.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Subject {
    connection: ConnectionId,
    dialect: CompactString,
    tenant: CompactString,
    user: CompactString,
    /// A key's name, its id, and whether it is a prefix.
    key: Option<(CompactString, Option<Vec<u8>>, bool)>,
}

pub(super) struct Tracker {
    observer: Box<dyn Observer>,
    /// By peer. Held while the observer is told, which keeps the order.
    open: Mutex<HashMap<u64, Tracked>>,
}

struct Tracked {
    connection: Entry,
    subscriptions: BTreeMap<(FeedId, Key), Entry>,
}

type Entry = (Serial, Arc<Subject>);

impl Hub {
    /// Tells `observer` of this node's connections from now on, and of those that end with another
    /// node, if this is the one that finds it dead. For that, each is a row that all nodes hold.
    ///
    /// A node that was given up for dead and returns tells of its connections anew. So an end can be
    /// told twice, on two nodes.
    ///
    /// # Panics
    ///
    /// If the hub has an observer already.
    pub async fn observe(&self, observer: impl Observer) -> Result<(), Unavailable> {
        let service = self.presence_service();
        let tracker = Tracker {
            observer: Box::new(observer),
            open: Mutex::default(),
        };
        let is_first = service.presence.tracker.set(tracker).is_ok();
        assert!(is_first, "a hub has one observer");
        service.open(self).await
    }
}

impl Notice<'_> {
    /// What has happened.
    pub fn step(&self) -> Step {
        self.step
    }

    /// The connection.
    pub fn connection(&self) -> ConnectionId {
        self.subject.connection
    }

    /// The name of its dialect.
    pub fn dialect(&self) -> &str {
        &self.subject.dialect
    }

    /// Its tenant.
    pub fn tenant(&self) -> &str {
        &self.subject.tenant
    }

    /// Its user, or for a subscription the user that it had then; empty when anonymous.
    pub fn user(&self) -> &str {
        &self.subject.user
    }

    /// The subscription's key.
    pub fn key(&self) -> Option<Key> {
        Some(match self.subject.key.as_ref()? {
            (name, Some(id), _) => Key::item(name, id),
            (name, None, true) => Key::prefix(name),
            (name, None, false) => Key::topic(name),
        })
    }

    /// Why the connection was [closed](Step::Closed). `None` if its node has died.
    pub fn reason(&self) -> Option<CloseReason> {
        self.reason
    }
}

impl Presence {
    pub(crate) fn note_admission(&self, peer: &Peer, principal: &Principal) {
        let Some(tracker) = self.tracker.get() else {
            return;
        };
        let subject = Arc::new(Subject {
            connection: peer.connection_id(),
            dialect: peer.dialect().into(),
            tenant: principal.tenant().into(),
            user: principal.user().into(),
            key: None,
        });
        let mut open = tracker.open.lock();
        match open.get_mut(&peer.id()).map(|it| &mut it.connection) {
            Some((_, known)) if known.user == subject.user => {}
            Some((serial, known)) => {
                *known = Arc::clone(&subject);
                self.change_own(|own| own.replace(*serial, Row::Tracked(subject)));
            }
            None if peer.close_reason().is_some() => {}
            None => {
                let tracked = Tracked {
                    connection: tracker.begin(self, subject),
                    subscriptions: BTreeMap::new(),
                };
                open.insert(peer.id(), tracked);
            }
        }
    }

    pub(crate) fn note_subscription(&self, peer: &Peer, feed: FeedId, key: &Key) {
        if let Some(tracker) = self.tracker.get()
            && let Some(tracked) = tracker.open.lock().get_mut(&peer.id())
        {
            let subject = Subject {
                key: Some((key.name().into(), key.id().map(Vec::from), key.is_prefix())),
                ..Subject::clone(&tracked.connection.1)
            };
            let entry = tracker.begin(self, Arc::new(subject));
            tracked.subscriptions.insert((feed, key.clone()), entry);
        }
    }

    pub(crate) fn note_unsubscription(&self, peer: &Peer, feed: FeedId, key: &Key) {
        if let Some(tracker) = self.tracker.get()
            && let Some(tracked) = tracker.open.lock().get_mut(&peer.id())
            && let Some(entry) = tracked.subscriptions.remove(&(feed, key.clone()))
        {
            tracker.end(self, entry, None);
        }
    }

    pub(crate) fn note_close(&self, peer: &Peer) {
        let Some(tracker) = self.tracker.get() else {
            return;
        };
        let mut open = tracker.open.lock();
        if let Some(tracked) = open.remove(&peer.id()) {
            for entry in tracked.subscriptions.into_values() {
                tracker.end(self, entry, None);
            }
            tracker.end(self, tracked.connection, peer.close_reason());
        }
    }
}

impl Tracker {
    pub(super) fn report(&self, presence: &Presence, news: &News) {
        (news.orphans.iter()).for_each(|subject| self.tell_end(subject, None));
        if news.was_given_up {
            let _open = self.open.lock();
            for row in presence.own.lock().rows() {
                if let Row::Tracked(subject) = row {
                    self.tell_beginning(subject);
                }
            }
        }
    }

    fn begin(&self, presence: &Presence, subject: Arc<Subject>) -> Entry {
        self.tell_beginning(&subject);
        let row = Row::Tracked(Arc::clone(&subject));
        (presence.change_own(|own| own.add(row)), subject)
    }

    fn end(&self, presence: &Presence, (serial, subject): Entry, reason: Option<CloseReason>) {
        self.tell_end(&subject, reason);
        presence.change_own(|own| own.release(serial));
    }

    fn tell_beginning(&self, subject: &Subject) {
        let step = (subject.key.as_ref()).map_or(Step::Opened, |_| Step::Subscribed);
        self.tell(step, subject, None);
    }

    fn tell_end(&self, subject: &Subject, reason: Option<CloseReason>) {
        let step = (subject.key.as_ref()).map_or(Step::Closed, |_| Step::Unsubscribed);
        self.tell(step, subject, reason);
    }

    fn tell(&self, step: Step, subject: &Subject, reason: Option<CloseReason>) {
        self.observer.notice(Notice {
            step,
            subject,
            reason,
        });
    }
}
