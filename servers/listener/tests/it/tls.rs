#![allow(deprecated, reason = "the ring provider, which the listener uses too")]

use std::net::SocketAddr;
use std::sync::Arc;

use isogloss_core::{Event, Json};
use isogloss_listener::Tls;
use rcgen::{CertificateParams, KeyPair, PKCS_ED25519};
use rustls::crypto::ring;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore, SupportedProtocolVersion};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::support::*;

pub(crate) struct Identity(rcgen::Certificate, KeyPair);

impl Identity {
    pub(crate) fn new() -> Self {
        let key = KeyPair::generate_for(&PKCS_ED25519).unwrap();
        let params = CertificateParams::new(["localhost".into()]).unwrap();
        Self(params.self_signed(&key).unwrap(), key)
    }

    pub(crate) fn pem(&self) -> (Vec<u8>, Vec<u8>) {
        (self.0.pem().into(), self.1.serialize_pem().into())
    }
}

pub(crate) fn serve(server: &Server, tls: &Tls) -> SocketAddr {
    let socket = isogloss_listener::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = socket.local_addr().unwrap();
    tokio::spawn(server.listener.serve_tls(socket, tls.clone()));
    address
}

/// `presents` is a certificate, and the identity whose key signs for it.
async fn dial(
    address: SocketAddr,
    trusts: &Identity,
    presents: Option<(&Identity, &Identity)>,
    version: &'static SupportedProtocolVersion,
) -> std::io::Result<Raw<TlsStream<TcpStream>>> {
    secure(
        TcpStream::connect(address).await?,
        trusts,
        presents,
        version,
    )
    .await
}

async fn secure(
    tcp: TcpStream,
    trusts: &Identity,
    presents: Option<(&Identity, &Identity)>,
    version: &'static SupportedProtocolVersion,
) -> std::io::Result<Raw<TlsStream<TcpStream>>> {
    let mut roots = RootCertStore::empty();
    roots.add(trusts.0.der().clone()).unwrap();
    let builder = ClientConfig::builder_with_provider(ring::default_provider().into());
    let builder = builder
        .with_protocol_versions(&[version])
        .unwrap()
        .with_root_certificates(roots);
    let config = match presents {
        None => builder.with_no_client_auth(),
        Some((shown, signer)) => {
            let key = ring::sign::any_eddsa_type(&signer.1.serialize_der().into()).unwrap();
            let certified = CertifiedKey::new(vec![shown.0.der().clone()], key);
            builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(certified)))
        }
    };
    let connector = TlsConnector::from(Arc::new(config));
    Ok(Raw(BufReader::new(
        connector
            .connect("localhost".try_into().unwrap(), tcp)
            .await?,
    )))
}

