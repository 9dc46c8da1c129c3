//! Keeps a link's NATS subscriptions equal to what the node's clients want, or wider.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use isogloss_core::Unavailable;
use parking_lot::Mutex;

use crate::link::{FIRST_EVENT_SID, Link};
use crate::socket::Sid;

#[derive(Default)]
pub(crate) struct Subscriptions {
    /// Messages for any other were on their way when it ended, and must not pass for new.
    open: Mutex<HashSet<Sid>>,
    /// How many the server has refused for their number. It does not say which.
    refused: AtomicUsize,
    is_wide: AtomicBool,
}

impl Subscriptions {
    pub(super) fn is_open(&self, sid: Sid) -> bool {
        self.open.lock().contains(&sid)
    }

    /// Whether the link gets all events, wanted or not.
    pub(crate) fn is_wide(&self) -> bool {
        self.is_wide.load(SeqCst)
    }

    /// Tells whether the server's `error` is one that is dealt with here.
    pub(crate) fn takes_refusal(&self, error: &str) -> bool {
        let is_ours = error.eq_ignore_ascii_case("maximum subscriptions exceeded");
        self.refused.fetch_add(is_ours.into(), SeqCst);
        is_ours
    }
}

pub(super) async fn maintain(link: Arc<Link>) {
    let keeper = Keeper {
        link: &link,
        sids: HashMap::new(),
        spare: None,
        next: FIRST_EVENT_SID,
    };
    // The link has recorded its own failure.
    let _ = keeper.run().await;
}

/// Changes overlap: the new subscriptions are in force before the old ones end. The inbox drops the
/// copies that this brings.
struct Keeper<'a> {
    link: &'a Link,
    sids: HashMap<String, Sid>,
    /// The wildcard, or a subscription that keeps a place for it under the server's limit.
    spare: Option<Sid>,
    next: Sid,
}

impl Keeper<'_> {
    async fn run(mut self) -> Result<Infallible, Unavailable> {
        self.set_width(false).await?;
        loop {
            let limit = self.stay_exact().await?;
            tracing::warn!(
                limit,
                "the broker allows no more subscriptions, so this node takes all events from it"
            );
            self.stay_wide(limit / 2).await?;
        }
    }

    /// Holds a subscription for each subject until one is refused. Gives how many were allowed.
    async fn stay_exact(&mut self) -> Result<usize, Unavailable> {
        let (link, interests) = (self.link, &self.link.local.interests);
        interests.mark_all();
        loop {
            let (has_grown, additions) = self.follow_changes().await?;
            if has_grown {
                link.confirm().await?;
            }
            if let refused @ 1.. = link.subscriptions.refused.swap(0, SeqCst) {
                return Ok(self.sids.len().saturating_sub(refused));
            }
            self.set_width(false).await?;
            interests.declare(link.id, additions).await;
        }
    }

    /// Holds one subscription to all events, until fewer subjects than `few` are wanted.
    async fn stay_wide(&mut self, few: usize) -> Result<(), Unavailable> {
        let (link, interests) = (self.link, &self.link.local.interests);
        self.set_width(true).await?;
        link.confirm().await?;
        if link.subscriptions.refused.load(SeqCst) > 0 {
            link.fail("its max_subscriptions is too low for a node");
        }
        link.check()?;
        for sid in std::mem::take(&mut self.sids).into_values() {
            self.unsubscribe(sid).await?;
        }
        while interests.count() >= few {
            interests.declare(link.id, interests.take_changes().1).await;
        }
        Ok(())
    }

    async fn set_width(&mut self, is_wide: bool) -> Result<(), Unavailable> {
        let (link, subjects) = (self.link, &self.link.local.subjects);
        match self.spare {
            Some(_) if link.subscriptions.is_wide() == is_wide => return Ok(()),
            Some(sid) => self.unsubscribe(sid).await?,
            None => {}
        }
        link.subscriptions.is_wide.store(is_wide, SeqCst);
        let subject = match is_wide {
            true => subjects.all_events(),
            false => subjects.reply(link.id, "spare"),
        };
        self.spare = Some(self.subscribe(&subject).await?);
        Ok(())
    }

    /// Tells whether a subscription was added, and how many additions are now dealt with.
    async fn follow_changes(&mut self) -> Result<(bool, u64), Unavailable> {
        let (mut changes, additions) = self.link.local.interests.take_changes();
        // Those that end go first, to make room.
        changes.sort_by_key(|(is_wanted, _)| *is_wanted);
        let mut has_grown = false;
        for (is_wanted, subject) in changes {
            if is_wanted && !self.sids.contains_key(&subject) {
                let sid = self.subscribe(&subject).await?;
                self.sids.insert(subject, sid);
                has_grown = true;
            } else if !is_wanted && let Some(sid) = self.sids.remove(&subject) {
                self.unsubscribe(sid).await?;
            }
        }
        Ok((has_grown, additions))
    }

    async fn subscribe(&mut self, subject: &str) -> Result<Sid, Unavailable> {
        let (link, sid) = (self.link, self.next);
        self.next += 1;
        link.subscriptions.open.lock().insert(sid);
        link.require(link.socket.subscribe(subject, sid)).await?;
        Ok(sid)
    }

    async fn unsubscribe(&self, sid: Sid) -> Result<(), Unavailable> {
        self.link.subscriptions.open.lock().remove(&sid);
        self.link.require(self.link.socket.unsubscribe(sid)).await
    }
}
