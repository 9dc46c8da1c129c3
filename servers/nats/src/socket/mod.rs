//! The connection that carries events and the nodes' own messages, in NATS's plain protocol.
//!
//! async-nats, which serves for JetStream, gives each subscription a queue of its own. That costs
//! kibibytes for each topic, and promises no order between topics. Here a subscription is only a
//! number, and everything is read in the order in which the server wrote it, refusals included.

mod handshake;
mod incoming;

use std::io;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, BufWriter, WriteHalf};
use tokio::sync::{Notify, mpsc};

pub(crate) use handshake::{Info, connect};
pub(crate) use incoming::{Incoming, Message, Reader};

/// How many commands wait to be written before their senders do.
const QUEUE: usize = 2048;
const BUFFER_BYTES: usize = 64 << 10;

/// Names a subscription within its connection.
pub(crate) type Sid = u64;

trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// The sending side. Commands are written in the order in which their calls return.
pub(crate) struct Socket {
    commands: mpsc::Sender<Command>,
    pinged: Notify,
}

pub(crate) struct Writer {
    commands: mpsc::Receiver<Command>,
    io: BufWriter<WriteHalf<Box<dyn Io>>>,
}

struct Command {
    line: String,
    payload: Option<Bytes>,
}

#[derive(Debug, thiserror::Error)]
#[error("the connection was lost")]
pub(crate) struct Lost;

impl Socket {
    fn new(io: WriteHalf<Box<dyn Io>>) -> (Self, Writer) {
        let (sender, commands) = mpsc::channel(QUEUE);
        let socket = Self {
            commands: sender,
            pinged: Notify::new(),
        };
        let io = BufWriter::with_capacity(BUFFER_BYTES, io);
        (socket, Writer { commands, io })
    }

    pub(crate) async fn publish(&self, subject: &str, payload: Bytes) -> Result<(), Lost> {
        let line = format!("PUB {subject} {}\r\n", payload.len());
        self.send(line, Some(payload)).await
    }

    pub(crate) async fn request(&self, to: &str, reply: &str, payload: Bytes) -> Result<(), Lost> {
        let line = format!("PUB {to} {reply} {}\r\n", payload.len());
        self.send(line, Some(payload)).await
    }

    pub(crate) async fn subscribe(&self, subject: &str, sid: Sid) -> Result<(), Lost> {
        self.send(format!("SUB {subject} {sid}\r\n"), None).await
    }

    pub(crate) async fn unsubscribe(&self, sid: Sid) -> Result<(), Lost> {
        self.send(format!("UNSUB {sid}\r\n"), None).await
    }

    /// Answers the server's ping, without making the reader wait for room in the queue.
    pub(crate) fn pong(&self) {
        self.pinged.notify_one();
    }

    async fn send(&self, line: String, payload: Option<Bytes>) -> Result<(), Lost> {
        let command = Command { line, payload };
        self.commands.send(command).await.map_err(|_| Lost)
    }
}

impl Writer {
    /// Writes what `socket` is given, until the connection fails.
    pub(crate) async fn run(mut self, socket: &Socket) -> io::Result<()> {
        loop {
            tokio::select! {
                biased;
                () = socket.pinged.notified() => self.io.write_all(b"PONG\r\n").await?,
                Some(command) = self.commands.recv() => {
                    self.io.write_all(command.line.as_bytes()).await?;
                    if let Some(payload) = command.payload {
                        self.io.write_all(&payload).await?;
                        self.io.write_all(b"\r\n").await?;
                    }
                }
            }
            if self.commands.is_empty() {
                self.io.flush().await?;
            }
        }
    }
}
