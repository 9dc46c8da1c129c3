//! A proxy that applies rules to the messages, requests and responses that pass through it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::mpsc::{Sender, channel};

use super::{Act, Place, Rule};

const CONTINUATION: u8 = 0;
const TEXT: u8 = 0x81;

/// The proxy holds little, so that a server notices a client that does not read.
const QUEUED_ITEMS: usize = 16;
const RECEIVE_BUFFER: u32 = 256 << 10;

/// Bytes on their way out. An empty item ends the stream.
type Outlet = Sender<Vec<u8>>;

struct Proxy {
    rules: &'static [Rule],
    is_dead: AtomicBool,
}

/// One direction of a connection.
struct Lane {
    proxy: Arc<Proxy>,
    source: BufReader<OwnedReadHalf>,
    onward: Outlet,
    back: Outlet,
    /// The head of the connection's request.
    request: String,
}

pub(super) async fn start(server: SocketAddr, rules: &'static [Rule]) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let is_dead = AtomicBool::new(false);
    let proxy = Arc::new(Proxy { rules, is_dead });
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            if !proxy.is_dead.load(SeqCst) {
                tokio::spawn(connect(proxy.clone(), client, server));
            }
        }
    });
    address
}

async fn connect(proxy: Arc<Proxy>, client: TcpStream, server: SocketAddr) -> io::Result<()> {
    let (mut from_client, to_client) = halves(client)?;
    let upstream = TcpSocket::new_v4()?;
    upstream.set_recv_buffer_size(RECEIVE_BUFFER)?;
    let (from_server, to_server) = halves(upstream.connect(server).await?)?;
    let request = read_head(&mut from_client).await?;
    let lane = |source, onward: &Outlet, back: &Outlet| Lane {
        proxy: proxy.clone(),
        source,
        onward: onward.clone(),
        back: back.clone(),
        request: request.clone(),
    };
    let mut up = lane(from_client, &to_server, &to_client);
    let mut down = lane(from_server, &to_client, &to_server);
    let upward = async {
        up.pass(Place::Request, None, request.clone().into())
            .await?;
        match request.contains("Sec-WebSocket-Key") {
            true => up.frames(Place::Sent).await,
            false => up.chunks(Some(Place::Request)).await,
        }
    };
    let downward = async {
        let head = read_head(&mut down.source).await?;
        let is_socket = head.starts_with("HTTP/1.1 101");
        down.pass(Place::Response, None, head.into()).await?;
        match is_socket {
            true => down.frames(Place::Received).await,
            false => down.chunks(None).await,
        }
    };
    tokio::join!(then_end(upward, &to_server), then_end(downward, &to_client));
    Ok(())
}

async fn then_end(lane: impl Future<Output = io::Result<()>>, outlet: &Outlet) {
    drop(lane.await);
    drop(outlet.send(Vec::new()).await);
}

fn halves(stream: TcpStream) -> io::Result<(BufReader<OwnedReadHalf>, Outlet)> {
    stream.set_nodelay(true)?;
    let (reader, writer) = stream.into_split();
    Ok((BufReader::new(reader), outlet(writer)))
}

fn outlet(mut writer: OwnedWriteHalf) -> Outlet {
    let (outlet, mut queue) = channel::<Vec<u8>>(QUEUED_ITEMS);
    tokio::spawn(async move {
        while let Some(bytes) = queue.recv().await {
            if bytes.is_empty() || writer.write_all(&bytes).await.is_err() {
                break;
            }
        }
    });
    outlet
}

async fn read_head(source: &mut BufReader<OwnedReadHalf>) -> io::Result<String> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        if source.read_line(&mut head).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(head)
}

impl Lane {
    async fn chunks(&mut self, place: Option<Place>) -> io::Result<()> {
        loop {
            let mut chunk = Vec::with_capacity(64 << 10);
            match (self.source.read_buf(&mut chunk).await?, place) {
                (0, _) => return Ok(()),
                (_, Some(place)) => self.pass(place, None, chunk).await?,
                (_, None) => drop(self.onward.send(chunk).await),
            }
        }
    }

    async fn frames(&mut self, place: Place) -> io::Result<()> {
        loop {
            let (first, second) = (self.source.read_u8().await?, self.source.read_u8().await?);
            let length = match second & 0x7f {
                126 => self.source.read_u16().await?.into(),
                127 => self.source.read_u64().await? as usize,
                length => length.into(),
            };
            let (mut mask, mut payload) = ([0; 4], vec![0; length]);
            if second & 0x80 != 0 {
                self.source.read_exact(&mut mask).await?;
            }
            self.source.read_exact(&mut payload).await?;
            if first == CONTINUATION && self.proxy.rules.iter().any(|it| it.0 == Place::Fragment) {
                continue;
            }
            if mask != [0; 4] {
                (payload.iter_mut().zip(mask.iter().cycle()))
                    .for_each(|(byte, mask)| *byte ^= mask);
            }
            self.pass(place, Some(first), payload).await?;
        }
    }

    /// Sends content on as the first rule for it says: in a frame if it has a frame's first byte.
    async fn pass(&self, place: Place, first: Option<u8>, content: Vec<u8>) -> io::Result<()> {
        // One character for each byte, so that rules can be about binary messages too.
        let text = String::from_iter(content.iter().copied().map(char::from));
        let bytes = |text: String| Vec::from_iter(text.chars().map(|it| it as u8));
        let wrap = |content: Vec<u8>| match first {
            Some(first) => frame(first, place == Place::Sent, &content),
            None => content,
        };
        let applies = |Rule(at, trigger, _): &&Rule| {
            *at == place
                && (text.contains(trigger)
                    || place == Place::Response && self.request.contains(trigger))
        };
        let content = match self.proxy.rules.iter().find(applies).map(|rule| &rule.2) {
            None => content,
            Some(Act::Swap(old, new)) => bytes(text.replace(old, new)),
            Some(Act::Edit(edit)) => bytes(edit(&text)),
            Some(Act::Drop) => return Ok(()),
            Some(Act::Answer(answer)) => {
                drop(self.back.send(frame(TEXT, false, answer.as_bytes())).await);
                return Ok(());
            }
            Some(Act::Postpone) => {
                let (onward, late) = (self.onward.clone(), wrap(content));
                tokio::spawn(async move {
                    tokio::time::sleep(Duration::from_millis(300)).await;
                    onward.send(late).await
                });
                return Ok(());
            }
            Some(act @ (Act::HangUp | Act::Die)) => {
                self.proxy.is_dead.fetch_or(matches!(act, Act::Die), SeqCst);
                drop(self.back.send(Vec::new()).await);
                return Err(io::ErrorKind::ConnectionAborted.into());
            }
        };
        drop(self.onward.send(wrap(content)).await);
        Ok(())
    }
}

/// A mask of zeros leaves the payload as it is.
fn frame(first: u8, is_masked: bool, payload: &[u8]) -> Vec<u8> {
    let (code, length) = match payload.len() {
        short @ 0..126 => (short as u8, Vec::new()),
        medium @ 126..65_536 => (126, (medium as u16).to_be_bytes().to_vec()),
        long => (127, (long as u64).to_be_bytes().to_vec()),
    };
    let (bit, mask): (u8, &[u8]) = if is_masked { (0x80, &[0; 4]) } else { (0, &[]) };
    [&[first, code | bit][..], &length, mask, payload].concat()
}
