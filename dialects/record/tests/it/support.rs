//! A relay on loopback, and a client for it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use isogloss_core::Hub;
use isogloss_listener::{Listener, Tls};
use isogloss_record::store::{DiskStore, RecordStore};
use isogloss_record::wire::{ClientMessage, QueryCode, QueryId, ServerMessage, SubmissionCode};
use isogloss_record::{
    Filter, Kind, Record, RecordBuilder, Relay, RelayBuilder, SecretKey, Timestamp,
};
use proptest::test_runner::{Config, RngSeed};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer};
use tempfile::TempDir;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::{self, Message, client::IntoClientRequest, http::HeaderMap};

pub(crate) const PATIENCE: Duration = Duration::from_secs(60);
pub(crate) const Q: QueryId = QueryId::new(7);

pub(crate) fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(2024),
        failure_persistence: None,
        ..Config::default()
    }
}

pub(crate) fn key(seed: u8) -> SecretKey {
    SecretKey::from_bytes([seed; 32])
}

/// A chat message whose time and address follow from `number`.
pub(crate) fn chat(number: u64) -> RecordBuilder {
    Record::builder(Kind::CHAT)
        .timestamp(Timestamp::from_millis(number))
        .nonce([0; 8])
}

pub(crate) fn chats(numbers: std::ops::Range<u64>, payload_len: usize) -> Vec<Record> {
    let key = key(1);
    numbers
        .map(|number| {
            chat(number)
                .payload(vec![7; payload_len])
                .sign(&key)
                .unwrap()
        })
        .collect()
}