/// As a browser does for all but WebSockets.
pub(crate) async fn dial_offering_h2(
    address: SocketAddr,
    trusts: &Identity,
) -> TlsStream<TcpStream> {
    let mut roots = RootCertStore::empty();
    roots.add(trusts.0.der().clone()).unwrap();
    let mut config = ClientConfig::builder_with_provider(ring::default_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    let tcp = TcpStream::connect(address).await.unwrap();
    let connector = TlsConnector::from(Arc::new(config));
    let stream = connector.connect("localhost".try_into().unwrap(), tcp);
    let stream = stream.await.unwrap();
    assert_eq!(stream.get_ref().1.alpn_protocol(), Some(&b"h2"[..]));
    stream
}

#[tokio::test]
async fn a_websocket_client_that_offers_h2_and_speaks_http1_is_served() {
    let (server, own) = (Server::echo(), Identity::new());
    let (chain, key) = own.pem();
    let address = serve(&server, &Tls::new(&chain, &key).unwrap());
    let mut client = Raw(BufReader::new(dial_offering_h2(address, &own).await));
    assert_eq!(client.upgrade("/", "").await.0, 101);
    client.write(frame(TEXT, "hello")).await;
    assert_eq!(client.text().await, "hello");
}

#[tokio::test]
async fn a_client_certificate_is_optional_opt_in_and_must_be_proved() {
    let (server, own, alice, mallory) = (
        Server::echo(),
        Identity::new(),
        Identity::new(),
        Identity::new(),
    );
    let (chain, key) = own.pem();
    let asking = serve(
        &server,
        &Tls::with_client_certificates(&chain, &key).unwrap(),
    );
    let not_asking = serve(&server, &Tls::new(&chain, &key).unwrap());
    for &version in rustls::ALL_VERSIONS {
        for (address, presents, expected) in [
            (
                asking,
                Some((&alice, &alice)),
                Some(alice.1.public_key_raw()),
            ),
            (asking, None, None),
            (not_asking, Some((&alice, &alice)), None),
        ] {
            let mut client = dial(address, &own, presents, version).await.unwrap();
            client.upgrade("/?whoami", "").await;
            assert_eq!(
                client.text().await,
                format!("echo 127.0.0.1 true {expected:?}")
            );
        }
        let forged = async {
            dial(asking, &own, Some((&alice, &mallory)), version)
                .await?
                .0
                .read_u8()
                .await
        };
        assert!(
            soon(forged)
                .await
                .unwrap_err()
                .to_string()
                .contains("alert")
        );
    }
}

#[tokio::test]
async fn a_reload_keeps_connections_and_large_output_is_flushed() {
    let (server, old, new) = (Server::echo(), Identity::new(), Identity::new());
    let tls = Tls::new(&old.pem().0, &old.pem().1).unwrap();
    let address = serve(&server, &tls);
    let version = &rustls::version::TLS13;
    let mut client = dial(address, &old, None, version).await.unwrap();
    client.upgrade("/", "").await;

    assert!(tls.reload(&new.pem().0, &old.pem().1).is_err());
    assert!(dial(address, &old, None, version).await.is_ok());
    tls.reload(&new.pem().0, &new.pem().1).unwrap();
    assert!(dial(address, &new, None, version).await.is_ok());

    let large = format!("\"{}\"", "x".repeat(3 << 20));
    server
        .hub
        .publish([Event::new("news").with_data(Json::parse(&large).unwrap())])
        .await
        .unwrap();
    assert!(client.text().await == large);
    client.write(frame(CLOSE, "")).await;
    assert_eq!(client.close_code().await, 1000);
}

#[test]
fn pem_is_read_as_people_save_it() {
    let (chain, key) = Identity::new().pem();
    let windows = |pem: &[u8]| {
        format!(
            "\u{FEFF}{}",
            str::from_utf8(pem).unwrap().replace('\n', "\r\n")
        )
    };
    let utf16 = |pem: &[u8]| {
        windows(pem)
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>()
    };
    assert!(Tls::new(windows(&chain).as_bytes(), &utf16(&key)).is_ok());
    let swapped = Tls::new(&key, &chain).unwrap_err();
    assert_eq!(swapped.to_string(), "the certificate is not in PEM form");
}

#[test]
fn a_certificate_outside_its_dates_is_named() {
    let key = KeyPair::generate_for(&PKCS_ED25519).unwrap();
    let valid = |from, until| {
        let mut params = CertificateParams::new(["localhost".into()]).unwrap();
        params.not_before = rcgen::date_time_ymd(from, 1, 1);
        params.not_after = rcgen::date_time_ymd(until, 1, 1);
        params.self_signed(&key).unwrap().pem()
    };
    for (chain, expected) in [
        (valid(2000, 3000), None),
        (valid(2000, 2001), Some("the certificate has expired")),
        (valid(3000, 3001), Some("the certificate is not valid yet")),
        (
            valid(2000, 3000) + &valid(2000, 2001),
            Some("certificate 2 of the chain has expired"),
        ),
    ] {
        let tls = Tls::new(chain.as_bytes(), key.serialize_pem().as_bytes()).unwrap();
        let problem = tls.check_dates().err().map(|error| error.to_string());
        assert_eq!(problem.as_deref(), expected);
    }
}

#[tokio::test]
async fn a_proxy_header_comes_before_the_handshake() {
    let (server, own) = (
        crate::proxy_protocol::trusting("127.0.0.1"),
        Identity::new(),
    );
    let (chain, key) = own.pem();
    let address = serve(&server, &Tls::new(&chain, &key).unwrap());
    let mut tcp = TcpStream::connect(address).await.unwrap();
    let header = b"PROXY TCP4 192.0.2.7 192.0.2.1 4711 443\r\n";
    tcp.write_all(header).await.unwrap();
    let mut client = secure(tcp, &own, None, &rustls::version::TLS13)
        .await
        .unwrap();
    client.upgrade("/?whoami", "").await;
    assert_eq!(client.text().await, "echo 192.0.2.7 true None");
}
