//! What the gateway listens on: both families, PROXY headers, and certificates that change.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};

use crate::streams::{COZY, subscribe};
use crate::support::{Gateway, Home, Socket, connect_tls, request, soon, until};

const TLS: &str = "tls = { cert = 'cert.pem', key = 'key.pem' }";

/// A certificate for `localhost` that ends with the year before `until`, and its key.
fn certify(until: i32) -> (rcgen::Certificate, String) {
    let key = rcgen::KeyPair::generate().unwrap();
    let mut params = rcgen::CertificateParams::new(["localhost".into()]).unwrap();
    params.not_after = rcgen::date_time_ymd(until, 1, 1);
    (params.self_signed(&key).unwrap(), key.serialize_pem())
}

#[tokio::test]
#[ignore = "needs IPv6"]
async fn both_families_share_a_port() {
    for (first, second) in [("0.0.0.0", "[::]"), ("[::]", "0.0.0.0")] {
        let free = TcpListener::bind("[::]:0").await.unwrap().local_addr();
        let port = free.unwrap().port();
        let home = Home::new(&format!(
            "listen = '{first}:{port}'\nlisteners = [{{ listen = '{second}:{port}' }}]\n[cozy]"
        ));
        home.run(&["check-config"]).await;
        let _gateway = home.spawn(&mut home.command(&["serve"])).await;
        let addresses: [SocketAddr; 2] = [
            (Ipv4Addr::LOCALHOST, port).into(),
            (Ipv6Addr::LOCALHOST, port).into(),
        ];
        for address in addresses {
            assert_eq!(
                request(address, "GET", "/_isogloss/health", &[], "")
                    .await
                    .status,
                200
            );
        }
    }
}

async fn connect_after(gateway: &Gateway, header: &[u8]) -> Option<Socket> {
    let mut tcp = TcpStream::connect(gateway.address).await.unwrap();
    tcp.write_all(header).await.unwrap();
    let url = format!("ws://{}/realtime/", gateway.address);
    let (socket, _) = soon(tokio_tungstenite::client_async(url, tcp)).await.ok()?;
    Some(Socket(socket))
}

#[tokio::test]
async fn a_trusted_proxy_names_its_client_in_a_proxy_header() {
    let v1 = b"PROXY TCP4 203.0.113.1 127.0.0.1 5000 80\r\n";
    let v2 =
        b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x10\xcb\0\x71\x02\x7f\0\0\x01\x13\x88\0\x50\x04\0\x01x";
    let config = |proxies| {
        let limits = "limits.connections_per_address = 1";
        format!("proxy_protocol = true\ntrusted_proxies = [{proxies}]\n{limits}\n{COZY}")
    };
    let gateway = Gateway::start(&config("'127.0.0.1'")).await;
    for (header, address) in [(&v1[..], "203.0.113.1"), (v2, "203.0.113.2")] {
        let token = gateway.token_for(address).await;
        let socket = connect_after(&gateway, header).await.unwrap();
        let _socket = subscribe(socket, &token).await.unwrap();
        let listed = format!("connections?tenant={}&user={address}", gateway.tenant());
        assert_eq!(
            gateway.get(&listed).await.json()["connections"][0]["address"],
            address
        );
        assert!(connect_after(&gateway, header).await.is_none());
    }

    let gateway = Gateway::start(&config("")).await;
    gateway.printed("`proxy_protocol` has no effect").await;
    assert!(connect_after(&gateway, v1).await.is_none());
    assert!(connect_after(&gateway, b"").await.is_some());
}

#[tokio::test]
async fn renewed_certificates_are_taken_unasked_and_half_written_ones_are_not() {
    let home = Home::new(&format!("{TLS}\n[cozy]"));
    let [(expired, expired_key), (old, old_key), (new, new_key)] = [2001, 2999, 2999].map(certify);
    home.write("cert.pem", expired.pem());
    home.write("key.pem", expired_key);
    let gateway = home.start().await;
    gateway.printed("`tls`: the certificate has expired").await;
    let serves = async |certificate| connect_tls(gateway.address, certificate).await.is_ok();

    home.write("cert.pem", old.pem());
    home.write("key.pem", old_key);
    until(async || serves(&old).await).await;

    home.write("cert.pem", new.pem());
    gateway.printed("the old certificate stays").await;
    assert!(serves(&old).await);
    home.write("key.pem", new_key);
    until(async || serves(&new).await).await;
    assert_eq!(gateway.output().matches("has expired").count(), 1);
}
