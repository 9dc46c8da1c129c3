//! The limit that the kernel sets: one blocking `write` for each subscriber and request, and
//! nothing else. It never reads from a subscriber again, and one that stalls would stop it.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocket, WebSocketConfig};

use super::{Command, Published, UNKNOWN_METHOD};
use crate::load::frames::{TEXT, push_unmasked};

type Channels = Mutex<HashMap<String, Channel>>;

#[derive(Default)]
struct Channel {
    subscribers: Vec<TcpStream>,
    frames: Vec<u8>,
}

pub(super) fn serve(listener: &TcpListener) -> Result<()> {
    let channels = &Channels::default();
    std::thread::scope(|scope| {
        loop {
            let (stream, _) = listener.accept()?;
            stream.set_nodelay(true)?;
            let mut reader = BufReader::new(stream);
            let Ok(headers) = read_headers(&mut reader) else {
                continue;
            };
            match headers.get("sec-websocket-key") {
                Some(key) => subscribe(reader.into_inner(), key, channels)?,
                None => drop(scope.spawn(move || publish(reader, headers, channels))),
            }
        }
    })
}

fn subscribe(mut stream: TcpStream, key: &str, channels: &Channels) -> Result<()> {
    let response = format!(
        "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
         Sec-WebSocket-Accept: {}\r\n\r\n",
        derive_accept_key(key.as_bytes()),
    );
    stream.write_all(response.as_bytes())?;
    let config = WebSocketConfig::default().read_buffer_size(1024);
    let mut socket = WebSocket::from_raw_socket(&stream, Role::Server, Some(config));
    let mut name = None;
    loop {
        match Command::parse(socket.read()?.to_text()?)? {
            Command::Auth => {}
            Command::Subscribe { channel } => name = Some(channel),
            Command::Unknown => break,
        }
    }
    let mut channels = channels.lock();
    socket.send(UNKNOWN_METHOD.into())?;
    channels
        .entry(name.context("no subscription")?)
        .or_default()
        .subscribers
        .push(stream);
    Ok(())
}

fn publish(
    mut reader: BufReader<TcpStream>,
    mut headers: HashMap<String, String>,
    channels: &Channels,
) -> Result<()> {
    loop {
        let length = headers.get("content-length").context("no length")?;
        let mut body = vec![0; length.parse()?];
        reader.read_exact(&mut body)?;
        let mut channels = channels.lock();
        for event in serde_json::from_slice::<Vec<Published<'_>>>(&body)? {
            for name in event.channels() {
                if let Some(channel) = channels.get_mut(&name) {
                    push_unmasked(&mut channel.frames, TEXT, event.message().as_bytes());
                }
            }
        }
        reader
            .get_ref()
            .write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{}")?;
        for channel in channels
            .values_mut()
            .filter(|channel| !channel.frames.is_empty())
        {
            for subscriber in &mut channel.subscribers {
                subscriber.write_all(&channel.frames)?;
            }
            channel.frames.clear();
        }
        drop(channels);
        headers = read_headers(&mut reader)?;
    }
}

fn read_headers(reader: &mut BufReader<TcpStream>) -> Result<HashMap<String, String>> {
    let mut headers = HashMap::new();
    loop {
        let mut line = String::new();
        ensure!(reader.read_line(&mut line)? > 0, "the client has left");
        if line == "\r\n" {
            return Ok(headers);
        }
        if let Some((name, value)) = line.split_once(':') {
            headers.insert(name.to_ascii_lowercase(), value.trim().to_owned());
        }
    }
}
