//! The changes of value that one client has yet to be sent.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;
use isogloss_core::Peer;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::Resources;
use crate::encode::Updates;
use crate::table::schema::Fields;
use crate::table::{Id, Rows};
use crate::wire::Kind;

/// A push ends once it is this long, so that what follows can still be overtaken by newer values.
const PUSH_BYTES: usize = 64 * 1024;

/// A set of stale fields. However long the client stalls, it holds each resource once.
#[derive(Debug)]
pub(crate) struct Outlet {
    peer: Peer,
    dirty: Mutex<Dirty>,
    marked: Notify,
}

#[derive(Debug, Default)]
struct Dirty {
    fields: HashMap<Id, Fields>,
    /// The keys of `fields`, the longest waiting first.
    order: VecDeque<Id>,
    /// A resource whose changes are kept back for the reply to an `UPDATE_RESOURCE`.
    held: Option<(Id, Fields)>,
}

/// Keeps one resource's changes from being pushed until it is dropped.
pub(crate) struct Hold<'a>(&'a Outlet);

impl Outlet {
    pub(crate) fn new(peer: &Peer) -> Self {
        Self {
            peer: peer.clone(),
            dirty: Mutex::default(),
            marked: Notify::new(),
        }
    }

    pub(crate) fn peer(&self) -> &Peer {
        &self.peer
    }

    /// Pushes changes as fast as the client takes them.
    pub(crate) async fn run(self: Arc<Self>, resources: Resources) {
        loop {
            self.marked.notified().await;
            while self.peer.ready().await && self.push(&resources.state().read().rows) {
                tokio::task::yield_now().await;
            }
        }
    }

    /// Pushes all changes now, so that no reply overtakes one.
    pub(crate) fn flush(&self, rows: &Rows) {
        while self.push(rows) {}
    }

    pub(crate) fn hold(&self, id: &Id) -> Hold<'_> {
        self.dirty.lock().held = Some((id.clone(), 0));
        Hold(self)
    }

    pub(super) fn mark(&self, id: &Id, changed: Fields) {
        let dirty = &mut *self.dirty.lock();
        if let Some((_, fields)) = dirty.held.as_mut().filter(|(held, _)| held == id) {
            *fields |= changed;
            return;
        }
        if dirty.order.is_empty() {
            self.marked.notify_one();
        }
        let fields = dirty.fields.entry(id.clone()).or_insert_with(|| {
            dirty.order.push_back(id.clone());
            0
        });
        *fields |= changed;
    }

    /// Notes that the client needs no push of these fields.
    pub(crate) fn unmark(&self, id: &str, known: Fields) {
        let dirty = &mut *self.dirty.lock();
        let held = dirty.held.as_mut().filter(|(held, _)| &**held == id);
        for fields in held
            .map(|(_, fields)| fields)
            .into_iter()
            .chain(dirty.fields.get_mut(id))
        {
            *fields &= !known;
        }
    }

    /// Sends one push's worth, and tells whether there is more.
    fn push(&self, rows: &Rows) -> bool {
        let mut dirty = self.dirty.lock();
        let mut updates = Updates::new(None);
        while updates.bytes() < PUSH_BYTES
            && let Some(id) = dirty.order.pop_front()
        {
            let changed = dirty.fields.remove(&id).unwrap_or_default();
            match rows.get(&id).filter(|_| changed != 0) {
                // receptor reads a server's entry only if its message has no other.
                Some(row) if row.kind == Kind::Server => row.entries(changed, |entry| {
                    let mut alone = Updates::new(None);
                    alone.push(entry);
                    self.send(alone);
                }),
                Some(row) => row.entries(changed, |entry| updates.push(entry)),
                None => {}
            }
        }
        if updates.entries() > 0 {
            self.send(updates);
        }
        !dirty.order.is_empty()
    }

    fn send(&self, updates: Updates) {
        self.peer.count_deliveries(updates.entries());
        self.peer.send(updates.finish());
    }
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        let held = self.0.dirty.lock().held.take();
        if let Some((id, changed @ 1..)) = held {
            self.0.mark(&id, changed);
        }
    }
}
