use std::io::Write;

use flate2::write::{DeflateDecoder, DeflateEncoder};
use isogloss_core::http::{Handshake, Refusal};
use isogloss_core::*;
use tokio::net::TcpStream;

use crate::support::*;

const OFFER: &str = "Sec-WebSocket-Extensions: permessage-deflate; client_max_window_bits\r\n";
const DEFLATED_TEXT: u8 = 0xC1;

fn server(dialect: impl Dialect) -> Server {
    Server::with(|builder| builder.compression(true).mount(dialect))
}

async fn connect(server: &Server, path: &str) -> Raw<TcpStream> {
    let mut raw = server.dial().await;
    assert!(
        raw.upgrade(path, OFFER)
            .await
            .1
            .contains("permessage-deflate")
    );
    raw
}

fn deflate(message: &[u8]) -> Vec<u8> {
    let mut encoder = DeflateEncoder::new(Vec::new(), Default::default());
    encoder.write_all(message).unwrap();
    encoder.flush().unwrap();
    let flushed = encoder.get_ref();
    flushed.strip_suffix(b"\0\0\xff\xff").unwrap().to_vec()
}

/// With a new window each time, so a context that was taken over would show.
async fn inflated(raw: &mut Raw<TcpStream>) -> String {
    let (first, payload) = raw.frame().await;
    assert_eq!(first, DEFLATED_TEXT);
    let mut decoder = DeflateDecoder::new(Vec::new());
    decoder
        .write_all(&[&payload[..], b"\0\0\xff\xff"].concat())
        .unwrap();
    decoder.flush().unwrap();
    let message = String::from_utf8(decoder.get_ref().clone()).unwrap();
    assert!(payload.len() < message.len());
    message
}

fn quoted(len: usize) -> String {
    format!("\"{}\"", "ab".repeat(len / 2))
}

fn news(text: &str) -> Event {
    Event::new("news").with_data(Json::parse(text).unwrap())
}

#[tokio::test]
async fn only_an_offer_that_lets_messages_be_shared_is_taken() {
    const AGREED: &str = "server_no_context_takeover; client_no_context_takeover";
    let (on, off) = (server(Echo::new()), Server::echo());
    let answer = async |server: &Server, offer: &str| {
        let header = format!("Sec-WebSocket-Extensions: {offer}\r\n");
        let (status, head) = server.dial().await.upgrade("/", &header).await;
        assert_eq!(status, 101);
        let line = "sec-websocket-extensions: permessage-deflate; ";
        head.lines()
            .find_map(|it| it.strip_prefix(line))
            .map(str::to_owned)
    };
    assert_eq!(answer(&off, "permessage-deflate").await, None);
    for taken in [
        "permessage-deflate",
        "x-other, permessage-deflate ; client_max_window_bits=\"9\"; server_no_context_takeover",
        "permessage-deflate; server_max_window_bits=10, permessage-deflate",
    ] {
        assert_eq!(answer(&on, taken).await.as_deref(), Some(AGREED), "{taken}");
    }
    let whole_window = answer(&on, "permessage-deflate; server_max_window_bits=15").await;
    assert_eq!(
        whole_window,
        Some(format!("{AGREED}; server_max_window_bits=15"))
    );
    for declined in [
        "server_max_window_bits=14",
        "server_max_window_bits",
        "client_max_window_bits=7",
        "client_max_window_bits; client_max_window_bits",
        "server_no_context_takeover=1",
        "unknown",
    ] {
        let offer = format!("permessage-deflate; {declined}");
        assert_eq!(answer(&on, &offer).await, None, "{declined}");
    }
}

#[tokio::test]
async fn clients_with_and_without_it_share_a_topic_and_small_events_go_as_they_are() {
    let server = server(Echo::new());
    let (mut with, mut without) = (connect(&server, "/").await, server.connect("/").await);
    let texts = [2000, 10, 2000, 90_000].map(quoted);
    server
        .hub
        .publish(texts.iter().map(|it| news(it)))
        .await
        .unwrap();
    for text in &texts {
        assert_eq!(without.text().await, *text);
        match text.len() {
            ..256 => assert_eq!(with.text().await, *text),
            _ => assert_eq!(inflated(&mut with).await, *text),
        }
    }
}

/// Starts each message with the handshake's query.
struct Prefixed;

