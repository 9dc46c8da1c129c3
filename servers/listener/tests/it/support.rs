use std::net::SocketAddr;
use std::time::Duration;

use isogloss_core::http::{Handshake, Refusal, RequestExt};
use isogloss_core::*;
use isogloss_listener::{Listener, ListenerBuilder};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::sync::mpsc;

pub(crate) const MAX_MESSAGE: usize = 100_000;
pub(crate) const TEXT: u8 = 0x81;
pub(crate) const CLOSE: u8 = 0x88;
pub(crate) const PING: u8 = 0x89;
pub(crate) const PONG: u8 = 0x8A;
pub(crate) const UPGRADE: &str = "Host: localhost\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
    Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n";

/// Echoes messages and forwards the topic `news`. `?guest` is never admitted, and `?whoami` is
/// greeted with the dialect's name and what is known of the client.
#[derive(Clone)]
pub(crate) struct Echo {
    pub(crate) endpoint: Endpoint,
    pub(crate) heard: Option<mpsc::UnboundedSender<Message>>,
}

struct EchoSession(Echo, Option<Feed>);

impl Echo {
    pub(crate) fn at(endpoint: Endpoint) -> Self {
        Self {
            endpoint,
            heard: None,
        }
    }

    pub(crate) fn new() -> Self {
        let limits = Limits::default().message_bytes(MAX_MESSAGE);
        Self::at(Endpoint::new("echo").path("/").limits(limits))
    }
}

#[async_trait]
impl Dialect for Echo {
    fn endpoint(&self) -> Endpoint {
        self.endpoint.clone()
    }

    async fn accept(
        &self,
        handshake: &mut Handshake,
        peer: &Peer,
    ) -> Result<Box<dyn Session>, Refusal> {
        let request = handshake.request();
        let mut session = EchoSession(self.clone(), None);
        if request.query("whoami").is_some() {
            let client = request.client();
            let (address, secure, key) =
                (client.address(), client.is_secure(), client.public_key());
            peer.send(format!("{} {address} {secure} {key:?}", peer.dialect()));
        }
        if request.query("guest").is_none() {
            let feed = session
                .1
                .insert(peer.admit(Principal::anonymous(DEFAULT_TENANT))?.feed());
            feed.subscribe(Key::topic("news")).await?;
        }
        Ok(Box::new(session))
    }

    fn encode(&self, event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
        frame.push_str(event.data().unwrap().as_str());
        Ok(())
    }
}

#[async_trait]
impl Session for EchoSession {
    async fn message(&mut self, peer: &Peer, message: Message) {
        assert_ne!(message.as_text(), Some("panic"), "asked to");
        if message.as_text() == Some("hang") {
            std::future::pending::<()>().await;
        }
        peer.send(message.clone());
        tokio::task::yield_now().await;
        if let Some(heard) = &self.0.heard {
            heard.send(message).unwrap();
        }
    }
}

pub(crate) struct Server {
    pub(crate) hub: Hub,
    pub(crate) listener: Listener,
    pub(crate) address: SocketAddr,
}

impl Server {
    pub(crate) fn echo() -> Self {
        Self::with(|builder| builder.mount(Echo::new()))
    }

    pub(crate) fn with(configure: impl FnOnce(ListenerBuilder) -> ListenerBuilder) -> Self {
        let hub = Hub::new();
        let listener = configure(Listener::builder(&hub)).build().unwrap();
        let socket = isogloss_listener::bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let address = socket.local_addr().unwrap();
        tokio::spawn(listener.serve(socket));
        Self {
            hub,
            listener,
            address,
        }
    }

    pub(crate) async fn dial(&self) -> Raw<TcpStream> {
        Raw(BufReader::new(
            TcpStream::connect(self.address).await.unwrap(),
        ))
    }

    pub(crate) async fn connect(&self, path: &str) -> Raw<TcpStream> {
        let mut raw = self.dial().await;
        assert_eq!(raw.upgrade(path, "").await.0, 101);
        raw
    }

    pub(crate) fn closes(&self, reason: CloseReason) -> u64 {
        let closes = self.hub.stats().dialects.remove(0).closes;
        closes
            .into_iter()
            .find(|(counted, _)| *counted == reason)
            .unwrap()
            .1
    }
}

pub(crate) struct Raw<S>(pub(crate) BufReader<S>);

impl<S: AsyncRead + AsyncWrite + Unpin> Raw<S> {
    pub(crate) async fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.write_all(bytes.as_ref()).await.unwrap();
        self.0.flush().await.unwrap();
    }

    pub(crate) async fn upgrade(&mut self, path: &str, headers: &str) -> (u16, String) {
        self.ask(&format!("GET {path} HTTP/1.1\r\n{UPGRADE}{headers}\r\n"))
            .await
    }

    pub(crate) async fn ask(&mut self, request: &str) -> (u16, String) {
        self.write(request).await;
        self.head().await
    }

    /// A response's status and head.
    pub(crate) async fn head(&mut self) -> (u16, String) {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert_ne!(
                soon(self.0.read_line(&mut head)).await.unwrap(),
                0,
                "no response"
            );
        }
        (head[9..12].parse().unwrap(), head)
    }

    pub(crate) async fn frame(&mut self) -> (u8, Vec<u8>) {
        soon(async {
            let first = self.0.read_u8().await.unwrap();
            let len = match self.0.read_u8().await.unwrap() {
                126 => self.0.read_u16().await.unwrap().into(),
                127 => self.0.read_u64().await.unwrap(),
                len @ ..126 => len.into(),
                _ => panic!("a server's frame is masked"),
            };
            let mut payload = vec![0; len as usize];
            self.0.read_exact(&mut payload).await.unwrap();
            (first, payload)
        })
        .await
    }

    pub(crate) async fn text(&mut self) -> String {
        let (first, payload) = self.frame().await;
        assert_eq!(first, TEXT, "{payload:?}");
        String::from_utf8(payload).unwrap()
    }

    /// The close code, of a close frame that must be the last thing sent.
    pub(crate) async fn close_code(&mut self) -> u16 {
        let (first, payload) = self.frame().await;
        assert_eq!(first, CLOSE);
        assert_eq!(self.rest().await, b"");
        u16::from_be_bytes([payload[0], payload[1]])
    }

    pub(crate) async fn rest(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        soon(self.0.read_to_end(&mut rest)).await.unwrap();
        rest
    }
}

/// A client's frame, with this first byte.
pub(crate) fn frame(first: u8, payload: impl AsRef<[u8]>) -> Vec<u8> {
    let payload = payload.as_ref();
    let mut frame = vec![first];
    match payload.len() {
        len @ ..126 => frame.push(0x80 | len as u8),
        len @ ..65536 => frame.extend([&[0xFE][..], &(len as u16).to_be_bytes()].concat()),
        len => frame.extend([&[0xFF][..], &(len as u64).to_be_bytes()].concat()),
    }
    let mask = [7, 42, 0, 255];
    frame.extend(mask);
    frame.extend(
        payload
            .iter()
            .zip(mask.iter().cycle())
            .map(|(byte, key)| byte ^ key),
    );
    frame
}

pub(crate) async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(60), future)
        .await
        .expect("timed out")
}

pub(crate) async fn until(condition: impl Fn() -> bool) {
    let mut checks = tokio::time::interval(Duration::from_millis(5));
    soon(async {
        while !condition() {
            checks.tick().await;
        }
    })
    .await;
}
