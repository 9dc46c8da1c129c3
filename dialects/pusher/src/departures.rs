//! The webhooks of channels that fill and empty, and of users who come and go.
//!
//! A departure waits for a moment, and a return within it cancels both. Every node notes every
//! departure, since the return may be to any of them.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use compact_str::CompactString;
use isogloss_core::presence::{Change, Room};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep_until};

use crate::App;

const WAIT: Duration = Duration::from_secs(3);

/// Nodes hear of a change at slightly different times. This near the end of another node's wait, a
/// return is reported: an arrival too many does less harm than one too few.
const DOUBT: Duration = Duration::from_millis(200);

/// A channel, or a user in it.
type Who = (Room, Option<CompactString>);

#[derive(Default)]
pub(crate) struct Departures(Mutex<State>);

#[derive(Default)]
struct State {
    /// Each with the end of its wait, and whether it is ours to report.
    gone: HashMap<Who, (Instant, bool)>,
    /// In the order of their ends. A task runs while there are any.
    waits: VecDeque<(Instant, Who, Arc<App>)>,
}

impl Departures {
    pub(crate) fn note(self: &Arc<Self>, app: &Arc<App>, change: &Change) {
        let (before, after) = (change.before(), change.after());
        let member = change.joined().or(change.left());
        let user = member.filter(|_| before.users != after.users);
        let user = user.map(|it| (change.room().clone(), Some(it.user().into())));
        let is_at_zero = before.connections == 0 || after.connections == 0;
        let channel = is_at_zero.then(|| (change.room().clone(), None));
        if after.connections > before.connections {
            (channel.into_iter().chain(user))
                .for_each(|who| self.arrive(app, who, change.is_ours()));
        } else if change.is_ours() || !change.is_late() {
            // Or another node may have reported it already, and a return must not be cancelled.
            (user.into_iter().chain(channel))
                .for_each(|who| self.depart(app, who, change.is_ours()));
        }
    }

    pub(crate) async fn finish(&self) {
        let last = {
            let state = self.0.lock();
            let ours = state.gone.values().filter(|(_, is_ours)| *is_ours);
            ours.map(|(end, _)| *end).max()
        };
        if let Some(last) = last {
            sleep_until(last).await;
            self.report_due();
        }
    }

    fn arrive(&self, app: &App, who: Who, is_ours: bool) {
        let mut state = self.0.lock();
        let is_cancelled = (state.gone.remove(&who))
            .is_some_and(|(end, was_ours)| was_ours || Instant::now() + DOUBT < end);
        if is_ours && !is_cancelled {
            app.hook(|| event(&who, "channel_occupied", "member_added"));
        }
    }

    fn depart(self: &Arc<Self>, app: &Arc<App>, who: Who, is_ours: bool) {
        let (mut state, end) = (self.0.lock(), Instant::now() + WAIT);
        state.gone.insert(who.clone(), (end, is_ours));
        state.waits.push_back((end, who, Arc::clone(app)));
        if state.waits.len() == 1 {
            let departures = Arc::clone(self);
            tokio::spawn(async move {
                while let Some(next) = departures.report_due() {
                    sleep_until(next).await;
                }
            });
        }
    }

    /// Gives the end of the next wait.
    fn report_due(&self) -> Option<Instant> {
        let (State { gone, waits }, now) = (&mut *self.0.lock(), Instant::now());
        while let Some((end, who, app)) = waits.pop_front_if(|wait| wait.0 <= now) {
            if let Some(&(_, is_ours)) = gone.get(&who).filter(|it| it.0 == end) {
                gone.remove(&who);
                if is_ours {
                    app.hook(|| event(&who, "channel_vacated", "member_removed"));
                }
            }
        }
        if waits.is_empty() {
            (*gone, *waits) = Default::default();
        }
        waits.front().map(|wait| wait.0)
    }
}

fn event((room, user): &Who, of_channel: &str, of_user: &str) -> Value {
    match user {
        Some(user) => json!({ "name": of_user, "channel": room.topic(), "user_id": user }),
        None => json!({ "name": of_channel, "channel": room.topic() }),
    }
}
