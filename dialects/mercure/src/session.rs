//! One subscriber: admitting it, and finding where it left off.

use isogloss_core::history::Start;
use isogloss_core::http::{Handshake, HeaderValue, Refusal, Request, StatusCode};
use isogloss_core::{
    Admitted, Cause, Denial, Feed, Message, Peer, Session, SubscribeError, async_trait,
};

use crate::dialect::{NAME, Shared};
use crate::selector::Selectors;
use crate::wire::{EARLIEST, LAST_EVENT_ID, Subscription};
use crate::{encode, token};

pub(crate) struct Subscriber(Feed);

pub(crate) async fn open(
    shared: &Shared,
    handshake: &mut Handshake,
    peer: &Peer,
) -> Result<Subscriber, Refusal> {
    let admitted = admit(shared, handshake.request(), peer).await?;
    let Subscription { wanted, cursor } = Subscription::read(handshake.request())
        .map_err(|problem| Refusal::new(StatusCode::BAD_REQUEST, problem))?;
    let keys: Vec<_> = wanted.keys().collect();
    let granted = Selectors::new(admitted.principal().permissions());
    let mut feed = admitted.feed().following(NAME);
    feed.set_filter(Some(shared.filters.get(wanted, granted)));
    for key in keys {
        feed.subscribe(key).await?;
    }

    let start = match cursor.as_deref() {
        None => Start::Now,
        Some(EARLIEST) => Start::Earliest,
        Some(id) => encode::position_of(id).map_or(Start::AfterLabel(id), Start::After),
    };
    let replay = feed.seek(start).await.map_err(SubscribeError::from)?;
    if let Some(cursor) = &cursor {
        let honoured = if replay.is_whole() {
            cursor
        } else {
            // An `EventSource` cannot read the header.
            peer.send(encode::gap(cursor, replay.head()));
            EARLIEST
        };
        if let Ok(value) = HeaderValue::from_bytes(honoured.as_bytes()) {
            handshake.response_headers().insert(LAST_EVENT_ID, value);
        }
    }
    replay.start_and_mark(encode::mark);
    Ok(Subscriber(feed))
}

async fn admit(shared: &Shared, request: &Request, peer: &Peer) -> Result<Admitted, Refusal> {
    let credential = token::presented(request);
    let admitted = match (&credential, &shared.anonymous) {
        (Some(credential), _) => {
            let checked = peer.authenticate(&shared.subscribers, credential.clone());
            checked.await
        }
        (None, Some(anyone)) => peer.admit(anyone.clone()),
        (None, None) => Err(peer.count_refusal(Denial::new(Cause::Missing, token::MISSING))),
    };
    admitted.map_err(|error| token::refusal(error, credential.as_ref()))
}

#[async_trait]
impl Session for Subscriber {
    async fn message(&mut self, _: &Peer, _: Message) {}

    /// Or a client of quiet topics would be left with a cursor that history has passed.
    fn heartbeat(&mut self, _: &Peer) {
        self.0.mark(encode::mark);
    }
}