pub(crate) async fn until(mut holds: impl FnMut() -> bool) {
    let waiting = async {
        while !holds() {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    };
    tokio::time::timeout(PATIENCE, waiting).await.unwrap();
}

pub(crate) struct Server {
    pub(crate) hub: Hub,
    pub(crate) relay: Relay,
    pub(crate) listener: Listener,
    plain: SocketAddr,
    secure: SocketAddr,
    certificate: CertificateDer<'static>,
    _dir: Option<TempDir>,
}

impl Server {
    pub(crate) fn start() -> Self {
        Self::configured(|builder| builder)
    }

    pub(crate) fn configured(configure: impl FnOnce(RelayBuilder) -> RelayBuilder) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let server = Self::on(DiskStore::open(&dir).unwrap(), configure);
        Self {
            _dir: Some(dir),
            ..server
        }
    }

    pub(crate) fn on(
        store: impl RecordStore,
        configure: impl FnOnce(RelayBuilder) -> RelayBuilder,
    ) -> Self {
        let hub = Hub::new();
        let relay = configure(Relay::builder(&hub, store)).build();
        let listener = Listener::builder(&hub)
            .mount(relay.clone())
            .build()
            .unwrap();
        let identity = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
        let (chain, key) = (identity.cert.pem(), identity.signing_key.serialize_pem());
        let tls = Tls::with_client_certificates(chain.as_bytes(), key.as_bytes()).unwrap();
        let sockets =
            [(); 2].map(|()| isogloss_listener::bind(([127, 0, 0, 1], 0).into()).unwrap());
        let [plain, secure] = sockets
            .each_ref()
            .map(|socket| socket.local_addr().unwrap());
        let [plain_socket, secure_socket] = sockets;
        tokio::spawn(listener.serve(plain_socket));
        tokio::spawn(listener.serve_tls(secure_socket, tls));
        let certificate = identity.cert.der().clone();
        Self {
            hub,
            relay,
            listener,
            plain,
            secure,
            certificate,
            _dir: None,
        }
    }

    pub(crate) async fn connect(&self) -> Client {
        self.handshake("/record", &[]).await.unwrap()
    }

    pub(crate) async fn handshake(
        &self,
        path: &str,
        headers: &[(&'static str, &str)],
    ) -> tungstenite::Result<Client> {
        Client::upgrade(tcp(self.plain).await, path, headers).await
    }

    /// Connects over TLS, with a self-signed certificate for `key` if there is one.
    pub(crate) async fn connect_as(&self, key: Option<&SecretKey>) -> Client {
        let mut roots = rustls::RootCertStore::empty();
        roots.add(self.certificate.clone()).unwrap();
        #[allow(deprecated, reason = "the listener uses ring too")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let config = rustls::ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots);
        let config = match key {
            None => config.with_no_client_auth(),
            Some(key) => {
                let prefix = hex::decode("302e020100300506032b657004220420").unwrap();
                let der = PrivatePkcs8KeyDer::from([&prefix[..], key.as_bytes()].concat());
                let pair = rcgen::KeyPair::try_from(&der).unwrap();
                let certificate = rcgen::CertificateParams::default()
                    .self_signed(&pair)
                    .unwrap();
                config
                    .with_client_auth_cert(vec![certificate.into()], der.into())
                    .unwrap()
            }
        };
        let connector = tokio_rustls::TlsConnector::from(Arc::new(config));
        let stream = connector.connect("localhost".try_into().unwrap(), tcp(self.secure).await);
        let offer = [("sec-websocket-protocol", "mosaic2024")];
        Client::upgrade(stream.await.unwrap(), "/", &offer)
            .await
            .unwrap()
    }
}

async fn tcp(address: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect(address).await.unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

pub(crate) struct Client {
    socket: tokio_tungstenite::WebSocketStream<Box<dyn Io>>,
    pub(crate) headers: HeaderMap,
}

impl Client {
    async fn upgrade(
        stream: impl Io + 'static,
        path: &str,
        headers: &[(&'static str, &str)],
    ) -> tungstenite::Result<Self> {
        let mut request = format!("ws://localhost{path}").into_client_request()?;
        for (name, value) in headers {
            request.headers_mut().insert(*name, value.parse().unwrap());
        }
        let (socket, response) =
            tokio_tungstenite::client_async(request, Box::new(stream) as _).await?;
        Ok(Self {
            socket,
            headers: response.headers().clone(),
        })
    }

    pub(crate) async fn send_raw(&mut self, message: impl Into<Message>) {
        // A server that has closed may reset the socket; the next read tells.
        let _ = self.socket.send(message.into()).await;
    }

    pub(crate) async fn send(&mut self, message: ClientMessage<'_>) {
        self.send_raw(message.encode().unwrap()).await;
    }

    /// Submits in one write, since a socket that closes with replies unread drops what is unsent.
    pub(crate) async fn submit_and_vanish(mut self, records: &[Record]) {
        for record in records.iter().map(Record::as_bytes) {
            let message = ClientMessage::Submission { record }.encode().unwrap();
            self.socket.feed(message.into()).await.unwrap();
        }
        self.socket.flush().await.unwrap();
    }

    /// The next message, or the close code.
    pub(crate) async fn recv(&mut self) -> Result<Vec<u8>, u16> {
        let deadline = tokio::time::Instant::now() + PATIENCE;
        loop {
            let next = tokio::time::timeout_at(deadline, self.socket.next()).await;
            match next.unwrap().unwrap().unwrap() {
                Message::Binary(bytes) => return Ok(bytes.into()),
                Message::Close(frame) => return Err(frame.unwrap().code.into()),
                Message::Ping(_) => {}
                other => panic!("unexpected {other:?}"),
            }
        }
    }

    pub(crate) async fn expect(&mut self, expected: ServerMessage<'_>) {
        assert_eq!(
            ServerMessage::decode(&self.recv().await.unwrap()),
            Ok(expected)
        );
    }

    /// Fails if anything is on its way: the answer to an Unsubscribe comes after all that is queued.
    pub(crate) async fn expect_nothing(&mut self) {
        let (id, code) = (QueryId::new(0xabcd), QueryCode::ON_REQUEST);
        self.send(ClientMessage::Unsubscribe { id }).await;
        self.expect(ServerMessage::QueryClosed { id, code }).await;
    }

    /// Sends all the records before it reads a result.
    pub(crate) async fn submit<B: AsRef<[u8]>>(
        &mut self,
        records: &[Record<B>],
    ) -> Vec<SubmissionCode> {
        for record in records {
            self.send(ClientMessage::Submission {
                record: record.as_bytes(),
            })
            .await;
        }
        let mut codes = Vec::new();
        for record in records {
            match ServerMessage::decode(&self.recv().await.unwrap()).unwrap() {
                ServerMessage::SubmissionResult { code, id_prefix } => {
                    assert_eq!(id_prefix, record.id().prefix());
                    codes.push(code);
                }
                other => panic!("unexpected {other:?}"),
            }
        }
        codes
    }

    pub(crate) async fn store<B: AsRef<[u8]>>(&mut self, records: &[Record<B>]) {
        assert_eq!(
            self.submit(records).await,
            vec![SubmissionCode::OK; records.len()]
        );
    }

    /// The records of query [`Q`] up to its close code or, as `None`, its Locally Complete.
    pub(crate) async fn results(&mut self) -> (Vec<Record>, Option<QueryCode>) {
        let mut records = Vec::new();
        loop {
            match ServerMessage::decode(&self.recv().await.unwrap()).unwrap() {
                ServerMessage::Record { id: Q, record } => {
                    records.push(Record::parse_trusted(record).unwrap().to_shared());
                }
                ServerMessage::LocallyComplete { id: Q } => return (records, None),
                ServerMessage::QueryClosed { id: Q, code } => return (records, Some(code)),
                other => panic!("unexpected {other:?}"),
            }
        }
    }

    pub(crate) async fn query(&mut self, filter: &Filter, limit: u32) -> Vec<Record> {
        self.send(ClientMessage::Query {
            id: Q,
            limit,
            filter: filter.as_bytes(),
        })
        .await;
        let (records, code) = self.results().await;
        assert_eq!(code, Some(QueryCode::ON_REQUEST));
        records
    }

    pub(crate) async fn oldest_first(&mut self) -> Vec<Record> {
        self.query(&Filter::default(), 0)
            .await
            .into_iter()
            .rev()
            .collect()
    }

    /// Subscribes as [`Q`], and returns the stored records.
    pub(crate) async fn subscribe(&mut self, filter: &Filter) -> Vec<Record> {
        self.send(ClientMessage::Subscribe {
            id: Q,
            limit: 0,
            filter: filter.as_bytes(),
        })
        .await;
        let (records, code) = self.results().await;
        assert_eq!(code, None);
        records
    }

    /// Unsubscribes [`Q`], and returns the live records that came first.
    pub(crate) async fn unsubscribe(&mut self) -> Vec<Record> {
        self.send(ClientMessage::Unsubscribe { id: Q }).await;
        let (records, code) = self.results().await;
        assert_eq!(code, Some(QueryCode::ON_REQUEST));
        records
    }
}
