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
use crate::census::{Census, Full, Seat};
use crate::connection::Workers;
use crate::event_stream::{self, Accepted};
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
    Stream(Box<Accepted>),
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

    pub(crate) async fn answer(self, mut request: Request, direct: Option<Client>) -> Answer {
        if let Some(direct) = direct {
            let client = proxy::client_behind(direct, request.headers(), &self.0.trusted_proxies);
            request.extensions_mut().insert(client);
        }
        let request = leftover::discard_when_dropped(request);
        Answer::Response(match self.0.router.find(&request) {
            Target::Stream(mount) => match event_stream::accept(&self, mount, request).await {
                Ok(accepted) => return Answer::Stream(accepted),
                Err(refusal) => refusal.into_response(),
            },
            Target::Socket(mount) => upgrade::answer(&self, mount, request).await,
            Target::Route(route) => route.call(request).await,
            Target::Nothing(response) => response,
        })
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
            Self::Stream(accepted) => accepted.into_response(Box::new(hold())),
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
        let answer = self.clone().answer(request.map(Body::new), direct);
        Box::pin(async move { Ok(answer.await.into_response(|| ())) })
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Listener").field(&self.0.router).finish()
    }
}
