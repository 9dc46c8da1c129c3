//! A proxy that spoils what a server sends over WebSockets, and passes all else on untouched.

use std::io;
use std::net::SocketAddr;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};

const CLOSE: u8 = 0x88;

/// All but `CloseCode` strike the first event of each connection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fault {
    None,
    Drop,
    Duplicate,
    Reorder,
    CloseCode,
    Rename(&'static str),
    FlipFrameHeader,
    /// Flips a bit of this byte of the message.
    FlipMessageHeader(usize),
}

/// Tells a dialect's events from its other messages.
pub(super) type IsEvent = fn(&[u8]) -> bool;

pub(super) async fn start(server: SocketAddr, fault: Fault, is_event: IsEvent) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            let server = TcpStream::connect(server).await.unwrap();
            let (mut from_client, to_client) = halves(client);
            let (from_server, mut to_server) = halves(server);
            tokio::spawn(async move { tokio::io::copy(&mut from_client, &mut to_server).await });
            tokio::spawn(spoil(
                BufReader::new(from_server),
                to_client,
                fault,
                is_event,
            ));
        }
    });
    address
}

fn halves(stream: TcpStream) -> (OwnedReadHalf, OwnedWriteHalf) {
    stream.set_nodelay(true).unwrap();
    stream.into_split()
}

async fn spoil(
    mut server: BufReader<OwnedReadHalf>,
    mut client: OwnedWriteHalf,
    fault: Fault,
    is_event: IsEvent,
) -> io::Result<()> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") && server.read_line(&mut head).await? > 0 {}
    client.write_all(head.as_bytes()).await?;
    if !head.starts_with("HTTP/1.1 101") {
        return tokio::io::copy(&mut server, &mut client).await.map(drop);
    }
    let (mut struck, mut held) = (false, None);
    loop {
        let (mut header, mut payload) = read_frame(&mut server).await?;
        let strike = !struck && is_event(&payload);
        struck |= strike;
        let mut copies = 1;
        match fault {
            Fault::CloseCode if header[0] == CLOSE && payload.len() >= 2 => payload[1] ^= 1,
            _ if !strike => {}
            Fault::None | Fault::CloseCode => {}
            Fault::Drop => copies = 0,
            Fault::Duplicate => copies = 2,
            Fault::Reorder => {
                held = Some([header, payload].concat());
                continue;
            }
            Fault::Rename(field) => {
                let (old, new) = (
                    format!("\"{field}\":"),
                    format!("\"{}\":", field.to_uppercase()),
                );
                payload = String::from_utf8(payload)
                    .unwrap()
                    .replace(&old, &new)
                    .into();
            }
            Fault::FlipFrameHeader => header[0] ^= 0x40,
            Fault::FlipMessageHeader(index) => payload[index] ^= 1,
        }
        let late = held.take_if(|_| is_event(&payload)).unwrap_or_default();
        client
            .write_all(&[[header, payload].concat().repeat(copies), late].concat())
            .await?;
    }
}

async fn read_frame(server: &mut BufReader<OwnedReadHalf>) -> io::Result<(Vec<u8>, Vec<u8>)> {
    let mut header = vec![server.read_u8().await?, server.read_u8().await?];
    let length = match header[1] {
        126 => {
            let length = server.read_u16().await?;
            header.extend(length.to_be_bytes());
            length.into()
        }
        127 => {
            let length = server.read_u64().await?;
            header.extend(length.to_be_bytes());
            length as usize
        }
        length => length.into(),
    };
    let mut payload = vec![0; length];
    server.read_exact(&mut payload).await?;
    Ok((header, payload))
}
