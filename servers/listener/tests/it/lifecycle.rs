use std::time::Duration;

use isogloss_core::{CloseReason, Endpoint, Limits, Message};
use tokio::net::TcpStream;

use crate::support::*;

const BRIEF: Duration = Duration::from_millis(100);

#[tokio::test]
async fn a_socket_that_never_completes_its_headers_is_dropped() {
    let server = Server::with(|builder| builder.mount(Echo::new()).header_timeout(BRIEF));
    let (mut silent, mut slow) = (server.dial().await, server.dial().await);
    slow.write("GET / HTTP/1.1\r\nHost: ").await;
    assert_eq!((silent.rest().await, slow.rest().await), (vec![], vec![]));
}

#[tokio::test]
async fn a_socket_that_never_authenticates_is_closed() {
    let endpoint = Endpoint::new("echo")
        .path("/")
        .limits(Limits::default().auth_timeout(BRIEF));
    let server = Server::with(|builder| builder.mount(Echo::at(endpoint)));
    let mut member = server.connect("/").await;
    assert_eq!(server.connect("/?guest").await.close_code().await, 1008);
    member.write(frame(TEXT, "still here")).await;
    assert_eq!(member.text().await, "still here");
}

#[tokio::test]
async fn keepalive_clears_a_dead_peer_and_keeps_a_quiet_one() {
    let server = Server::with(|builder| builder.mount(Echo::new()).ping_interval(3 * BRIEF));
    let (_dead, mut quiet) = (server.connect("/").await, server.connect("/").await);
    for _ in 0..4 {
        assert_eq!(quiet.frame().await.0, PING);
        quiet.write(frame(PONG, "")).await;
    }
    until(|| server.closes(CloseReason::Unresponsive) == 1).await;
    assert_eq!(server.hub.peers().len(), 1);
}

#[tokio::test]
async fn caps_count_unauthenticated_sockets_and_free_their_places() {
    let total = Server::with(|builder| builder.mount(Echo::new()).max_connections(1));
    let per_address =
        Server::with(|builder| builder.mount(Echo::new()).max_connections_per_address(1));
    for (server, refusal) in [(total, 503), (per_address, 429)] {
        let guest = server.connect("/?guest").await;
        assert_eq!(server.dial().await.upgrade("/", "").await.0, refusal);
        drop(guest);
        soon(async { while server.dial().await.upgrade("/", "").await.0 != 101 {} }).await;
    }
}

#[tokio::test]
async fn commands_received_before_a_peer_vanishes_are_run() {
    let (heard, mut commands) = tokio::sync::mpsc::unbounded_channel();
    let echo = Echo {
        heard: Some(heard),
        ..Echo::new()
    };
    let server = Server::with(|builder| builder.mount(echo));
    let mut client = server.connect("/").await;
    client
        .write(
            (0..200)
                .flat_map(|n| frame(TEXT, n.to_string()))
                .collect::<Vec<_>>(),
        )
        .await;
    // A reset, so that writing the replies fails too.
    socket2::SockRef::from(client.0.get_ref())
        .set_linger(Some(Duration::ZERO))
        .unwrap();
    drop(client);
    for n in 0..200 {
        assert_eq!(
            soon(commands.recv()).await,
            Some(Message::Text(n.to_string()))
        );
    }
    until(|| server.hub.peers().is_empty()).await;
    assert_eq!(server.hub.stats().dialects[0].subscriptions, 0);
}

#[tokio::test]
async fn a_session_that_panics_costs_no_one_else() {
    let server = Server::echo();
    let (mut victim, mut other) = (server.connect("/").await, server.connect("/").await);
    victim.write(frame(TEXT, "panic")).await;
    assert_eq!(victim.rest().await, b"");
    other.write(frame(TEXT, "hi")).await;
    assert_eq!(other.text().await, "hi");
    assert_eq!(server.hub.peers().len(), 1);
}

#[tokio::test]
async fn a_shutdown_sends_what_is_queued_and_says_goodbye() {
    let server = Server::echo();
    let mut client = server.connect("/").await;
    server.hub.peers()[0].send("last words");
    let listen = async move {
        assert_eq!(client.text().await, "last words");
        assert_eq!(client.close_code().await, 1001);
    };
    tokio::join!(server.listener.shutdown(Duration::from_secs(5)), listen);
    assert!(server.hub.readiness().is_err());
    assert!(TcpStream::connect(server.address).await.is_err());
}

#[test]
fn idle_connections_end_with_the_runtime() {
    let [serving, asking] = [(); 2].map(|()| tokio::runtime::Runtime::new().unwrap());
    let server = serving.block_on(async { Server::echo() });
    let mut client = asking.block_on(async {
        let mut client = server.connect("/").await;
        client.write(frame(TEXT, "hi")).await;
        client.text().await;
        client
    });
    drop(serving);
    asking.block_on(client.rest());
    assert!(server.hub.peers().is_empty());
}

#[tokio::test]
async fn an_answer_reaches_a_client_that_first_sends_a_body_no_one_reads() {
    const BYTES: usize = 16 << 20;
    let server = Server::echo();
    let head = format!("POST /nowhere HTTP/1.1\r\nHost: localhost\r\nContent-Length: {BYTES}\r\n");
    let mut client = server.dial().await;
    client.write(format!("{head}\r\n")).await;
    soon(client.write(vec![0; BYTES])).await;
    assert_eq!(client.head().await.0, 404);

    let polite = format!("{head}Expect: 100-continue\r\n\r\n");
    assert_eq!(server.dial().await.ask(&polite).await.0, 404);
}

#[tokio::test]
async fn pings_go_on_while_a_command_waits() {
    let server = Server::with(|builder| builder.mount(Echo::new()).ping_interval(BRIEF));
    let mut client = server.connect("/").await;
    client.write(frame(TEXT, "hang")).await;
    for _ in 0..4 {
        assert_eq!(client.frame().await.0, PING);
    }
}

#[test]
fn a_runtime_that_ends_takes_its_busy_connections_with_it() {
    let of_clients = tokio::runtime::Runtime::new().unwrap();
    for _ in 0..100 {
        let of_server = tokio::runtime::Runtime::new().unwrap();
        let server = of_server.block_on(async { Server::echo() });
        let clients = of_clients.block_on(async {
            let mut clients = Vec::new();
            for _ in 0..8 {
                clients.push(server.connect("/").await);
            }
            for client in &mut clients {
                client.write(frame(TEXT, "busy").repeat(20)).await;
            }
            clients
        });
        drop(of_server);
        assert!(server.hub.peers().is_empty());
        drop(clients);
    }
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn the_ipv6_wildcard_leaves_ipv4_to_an_address_of_the_same_port() {
    use isogloss_listener::{bind, bind_beside};

    let ipv4 = bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let taken = ipv4.local_addr().unwrap();
    let wildcard = (std::net::Ipv6Addr::UNSPECIFIED, taken.port()).into();
    let another_port = (taken.ip(), taken.port() - 1).into();
    // Alone, it takes IPv4 too.
    let alone = bind_beside(wildcard, &[wildcard, another_port]).unwrap_err();
    assert_eq!(alone.kind(), std::io::ErrorKind::AddrInUse);
    bind_beside(wildcard, &[wildcard, taken]).unwrap();
}
