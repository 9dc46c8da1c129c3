//! One connection to Redis, or to a sentinel.
//!
//! The `redis` crate's own subscriber reads as fast as Redis writes, into a queue with no bound.
//! Here its parser reads only when a reply is asked for, so a flood waits in Redis.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use futures_util::stream::{self, BoxStream, StreamExt};
use redis::{Cmd, ConnectionAddr, RedisConnectionInfo, Value, cmd};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, WriteHalf};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::address::{Address, Sentinel};

/// The time for connecting, and for each answer.
pub(super) const PATIENCE: Duration = Duration::from_secs(5);

/// Redis itself drops a subscriber that is this far behind, unless it is told otherwise.
const MAX_REPLY_BYTES: u64 = 32 << 20;
const READ_BYTES: usize = 64 * 1024;

trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

pub(super) struct Link {
    replies: BoxStream<'static, Result<Value>>,
    commands: WriteHalf<Box<dyn Io>>,
}

impl Address {
    /// Where Redis is now. The first sentinel that knows is believed.
    pub(super) async fn locate(&self) -> Result<ConnectionAddr> {
        let Some(sentinel) = &self.sentinel else {
            return Ok(self.servers[0].addr().clone());
        };
        let mut problems = Vec::new();
        for server in self.servers.iter().map(|server| server.addr()) {
            match self.ask_for_master(server, sentinel).await {
                Ok(master) => return Ok(master),
                Err(problem) => problems.push(format!("{server}: {problem:#}")),
            }
        }
        bail!("no sentinel names the master ({})", problems.join("; "))
    }

    pub(super) async fn connect(&self, server: &ConnectionAddr) -> Result<Link> {
        self.log_in(server, self.servers[0].redis_settings()).await
    }

    async fn ask_for_master(
        &self,
        server: &ConnectionAddr,
        sentinel: &Sentinel,
    ) -> Result<ConnectionAddr> {
        let mut link = self.log_in(server, &sentinel.login).await?;
        let question = ["get-master-addr-by-name", &sentinel.master];
        let answer = link.ask(cmd("SENTINEL").arg(&question)).await?;
        let master: Option<(String, u16)> = redis::from_redis_value(answer)?;
        let (host, port) = master.context("it has no master of that name")?;
        Ok(ConnectionAddr::Tcp(host, port))
    }

    async fn log_in(&self, server: &ConnectionAddr, login: &RedisConnectionInfo) -> Result<Link> {
        let socket = timeout(PATIENCE, self.open(server)).await;
        let mut link = Link::new(socket.map_err(|_| silent())??);
        if let Some(password) = login.password() {
            link.ask(cmd("AUTH").arg(login.username()).arg(password))
                .await?;
        }
        Ok(link)
    }

    async fn open(&self, server: &ConnectionAddr) -> Result<Box<dyn Io>> {
        let (host, port) = match server {
            ConnectionAddr::Tcp(host, port) => (host, *port),
            #[cfg(unix)]
            ConnectionAddr::Unix(path) => {
                return Ok(Box::new(tokio::net::UnixStream::connect(path).await?));
            }
            _ => bail!("this kind of address is not supported"),
        };
        let tcp = TcpStream::connect((host.as_str(), port)).await?;
        Ok(match &self.tls {
            Some(tls) => Box::new(
                tls.connector()?
                    .connect(host.clone().try_into()?, tcp)
                    .await?,
            ),
            None => Box::new(tcp),
        })
    }
}

impl Link {
    fn new(socket: Box<dyn Io>) -> Self {
        let (reader, commands) = tokio::io::split(socket);
        let reader = BufReader::with_capacity(READ_BYTES, reader).take(0);
        let replies = stream::unfold(
            (reader, Default::default()),
            |(mut reader, mut decoder)| async move {
                reader.set_limit(MAX_REPLY_BYTES);
                let reply = redis::parse_redis_value_async(&mut decoder, &mut reader).await;
                // The buffer would otherwise keep the size of the largest message.
                if decoder.buffer().is_empty()
                    && reader.limit() < MAX_REPLY_BYTES - READ_BYTES as u64
                {
                    decoder = Default::default();
                }
                let reply = reply.map_err(|error| match reader.limit() {
                    0 => anyhow!("a message is longer than {} MiB", MAX_REPLY_BYTES >> 20),
                    _ if error.is_io_error() => anyhow!("the connection ended: {error}"),
                    // The parser's error quotes what it read.
                    _ => anyhow!("it does not answer as Redis does"),
                });
                Some((reply, (reader, decoder)))
            },
        );
        Self {
            replies: replies.boxed(),
            commands,
        }
    }

    /// Cancel safe.
    pub(super) async fn next(&mut self) -> Result<Value> {
        self.replies.next().await.expect("the stream has no end")
    }

    /// Sends a command, and gives the next reply. To a subscriber that may be a message.
    pub(super) async fn ask(&mut self, command: &Cmd) -> Result<Value> {
        let exchange = async {
            self.commands
                .write_all(&command.get_packed_command())
                .await?;
            self.commands.flush().await?;
            self.next().await
        };
        timeout(PATIENCE, exchange)
            .await
            .map_err(|_| silent())?
            .and_then(|reply| match reply {
                Value::ServerError(error) => {
                    Err(refusal(error.code(), error.details().unwrap_or_default()))
                }
                reply => Ok(reply),
            })
    }
}

fn silent() -> anyhow::Error {
    anyhow!("no answer within {PATIENCE:?}")
}

/// Redis quotes the arguments of a command that it does not know, and so perhaps a password.
fn refusal(code: &str, details: &str) -> anyhow::Error {
    let details = details.split(", with args").next().unwrap_or_default();
    anyhow!("it answers {code} {details}")
}
