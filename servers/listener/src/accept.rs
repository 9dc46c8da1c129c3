//! Accepting sockets, and finding out who is there and which HTTP they speak.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use http::Version;
use isogloss_core::http::Client;
use socket2::{SockRef, Socket};
use tokio::io::Interest;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout_at};

use crate::census::Seat;
use crate::stream::{self, Stream};
use crate::{Listener, Tls, http1, http2, proxy, proxy_protocol};

const BACKLOG: u32 = 8192;

/// How long an HTTP connection may rest between requests: longer than proxies and pools keep one.
pub(crate) const HTTP_IDLE_TIMEOUT: Duration = Duration::from_secs(100);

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
        SockRef::from(&socket).set_only_v6(true)?;
    }
    // On Windows this would let another process take the port.
    socket.set_reuseaddr(cfg!(not(windows)))?;
    stream::tune(&socket);
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// A listening socket that hands out sockets which tokio does not watch yet. Tokio's own listener
/// cannot, and only its stream lets a caller wait for readiness.
struct Acceptor(TcpStream);

impl Acceptor {
    fn new(listener: TcpListener) -> io::Result<Self> {
        TcpStream::from_std(Socket::from(listener.into_std()?).into()).map(Self)
    }

    async fn accept(&self) -> io::Result<(std::net::TcpStream, IpAddr)> {
        let accept = || SockRef::from(&self.0).accept();
        let (socket, address) = self.0.async_io(Interest::READABLE, accept).await?;
        let address = address.as_socket().ok_or(ErrorKind::ConnectionAborted)?;
        let socket = std::net::TcpStream::from(socket);
        socket.set_nonblocking(true)?;
        Ok((socket, address.ip()))
    }
}

/// Something that is on until a shutdown turns it off.
#[derive(Default)]
pub(crate) struct Switch(watch::Sender<bool>);

impl Switch {
    pub(crate) fn turn_off(&self) {
        self.0.send_replace(true);
    }

    pub(crate) fn is_off(&self) -> bool {
        *self.0.borrow()
    }

    /// Waits until all that [watched](Self::watch) it have ended.
    pub(crate) async fn unwatched(&self) {
        self.0.closed().await;
    }

    pub(crate) fn watch(&self) -> watch::Receiver<bool> {
        self.0.subscribe()
    }
}

pub(crate) async fn turned_off(switch: &mut watch::Receiver<bool>) {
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
    let passes_tuning_on = stream::passes_tuning_on(&socket);
    let socket = match Acceptor::new(socket) {
        Ok(socket) => socket,
        Err(error) => return tracing::error!(%error, "cannot accept connections"),
    };
    loop {
        match socket.accept().await {
            Ok((tcp, address)) => {
                if !passes_tuning_on {
                    stream::tune(&tcp);
                }
                let client = Client::new(address);
                if let Some(seat) = take_seat(listener, client) {
                    let (listener, tls) = (listener.clone(), tls.clone());
                    // Boxed, since a task is over-aligned, and glibc seldom reuses the gap that a
                    // large one leaves. Such gaps can add 1 KiB to each idle connection.
                    tokio::spawn(Box::pin(serve_connection(listener, tcp, client, seat, tls)));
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

pub(crate) fn take_seat(listener: &Listener, client: Client) -> Option<Seat> {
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
    tcp: std::net::TcpStream,
    client: Client,
    seat: Seat,
    tls: Option<Tls>,
) {
    let deadline = Instant::now() + listener.0.header_timeout;
    let is_proxied = listener.0.proxy_protocol && is_proxy(&listener, client);
    if !is_proxied && tls.is_none() {
        return http1::serve(listener, Stream::fresh(tcp), client, seat, deadline).await;
    }
    // Boxed, so that a plain connection's task has no room for these.
    Box::pin(async move {
        let mut tcp = match TcpStream::from_std(tcp) {
            Ok(tcp) => tcp,
            Err(error) => return tracing::warn!(%error, "cannot watch a socket"),
        };
        let (client, seat) = if is_proxied {
            let named = behind_proxy(&listener, &mut tcp, (client, seat));
            let Ok(Some(seated)) = timeout_at(deadline, named).await else {
                return;
            };
            seated
        } else {
            (client, seat)
        };
        let Some(tls) = tls else {
            return http1::serve(listener, Stream::Tcp(tcp), client, seat, deadline).await;
        };
        match timeout_at(deadline, tls.accept(tcp, client)).await {
            Ok(Ok((stream, client, Version::HTTP_2))) => {
                http2::serve(listener, stream, client, seat, deadline).await;
            }
            Ok(Ok((stream, client, _))) => {
                http1::serve(listener, stream, client, seat, deadline).await;
            }
            Ok(Err(error)) => tracing::debug!(%error, "a TLS handshake failed"),
            Err(_) => {}
        }
    })
    .await;
}