struct Holding(#[expect(dead_code, reason = "it is only kept alive")] Feed);

#[async_trait]
impl Dialect for Prefixed {
    fn endpoint(&self) -> Endpoint {
        Endpoint::new("prefixed").path("/")
    }

    async fn accept(&self, it: &mut Handshake, peer: &Peer) -> Result<Box<dyn Session>, Refusal> {
        let feed = peer.admit(Principal::anonymous(DEFAULT_TENANT))?.feed();
        let mut feed = feed.with_prefix(it.request().uri().query().unwrap().as_bytes());
        feed.subscribe(Key::topic("news")).await?;
        Ok(Box::new(Holding(feed)))
    }

    fn encode(&self, event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
        Echo::new().encode(event, frame)
    }
}

#[async_trait]
impl Session for Holding {
    async fn message(&mut self, _: &Peer, _: Message) {}
}

#[tokio::test]
async fn each_reader_of_a_shared_message_gets_its_own_prefix() {
    let server = server(Prefixed);
    let mut readers = Vec::new();
    for prefix in ["one", "two", "a-longer-one"] {
        readers.push((prefix, connect(&server, &format!("/?{prefix}")).await));
    }
    let texts = [500, 600, 90_000].map(quoted);
    server
        .hub
        .publish(texts.iter().map(|it| news(it)))
        .await
        .unwrap();
    for (prefix, reader) in &mut readers {
        for text in &texts {
            assert_eq!(inflated(reader).await, format!("{prefix}{text}"));
        }
    }
}

#[tokio::test]
async fn a_clients_message_may_be_compressed_in_any_way_that_the_rfc_shows() {
    let server = server(Echo::new());
    let mut raw = connect(&server, "/").await;
    for frames in [
        frame(TEXT, "Hello"),
        frame(DEFLATED_TEXT, b"\xf2\x48\xcd\xc9\xc9\x07\0"),
        [frame(0x41, b"\xf2\x48\xcd"), frame(0x80, b"\xc9\xc9\x07\0")].concat(),
        frame(DEFLATED_TEXT, b"\0\x05\0\xfa\xffHello\0"),
        frame(DEFLATED_TEXT, b"\xf3\x48\xcd\xc9\xc9\x07\0\0"),
        frame(
            DEFLATED_TEXT,
            b"\xf2\x48\x05\0\0\0\xff\xff\xca\xc9\xc9\x07\0",
        ),
    ] {
        raw.write(frames).await;
        assert_eq!(raw.text().await, "Hello");
    }
    // Its second part refers back past a final block.
    let restarted = b"\xf3\x48\xcd\xc9\xc9\xd7\x51\x00\x00\xf2\x40\xa2\x00\x00";
    raw.write(frame(DEFLATED_TEXT, restarted)).await;
    assert_eq!(raw.text().await, "Hello, Hello, Hello");
    let largest = "x".repeat(MAX_MESSAGE);
    raw.write(frame(DEFLATED_TEXT, deflate(largest.as_bytes())))
        .await;
    assert_eq!(inflated(&mut raw).await, largest);
}

#[tokio::test]
async fn what_cannot_be_inflated_within_the_limit_closes_the_connection() {
    let server = server(Echo::new());
    let hello = deflate(b"Hello, hello");
    for (frames, code) in [
        (
            frame(DEFLATED_TEXT, deflate(&vec![0; MAX_MESSAGE + 1])),
            1009,
        ),
        (frame(DEFLATED_TEXT, deflate(&vec![0; 50 << 20])), 1009),
        (frame(DEFLATED_TEXT, deflate(b"\xff")), 1007),
        (frame(DEFLATED_TEXT, b"\x07"), 1007),
        (frame(DEFLATED_TEXT, b"\0\x64\0\x9b\xffcut short"), 1007),
        (frame(DEFLATED_TEXT, b"\x03\0".repeat(100)), 1009),
        (frame(0xC9, ""), 1002),
        (
            [frame(0x41, &hello[..2]), frame(0xC0, &hello[2..])].concat(),
            1002,
        ),
    ] {
        let mut raw = connect(&server, "/").await;
        raw.write(frames).await;
        assert_eq!(raw.close_code().await, code);
    }
    let mut unagreed = server.connect("/").await;
    unagreed.write(frame(DEFLATED_TEXT, hello)).await;
    assert_eq!(unagreed.close_code().await, 1002);
}
