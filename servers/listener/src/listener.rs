//! The listener's handle, and the way of one request.

use std::convert::Infallible;
use std::fmt;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use isogloss_core::http::{Body, Client, Refusal, Request, RequestExt, Response, StatusCode};
use isogloss_core::transport::Mount;
use isogloss_core::{BoxError, Cause, Denial, Hub};
use tokio::net::TcpListener;

use crate::accept::{self, Switch};
use crate::accepted::Accepted;
use crate::census::{Census, Full, Seat};
use crate::connection::Workers;
use crate::router::{Router, Target};
use crate::{ListenerBuilder, Network, Tls, leftover, proxy, upgrade};

/// Dialects and routes, ready to serve on any number of addresses. Cloning is cheap.
///
/// As a `tower::Service` it needs a server that performs HTTP/1.1 upgrades, as axum's does. It
/// takes the client's address from a [`SocketAddr`] or a [`Client`] in the request's extensions.
#[derive(Clone)]
pub struct Listener(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) hub: Hub,
    pub(crate) router: Router,
    pub(crate) trusted_proxies: Vec<Network>,
    pub(crate) proxy_protocol: bool,
    pub(crate) compression: bool,
    /// WebSockets and event streams.
    pub(crate) connections: Arc<Census>,
    pub(crate) http_connections: Arc<Census>,
    pub(crate) header_timeout: Duration,
    pub(crate) ping_interval: Duration,
    /// Started with the first WebSocket or event stream, on the runtime that serves it.
    pub(crate) workers: OnceLock<Workers>,
    pub(crate) accepting: Switch,
    pub(crate) serving_http: Switch,
}

/// What a request has led to.
pub(crate) enum Answer {
    Response(Response),
    Accepted(Box<Accepted>),
}

/// How long a shutdown waits for HTTP requests in progress.
const HTTP_LINGER: Duration = Duration::from_secs(5);

impl Listener {
    /// Starts on a listener whose dialects get `hub`'s events.
    pub fn builder(hub: &Hub) -> ListenerBuilder {
        ListenerBuilder::new(hub)
    }

    /// The dialects that it serves, in the order in which they were mounted.
    pub fn mounts(&self) -> &[Mount] {
        &self.0.router.mounts
    }

    /// Accepts connections until [`shutdown`](Self::shutdown) begins. Failures to accept, as when
    /// file descriptors run out, are logged and outlived.
    pub fn serve(&self, socket: TcpListener) -> impl Future<Output = ()> + Send + use<> {
        accept::serve(self.clone(), socket, None)
    }

    /// Does [`serve`](Self::serve), over TLS.
    pub fn serve_tls(
        &self,
        socket: TcpListener,
        tls: Tls,
    ) -> impl Future<Output = ()> + Send + use<> {
        accept::serve(self.clone(), socket, Some(tls))
    }

    /// Stops accepting, [drains](Hub::drain) the hub over at most `spread`, and then gives HTTP
    /// requests in progress 5 s to end.
    pub async fn shutdown(&self, spread: Duration) {
        self.0.accepting.turn_off();
        self.0.hub.drain(spread).await;
        self.0.serving_http.turn_off();
        let ended = tokio::time::timeout(HTTP_LINGER, self.0.serving_http.unwatched());
        if ended.await.is_err() {
            tracing::info!("some HTTP requests did not end in time");
        }
    }

    /// `owns_socket` says that an accepted connection will [take it over](Accepted::take_over).
    pub(crate) async fn answer(
        &self,
        mut request: Request,
        direct: Option<Client>,
        owns_socket: bool,
    ) -> Answer {
        if let Some(direct) = direct {
            let client = proxy::client_behind(direct, request.headers(), &self.0.trusted_proxies);
            request.extensions_mut().insert(client);
        }
        // Boxed, so that a route's request does not carry the room for a handshake.
        let accepted = match self.0.router.find(&request) {
            Target::Stream(mount) => Box::pin(Accepted::ask(self, mount, request, false)).await,
            Target::Socket(mount) => {
                Box::pin(upgrade::ask(self, mount, request, owns_socket)).await
            }
            Target::Route(route) => return Answer::Response(route.call(request).await),
            Target::Nothing(response) => return Answer::Response(response),
        };
        accepted.map_or_else(|it| Answer::Response(it.into_response()), Answer::Accepted)
    }

    /// A place for one more WebSocket or event stream.
    pub(crate) fn seat(&self, mount: &Mount, request: &Request) -> Result<Seat, Refusal> {
        let client = request.client();
        let address = (!client.address().is_unspecified()).then(|| client.network());
        self.0.connections.enter(address).map_err(|full| {
            let (status, problem) = match full {
                Full::Server => (StatusCode::SERVICE_UNAVAILABLE, "too many connections"),
                Full::Address => (
                    StatusCode::TOO_MANY_REQUESTS,
                    "too many connections from this address",
                ),
            };
            mount.count_refusal(
                client.address(),
                &Denial::new(Cause::TooManyConnections, problem),
            );
            mount.refuse(request, Refusal::new(status, problem))
        })
    }

    /// How long a keepalive may go unacknowledged by TCP or HTTP/2: two intervals, as for a pong,
    /// but enough for a few retransmissions.
    pub(crate) fn longest_silence(&self) -> Duration {
        (2 * self.0.ping_interval).max(Duration::from_secs(10))
    }
}

impl Answer {
    /// What `hold` makes is kept for as long as an event stream lasts.
    pub(crate) fn into_response<T: Send + 'static>(self, hold: impl FnOnce() -> T) -> Response {
        match self {
            Self::Response(response) => response,
            Self::Accepted(accepted) => accepted.into_response(Box::new(hold())),
        }
    }
}

impl<B> tower::Service<http::Request<B>> for Listener
where
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = Result<Response, Infallible>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<B>) -> Self::Future {
        let extensions = request.extensions();
        let from_address = || Some(Client::new(extensions.get::<SocketAddr>()?.ip()));
        let direct = extensions.get::<Client>().copied().or_else(from_address);
        let request = leftover::discard_when_dropped(request.map(Body::new));
        let listener = self.clone();
        Box::pin(async move {
            let answer = listener.answer(request, direct, false).await;
            Ok(answer.into_response(|| ()))
        })
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Listener").field(&self.0.router).finish()
    }
}
