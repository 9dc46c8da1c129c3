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
    let (admitted, granted) = admit(shared, handshake.request(), peer).await?;
    let Subscription { wanted, cursor } = Subscription::read(handshake.request())
        .map_err(|problem| Refusal::new(StatusCode::BAD_REQUEST, problem))?;
    let keys: Vec<_> = wanted.keys().collect();
    let mut feed = admitted.feed().following(NAME);
    feed.set_filter((!granted.cover(&wanted)).then(|| shared.filters.get(wanted, granted)));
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

/// Gives what the token grants apart from the principal, so that the connection need not keep it.
async fn admit(
    shared: &Shared,
    request: &Request,
    peer: &Peer,
) -> Result<(Admitted, Selectors), Refusal> {
    let credential = token::presented(request);
    let refuse = |error| token::refusal(error, credential.as_ref());
    let principal = match (&credential, &shared.anonymous) {
        (Some(credential), _) => peer.hub().examine(&shared.subscribers, credential).await,
        (None, Some(anyone)) => Ok(anyone.clone()),
        (None, None) => Err(Denial::new(Cause::Missing, token::MISSING)),
    };
    let mut principal = principal.map_err(|denial| refuse(peer.count_refusal(denial)))?;
    let granted = Selectors::new(principal.permissions());
    if credential.is_some() {
        principal = principal.with_permissions([""; 0]);
    }
    Ok((peer.admit(principal).map_err(refuse)?, granted))
}

#[async_trait]
impl Session for Subscriber {
    async fn message(&mut self, _: &Peer, _: Message) {}

    /// Or a client of quiet topics would be left with a cursor that history has passed.
    fn heartbeat(&mut self, _: &Peer) {
        self.0.mark(encode::mark);
    }
}
