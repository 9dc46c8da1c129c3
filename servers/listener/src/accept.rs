//! Accepting sockets, and speaking HTTP on them until they are upgraded.

use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use isogloss_core::http::{Body, Client};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use crate::census::Seat;
use crate::stream::Stream;
use crate::unreadable::{Exchanges, HttpStream, MAX_HEAD_BYTES, MAX_HEADERS};
use crate::{Listener, Tls, proxy, proxy_protocol};

const BACKLOG: u32 = 8192;

/// How long an HTTP connection may rest between requests: longer than proxies and pools keep one.
const HTTP_IDLE_TIMEOUT: Duration = Duration::from_secs(100);

const ACCEPT_RETRY: Duration = Duration::from_millis(50);
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(10);

/// Binds a socket for [`Listener::serve`], with a backlog that holds a storm of reconnections.
pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    bind_beside(address, &[])
}

/// Does [`bind`], for one of several addresses. `[::]` takes IPv4 clients too on most systems;
/// here it leaves them to an IPv4 address among `others` that has the same port.
pub fn bind_beside(address: SocketAddr, others: &[SocketAddr]) -> io::Result<TcpListener> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => TcpSocket::new_v6()?,
    };
    let takes_ipv4 = |other: &SocketAddr| other.is_ipv4() && other.port() == address.port();
    if address.is_ipv6() && address.port() != 0 && others.iter().any(takes_ipv4) {
        socket2::SockRef::from(&socket).set_only_v6(true)?;
    }
    // On Windows this would let another process take the port.
    socket.set_reuseaddr(cfg!(not(windows)))?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Something that is on until a shutdown turns it off.
#[derive(Default)]
pub(crate) struct Switch(watch::Sender<bool>);

impl Switch {
    pub(crate) fn turn_off(&self) {
        self.0.send_replace(true);
    }

    /// Waits until all that [watched](Self::watch) it have ended.
    pub(crate) async fn unwatched(&self) {
        self.0.closed().await;
    }

    fn watch(&self) -> watch::Receiver<bool> {
        self.0.subscribe()
    }
}

async fn turned_off(switch: &mut watch::Receiver<bool>) {
    drop(switch.wait_for(|is_off| *is_off).await);
}

pub(crate) async fn serve(listener: Listener, socket: TcpListener, tls: Option<Tls>) {
    // A task of its own, so that accepting happens on a worker even under `block_on`.
    let mut task = tokio::task::JoinSet::new();
    task.spawn(async move {
        let mut accepting = listener.0.accepting.watch();
        tokio::select! {
            () = turned_off(&mut accepting) => {}
            () = accept_for_ever(&listener, socket, tls) => {}
        }
    });
    task.join_all().await;
}

async fn accept_for_ever(listener: &Listener, socket: TcpListener, tls: Option<Tls>) {
    let mut quiet_until = Instant::now();
    loop {
        match socket.accept().await {
            Ok((tcp, address)) => {
                let client = Client::new(address.ip());
                if let Some(seat) = take_seat(listener, client) {
                    let (listener, tls) = (listener.clone(), tls.clone());
                    tokio::spawn(serve_connection(listener, tcp, client, seat, tls));
                }
            }
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if quiet_until <= Instant::now() {
                    tracing::warn!(%error, "cannot accept connections for now");
                    quiet_until = Instant::now() + COMPLAINT_INTERVAL;
                }
                sleep(ACCEPT_RETRY).await;
            }
        }
    }
}

fn is_proxy(listener: &Listener, client: Client) -> bool {
    proxy::is_trusted(client.address(), &listener.0.trusted_proxies)
}

fn take_seat(listener: &Listener, client: Client) -> Option<Seat> {
    let network = (!is_proxy(listener, client)).then(|| client.network());
    listener.0.http_connections.enter(network).ok()
}

/// The client that a proxy names, in a seat of its own.
async fn behind_proxy(
    listener: &Listener,
    tcp: &mut TcpStream,
    (proxy, seat): (Client, Seat),
) -> Option<(Client, Seat)> {
    match proxy_protocol::read_source(tcp).await {
        Ok(None) => Some((proxy, seat)),
        Ok(Some(source)) => {
            drop(seat);
            let client = Client::new(source);
            Some((client, take_seat(listener, client)?))
        }
        Err(error) => {
            tracing::debug!(proxy = %proxy.address(), %error, "a PROXY header cannot be read");
            None
        }
    }
}

async fn serve_connection(
    listener: Listener,
    mut tcp: TcpStream,
    client: Client,
    seat: Seat,
    tls: Option<Tls>,
) {
    let deadline = Instant::now() + listener.0.header_timeout;
    let (client, _seat) = if listener.0.proxy_protocol && is_proxy(&listener, client) {
        let named = Box::pin(behind_proxy(&listener, &mut tcp, (client, seat)));
        let Ok(Some(seated)) = timeout_at(deadline, named).await else {
            return;
        };
        seated
    } else {
        (client, seat)
    };
    let (stream, client) = match tls {
        None => (Stream::tcp(tcp), client),
        Some(tls) => match timeout_at(deadline, Box::pin(tls.accept(tcp, client))).await {
            Ok(Ok(accepted)) => accepted,
            Ok(Err(error)) => return tracing::debug!(%error, "a TLS handshake failed"),
            Err(_) => return,
        },
    };

    let has_asked = AtomicBool::new(false);
    let exchanges = Exchanges::default();
    let service = service_fn(|request: http::Request<_>| {
        has_asked.store(true, Relaxed);
        let answer = listener
            .clone()
            .answer(request.map(Body::new), Some(client));
        let exchange = exchanges.begin();
        Box::pin(
            async move { Ok::<_, Infallible>(answer.await.map(|body| exchange.ending_with(body))) },
        )
    });
    let mut connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HTTP_IDLE_TIMEOUT)
        .max_header_size(MAX_HEAD_BYTES)
        .max_headers(MAX_HEADERS)
        // A request that has arrived is run, though its sender has gone.
        .half_close(true)
        .serve_connection(
            TokioIo::new(HttpStream::new(stream, exchanges.clone())),
            service,
        )
        .with_upgrades();
    let mut serving = listener.0.serving_http.watch();
    let silent_too_long = async {
        sleep_until(deadline).await;
        if has_asked.load(Relaxed) {
            std::future::pending().await
        }
    };
    tokio::select! {
        ended = &mut connection => {
            if let (Err(error), Some(parts)) = (ended, connection.into_parts()) {
                Box::pin(parts.io.into_inner().explain(&error, &parts.read_buf)).await;
            }
        }
        () = silent_too_long => {}
        () = turned_off(&mut serving) => if has_asked.load(Relaxed) {
            std::pin::Pin::new(&mut connection).graceful_shutdown();
            drop(connection.await);
        }
    }
}
