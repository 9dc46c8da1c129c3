//! A dialect attached to a hub.

use std::fmt;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::RwLock;

use super::Connection;
use super::connection::Enrolment;
use crate::fanout::Registry;
use crate::frame::Opcode;
use crate::http::event_stream;
use crate::http::{
    Handshake, HeaderMap, HeaderValue, Refusal, Request, RequestExt, Route, StatusCode, header,
};
use crate::roster::Roster;
use crate::stats::Counters;
use crate::{Cause, Denial, Dialect, Endpoint, Event, Hub, Limits, Message, Skip};

/// A dialect with its subscriptions and connections. It gets the hub's events for as long as a
/// clone of it, or one of its connections, lives.
#[derive(Clone)]
pub struct Mount(Arc<Inner>);

pub(crate) struct WeakMount(Weak<Inner>);

struct Inner {
    hub: Hub,
    dialect: Box<dyn Dialect>,
    endpoint: Endpoint,
    /// One for each form.
    registries: Box<[RwLock<Registry>]>,
    /// Whether any connection has had two feeds, whose events must then be kept in order.
    has_several_feeds: AtomicBool,
    roster: Roster,
    counters: Counters,
}

impl Mount {
    /// Attaches `dialect` to `hub`.
    pub fn new(hub: &Hub, dialect: impl Dialect) -> Self {
        let endpoint = dialect.endpoint();
        let mount = Self(Arc::new(Inner {
            hub: hub.clone(),
            registries: (0..endpoint.forms).map(|_| RwLock::default()).collect(),
            has_several_feeds: AtomicBool::new(false),
            endpoint,
            dialect: Box::new(dialect),
            roster: Roster::default(),
            counters: Counters::default(),
        }));
        hub.add_mount(WeakMount(Arc::downgrade(&mount.0)));
        if (mount.keeps_history() && !hub.history().is_open())
            || (mount.keeps_presence() && !hub.presence_service().is_open())
        {
            hub.open_state_soon();
        }
        mount
    }

    /// The dialect's name.
    pub fn name(&self) -> &str {
        &self.0.endpoint.name
    }

    /// The socket's paths, each with the subprotocol that a client must offer there, if any.
    pub fn paths(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        let paths = self.0.endpoint.paths.iter();
        paths.map(|(path, subprotocol)| (path.as_str(), subprotocol.as_deref()))
    }

    /// Whether the paths serve [event streams](Endpoint::event_stream), and not WebSockets.
    pub fn is_event_stream(&self) -> bool {
        self.0.endpoint.is_event_stream
    }

    /// The dialect's HTTP routes.
    pub fn routes(&self) -> Vec<Route> {
        self.dialect().routes(self.hub())
    }

    /// The first subprotocol that a request offers and the dialect speaks.
    pub fn subprotocol(&self, request_headers: &HeaderMap) -> Option<&str> {
        let lists = request_headers
            .get_all(header::SEC_WEBSOCKET_PROTOCOL)
            .iter();
        let mut offered = lists
            .filter_map(|list| list.to_str().ok())
            .flat_map(|list| list.split(','));
        let spoken = &self.0.endpoint.subprotocols;
        offered.find_map(|offer| {
            spoken
                .iter()
                .find(|name| *name == offer.trim())
                .map(String::as_str)
        })
    }

    /// Puts a handshake to the dialect. Gives the connection, and headers for the response: a
    /// `101`, or an event stream's `200`.
    pub async fn accept(&self, request: Request) -> Result<(Connection, HeaderMap), Refusal> {
        self.answer(request, false).await
    }

    /// Does [`accept`](Self::accept), for a client with which the transport agrees on
    /// permessage-deflate, with `server_no_context_takeover` and the full window. Messages then go
    /// out compressed where that pays. Inflating what comes in is left to the transport.
    pub async fn accept_compressed(
        &self,
        request: Request,
    ) -> Result<(Connection, HeaderMap), Refusal> {
        self.answer(request, true).await
    }

    async fn answer(
        &self,
        request: Request,
        is_compressed: bool,
    ) -> Result<(Connection, HeaderMap), Refusal> {
        let common = self.dialect().handshake_headers(&request);
        match self.open(request, is_compressed).await {
            Ok((connection, mut headers)) => {
                headers.extend(common);
                Ok((connection, headers))
            }
            Err(refusal) => Err(self.adapt(refusal, common)),
        }
    }

    /// Puts a refusal of the transport's own into the form that the dialect's clients need.
    pub fn refuse(&self, request: &Request, refusal: Refusal) -> Refusal {
        self.adapt(refusal, self.dialect().handshake_headers(request))
    }

