//! The two traits that a protocol implements.

use async_trait::async_trait;
use tokio::time::Instant;

use crate::history::Keep;
use crate::http::{Handshake, HeaderMap, Refusal, Request, Route};
use crate::storage::StorageError;
use crate::{
    CloseFrame, CloseReason, Credential, Denial, Encoder, Endpoint, Event, Hub, Message, Peer,
    Principal, Skip, encoder, presence,
};

/// One wire protocol. The [crate's example](crate) is a whole one.
///
/// A dialect holds protocol and nothing else. Deadlines, caps, rate limits, revalidation,
/// keepalive and backpressure are done for it, by the numbers in its [`Endpoint`].
#[async_trait]
pub trait Dialect: Send + Sync + 'static {
    /// The dialect's name, paths and limits. Asked once, when it is mounted.
    fn endpoint(&self) -> Endpoint;

    /// Decides on a well-formed WebSocket handshake, or a request for an
    /// [event stream](Endpoint::event_stream), before it is answered.
    ///
    /// `peer` is usable already: authenticate it, subscribe it and greet it here as the protocol
    /// requires. To upgrade and then close at once, call [`Peer::close`] and return a session.
    async fn accept(
        &self,
        handshake: &mut Handshake,
        peer: &Peer,
    ) -> Result<Box<dyn Session>, Refusal>;

    /// Headers for whatever answers a handshake, such as those of CORS. They are also on refusals,
    /// even those that a full or draining server makes without asking [`accept`](Self::accept).
    fn handshake_headers(&self, request: &Request) -> HeaderMap {
        let _ = request;
        HeaderMap::new()
    }

    /// Writes the message that this dialect's clients get for `event`.
    ///
    /// Called once for an event that has subscribers here, however many. It must not subscribe
    /// or unsubscribe. The default suits a dialect that subscribes to nothing.
    fn encode(&self, event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
        let _ = (event, frame);
        Err(Skip::new("this dialect sends no events"))
    }

    /// HTTP routes to serve beside the socket. A route on the socket's own path gets the requests
    /// that ask for no upgrade.
    fn routes(&self, hub: &Hub) -> Vec<Route> {
        let _ = hub;
        Vec::new()
    }

    /// Names further ids under which [`Key::item`](crate::Key::item) finds `event`, beside its
    /// own: its author and each of its tags, say.
    fn index_ids(&self, event: &Event, add: &mut dyn FnMut(&[u8])) {
        let _ = (event, add);
    }

    /// Replaces an event whose form depends on who gets it by one for each form, each with its
    /// [audience](Event::with_audience). They take its place in the order; `None` keeps it as it is.
    ///
    /// Called on every node where this dialect has subscribers. It must not block.
    fn tailor(&self, event: &Event) -> Option<Vec<Event>> {
        let _ = event;
        None
    }

    /// Lets a dialect that keeps state take in events, subscribed to or not, of every tenant.
    ///
    /// Called on the node where they are published, before they are delivered; the publisher
    /// waits for it. State that every node needs belongs in a [`Table`](crate::storage::Table).
    async fn absorb(&self, events: &[Event]) -> Result<(), StorageError> {
        let _ = events;
        Ok(())
    }

    /// Names the logs of the [history](crate::history) that keep `event`, if the endpoint
    /// [says so](Endpoint::keeps_history).
    ///
    /// Called on the node where events are published, for those of every tenant, subscribed to or
    /// not. It must not block.
    fn keep(&self, event: &Event, add: &mut dyn FnMut(Keep)) {
        let _ = (event, add);
    }

    /// Hears of a change in one of the dialect's [rooms](crate::presence), on every node. The events
    /// that it sends go to its own subscribers on this node, in step with what a
    /// [`Moment`](crate::Moment) shows. It must not block.
    fn presence_changed(&self, hub: &Hub, change: &presence::Change, send: &mut dyn FnMut(Event)) {
        let _ = (hub, change, send);
    }

    /// The message that a subscribed client would get for `event`, with nothing sent or changed.
    fn preview(&self, event: &Event) -> Result<Message, Skip> {
        encoder::preview(|frame| self.encode(event, frame))
    }

    /// Whom `token` would admit, for an operator who asks: [examine](Hub::examine) it as a client's
    /// would be. It may lack a host. The default, `None`, suits a dialect that has no tokens.
    async fn check_token(&self, hub: &Hub, token: Credential) -> Option<Result<Principal, Denial>> {
        let _ = (hub, token);
        None
    }

    /// Whether `message` matters to anyone but its sender, as a submission does and a subscription
    /// does not. Those that do not [may be dropped](crate::transport::while_wanted) once their
    /// sender has gone. Asked about every message, so it must be quick. Default: all do.
    fn has_effect(&self, message: &Message) -> bool {
        let _ = message;
        true
    }

    /// For the statistics: how many subscriptions the dialect keeps by itself, outside of feeds.
    fn own_subscriptions(&self) -> usize {
        0
    }

    /// For [`Hub::reach`]: how many connections would hear of `event` through those subscriptions.
    fn own_reach(&self, event: &Event) -> usize {
        let _ = event;
        0
    }
}

/// One connection's side of a protocol. It is dropped when the connection ends, and its
/// [`Feed`](crate::Feed)s with it.
#[async_trait]
pub trait Session: Send + 'static {
    /// Handles one message. The next is not read until this returns, so commands run in order,
    /// while events keep flowing. Give long work to [`Peer::spawn`].
    ///
    /// The call is cancelled if the server closes the connection, but not if the client vanishes,
    /// unless the message [has no effect](Dialect::has_effect).
    async fn message(&mut self, peer: &Peer, message: Message);

    /// Called after a revalidation has replaced [`Peer::principal`].
    fn revalidated(&mut self, peer: &Peer) {
        let _ = peer;
    }

    /// Called after [`revalidated`](Self::revalidated), to put what an
    /// [`Authorizer`](crate::Authorizer) has allowed to it again. Commands wait meanwhile.
    async fn reauthorize(&mut self, peer: &Peer) {
        let _ = peer;
    }

    /// When to call [`ring`](Self::ring) next. Asked after each call of the session. This costs no
    /// task, so use it for a protocol's own pings and deadlines.
    fn alarm(&self) -> Option<Instant> {
        None
    }

    /// Called between messages, once the [alarm](Self::alarm) is due or after [`Peer::ring`].
    async fn ring(&mut self, peer: &Peer) {
        let _ = peer;
    }

    /// Called on an event stream before each keepalive, which is a comment.
    fn heartbeat(&mut self, peer: &Peer) {
        let _ = peer;
    }

    /// Chooses the close frame, once, however the connection ends. Messages sent here go before it.
    /// An event stream has no close frame, and just ends.
    fn farewell(&mut self, peer: &Peer, reason: CloseReason) -> CloseFrame {
        let _ = peer;
        reason.into()
    }
}
