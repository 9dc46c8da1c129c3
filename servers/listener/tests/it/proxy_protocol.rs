use std::net::Ipv6Addr;

use tokio::io::AsyncReadExt;

use crate::support::*;

const V1: &[u8] = b"PROXY TCP4 192.0.2.7 192.0.2.1 4711 80\r\n";

pub(crate) fn trusting(proxy: &str) -> Server {
    Server::with(|builder| {
        builder
            .mount(Echo::new())
            .trusted_proxies([proxy.parse().unwrap()])
            .proxy_protocol(true)
            .max_connections_per_address(2)
    })
}

fn v2(command: u8, transport: u8, rest: &[u8]) -> Vec<u8> {
    let length = (rest.len() as u16).to_be_bytes();
    [
        b"\r\n\r\n\0\r\nQUIT\n",
        &[command, transport][..],
        &length,
        rest,
    ]
    .concat()
}

#[tokio::test]
async fn the_source_of_either_version_is_the_client() {
    let ipv4 = [192, 0, 2, 7, 192, 0, 2, 1, 0, 1, 0, 80];
    let ipv6 = "2001:db8::7".parse::<Ipv6Addr>().unwrap().octets();
    let tlv = [&[0x04, 0x10, 0x00][..], &[b'\n'; 0x1000]].concat();
    for (header, client) in [
        (V1.to_vec(), "192.0.2.7"),
        (
            b"PROXY TCP6 2001:db8::7 ::1 1 80\r\n".to_vec(),
            "2001:db8::7",
        ),
        (
            b"PROXY TCP6 ::ffff:192.0.2.7 ::1 1 80\r\n".to_vec(),
            "192.0.2.7",
        ),
        (v2(0x21, 0x11, &[&ipv4[..], &tlv].concat()), "192.0.2.7"),
        (
            v2(0x21, 0x21, &[&ipv6[..], &[0; 20]].concat()),
            "2001:db8::7",
        ),
        (b"PROXY UNKNOWN\r\n".to_vec(), "127.0.0.1"),
        (v2(0x20, 0x11, &ipv4), "127.0.0.1"),
        (Vec::new(), "127.0.0.1"),
    ] {
        let server = trusting("127.0.0.1");
        let request = format!("GET /?whoami HTTP/1.1\r\n{UPGRADE}\r\n");
        let bytes = [&header, request.as_bytes()].concat();
        for piece in [bytes.len(), 1] {
            let mut socket = server.dial().await;
            socket.0.get_ref().set_nodelay(true).unwrap();
            for piece in bytes.chunks(piece) {
                socket.write(piece).await;
                tokio::task::yield_now().await;
            }
            assert_eq!(socket.head().await.0, 101);
            assert_eq!(socket.text().await, format!("echo {client} false None"));
        }
    }
}

#[tokio::test]
async fn limits_go_by_the_source_whatever_it_claims_itself() {
    let server = trusting("127.0.0.1");
    let other = b"PROXY TCP4 192.0.2.8 192.0.2.1 4711 80\r\n";
    let mut open = Vec::new();
    for (header, status) in [(V1, 101), (V1, 101), (V1, 429), (other, 101)] {
        let mut socket = server.dial().await;
        socket.write(header).await;
        let claim = format!("X-Forwarded-For: 198.51.100.{}\r\n", open.len());
        assert_eq!(socket.upgrade("/", &claim).await.0, status);
        open.push(socket);
    }
}

#[tokio::test]
async fn a_header_is_refused_from_others_and_when_it_is_not_asked_for() {
    let not_asked = Server::with(|builder| builder.trusted_proxies(["127.0.0.1".parse().unwrap()]));
    for server in [trusting("10.0.0.1"), not_asked] {
        for header in [V1, &v2(0x21, 0x11, &[1; 12])] {
            let mut socket = server.dial().await;
            socket.write(header).await;
            assert_eq!(socket.upgrade("/", "").await.0, 400);
            let text = String::from_utf8(socket.rest().await).unwrap();
            assert!(text.contains("only from a trusted proxy"), "{text}");
        }
    }
}

#[tokio::test]
async fn a_malformed_header_ends_the_connection() {
    let server = trusting("127.0.0.1");
    for header in [
        b"PROXY TCP4 192.0.2.7 192.0.2.1 4711\r\n".to_vec(),
        b"PROXY TCP4 ::1 ::1 1 1\r\n".to_vec(),
        b"PROXY TCP4 192.0.2.7 192.0.2.1 1 65536\r\n".to_vec(),
        format!("PROXY UNKNOWN {}\r\n", "x".repeat(100)).into(),
        v2(0x21, 0x11, &[1; 11]),
        v2(0x21, 0x21, &[1; 12]),
        v2(0x31, 0x11, &[1; 12]),
    ] {
        let mut socket = server.dial().await;
        socket
            .write([&header, &b"GET / HTTP/1.1\r\n\r\n"[..]].concat())
            .await;
        assert!(soon(socket.0.read_u8()).await.is_err(), "{header:?}");
    }
}