    fn adapt(&self, refusal: Refusal, headers: HeaderMap) -> Refusal {
        let may_pass = matches!(
            refusal.status(),
            StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS
        );
        let mut response = match may_pass && self.is_event_stream() {
            true => event_stream::come_back_later(),
            false => refusal.into_response(),
        };
        response.headers_mut().extend(headers);
        response.into()
    }

    async fn open(
        &self,
        request: Request,
        is_compressed: bool,
    ) -> Result<(Connection, HeaderMap), Refusal> {
        // Enrolled before the check, so that a drain or an outage that begins later finds it.
        let enrolment = Enrolment::new(self, request.client().address(), is_compressed);
        let peer = enrolment.peer();
        if let Err(cause) = self.hub().readiness() {
            peer.count_refusal(Denial::new(
                Cause::Unavailable,
                format!("not ready: {cause}"),
            ));
            return Err(Refusal::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "not ready; try again",
            ));
        }
        let mut handshake = Handshake {
            subprotocol: self.subprotocol(request.headers()).map(str::to_owned),
            request,
            response_headers: HeaderMap::new(),
        };
        if self.is_event_stream() {
            event_stream::add_headers(&mut handshake.response_headers);
            peer.send(event_stream::OPENING);
        }
        let accepted = self.dialect().accept(&mut handshake, peer).await;
        let session = accepted.inspect_err(|refusal| {
            if !peer.was_refused() {
                let detail = format!("the dialect answered {}", refusal.status());
                peer.count_refusal(Denial::new(Cause::Handshake, detail));
            }
        })?;
        let is_waiting = peer.principal().is_none();
        if is_waiting && self.roster().len() > self.limits().connections.saturating_mul(2) {
            let denial = Denial::new(Cause::TooManyConnections, "the dialect is at twice its cap");
            return Err(peer.count_refusal(denial).into());
        }
        let mut headers = handshake.response_headers;
        if let Some(Ok(subprotocol)) = handshake.subprotocol.map(HeaderValue::try_from) {
            headers.insert(header::SEC_WEBSOCKET_PROTOCOL, subprotocol);
        }
        Ok((Connection::new(enrolment, session), headers))
    }

    /// Counts and logs a handshake that the transport refused by itself.
    pub fn count_refusal(&self, address: IpAddr, denial: &Denial) {
        (self.counters().refusals).record(self.name(), address, denial);
    }

    /// Whether the dialect says that `message` [has an effect](Dialect::has_effect).
    pub fn has_effect(&self, message: &Message) -> bool {
        self.dialect().has_effect(message)
    }

    /// How a message of this kind is framed.
    pub(crate) fn on_the_wire(&self, opcode: Opcode) -> Opcode {
        match self.is_event_stream() {
            true => Opcode::Bare,
            false => opcode,
        }
    }

    pub(crate) fn hub(&self) -> &Hub {
        &self.0.hub
    }

    pub(crate) fn dialect(&self) -> &dyn Dialect {
        &*self.0.dialect
    }

    pub(crate) fn keeps_history(&self) -> bool {
        self.0.endpoint.keeps_history
    }

    pub(crate) fn limits(&self) -> &Limits {
        &self.0.endpoint.limits
    }

    pub(crate) fn keeps_presence(&self) -> bool {
        self.0.endpoint.keeps_presence
    }

    pub(crate) fn forms(&self) -> u8 {
        self.0.endpoint.forms
    }

    pub(crate) fn registry(&self, form: u8) -> &RwLock<Registry> {
        &self.0.registries[usize::from(form)]
    }

    pub(crate) fn subscriptions(&self) -> usize {
        let registries = self.0.registries.iter();
        registries.map(|it| it.read().subscriptions()).sum()
    }

    pub(crate) fn has_several_feeds(&self) -> bool {
        self.0.has_several_feeds.load(Relaxed)
    }

    /// The registry's lock makes this known to whoever finds the second feed there.
    pub(crate) fn expect_several_feeds(&self) {
        self.0.has_several_feeds.store(true, Relaxed);
    }

    pub(crate) fn roster(&self) -> &Roster {
        &self.0.roster
    }

    pub(crate) fn counters(&self) -> &Counters {
        &self.0.counters
    }

    pub(crate) fn count_skip(&self, event: &Event, skip: &Skip) {
        self.counters().skips.add(1);
        self.counters().skips_by_cause.record(event, *skip);
        tracing::debug!(dialect = self.name(), topic = ?event.topic(), reason = %skip, "event skipped");
    }
}

impl WeakMount {
    pub(crate) fn upgrade(&self) -> Option<Mount> {
        self.0.upgrade().map(Mount)
    }

    pub(crate) fn is_alive(&self) -> bool {
        self.0.strong_count() > 0
    }
}

impl fmt::Debug for Mount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Mount").field(&self.name()).finish()
    }
}
