//! Drawing each user's ticks from the application, once a second.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use isogloss_core::{BoxError, Principal, async_trait};
use tokio::task::JoinHandle;
use tokio::time::{Instant, MissedTickBehavior};

use crate::dialect::{NAME, Shared};
use crate::wire::{Detail, Focus, ServerMessage, Stats, Torrent};

/// What an application knows of its torrents. Given to
/// [`tick_source`](crate::MosaicBuilder::tick_source), it is asked each second for every user
/// with a socket on this node, and when a socket opens.
///
/// An error, or no answer within 5 seconds, is logged and costs that user that tick.
#[async_trait]
pub trait TickSource: Send + Sync + 'static {
    /// The torrents that `user` may see, in any order. `stats:tick` is summed from them.
    async fn torrents(&self, user: &Principal) -> Result<Vec<Torrent>, BoxError>;

    /// The torrent in focus, unless there is none such or `user` may not see it. Lists that the
    /// focus does not ask for may be left out, and are not sent.
    async fn detail(&self, user: &Principal, focus: &Focus) -> Result<Option<Detail>, BoxError> {
        let _ = (user, focus);
        Ok(None)
    }
}

const PERIOD: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(5);

/// Ticks until the dialect is dropped. A user whose last tick is still under way skips this one.
pub(crate) async fn run(dialect: Weak<Shared>) {
    let mut seconds = tokio::time::interval_at(Instant::now() + PERIOD, PERIOD);
    seconds.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut under_way = HashMap::<String, JoinHandle<()>>::new();
    loop {
        seconds.tick().await;
        let Some(shared) = dialect.upgrade() else {
            return;
        };
        under_way.retain(|_, tick| !tick.is_finished());
        let peers = shared
            .hub
            .peers()
            .into_iter()
            .filter(|peer| peer.dialect() == NAME);
        for user in peers.filter_map(|peer| peer.principal()) {
            let entry = under_way.entry(user.user().to_owned());
            entry.or_insert_with(|| tokio::spawn(tick(Arc::clone(&shared), user)));
        }
    }
}

/// The user's list and counters, as they are now; nothing without a source.
pub(crate) async fn overview(shared: &Shared, user: &Principal) -> Vec<ServerMessage> {
    let Some(source) = &shared.source else {
        return Vec::new();
    };
    let Some(mut torrents) = patiently(source.torrents(user)).await else {
        return Vec::new();
    };
    torrents.sort_by(|a, b| b.added_at.cmp(&a.added_at).then_with(|| a.id.cmp(&b.id)));
    let stats = Stats::of(&torrents);
    vec![
        ServerMessage::Torrents(torrents),
        ServerMessage::Stats(stats),
    ]
}

async fn tick(shared: Arc<Shared>, user: Principal) {
    let mut frames = overview(&shared, &user).await;
    if let (Some(source), Some(focus)) = (&shared.source, shared.foci.of(user.user()))
        && let Some(Some(detail)) = patiently(source.detail(&user, &focus)).await
    {
        frames.push(ServerMessage::Inspector(Box::new(detail)));
    }
    let addressed = |frame: &ServerMessage| {
        let event = frame.to_event().with_tenant(user.tenant());
        event.with_audience([user.user()]).with_dialect(NAME)
    };
    let events: Vec<_> = frames.iter().map(addressed).collect();
    shared.hub.deliver(&events).await;
}

async fn patiently<T>(answer: impl Future<Output = Result<T, BoxError>>) -> Option<T> {
    let answer = tokio::time::timeout(PATIENCE, answer).await;
    answer
        .unwrap_or_else(|elapsed| Err(elapsed.into()))
        .inspect_err(|error| tracing::warn!(%error, "the source of Mosaic's ticks failed"))
        .ok()
}
