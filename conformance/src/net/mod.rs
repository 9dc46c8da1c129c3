//! The suite's own client. It writes WebSocket frames and handshakes itself, because it has to
//! send what no library would, and to see what a library would forgive.

mod endpoint;
mod event_stream;
mod frame;
mod http;
mod socket;
mod tls;

use std::{fmt::Display, time::Duration};

pub(crate) use endpoint::Endpoint;
pub(crate) use event_stream::{Event, EventStream};
pub(crate) use frame::{Frame, opcode};
pub(crate) use http::{Request, Response};
pub(crate) use socket::{Message, Socket};
pub(crate) use tls::Trust;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};

use crate::{
    check::{Verdict, failure},
    transcript::Transcript,
};

/// Opens connections for one case, and notes what passes over them.
#[derive(Clone)]
pub(crate) struct Network {
    pub(crate) trust: Trust,
    pub(crate) timeout: Duration,
    pub(crate) transcript: Transcript,
}

trait Stream: AsyncRead + AsyncWrite + Send + Sync + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Stream for T {}

impl Network {
    pub(crate) async fn in_time<T>(
        &self,
        expected: impl Display,
        work: impl Future<Output = T>,
    ) -> Verdict<T> {
        let result = tokio::time::timeout(self.timeout, work).await;
        result.map_err(|_| failure(expected, format!("nothing within {:?}", self.timeout)))
    }

    pub(crate) async fn reach(&self, to: &Endpoint) -> Verdict {
        self.dial(to, None).await.map(drop)
    }

    async fn dial(&self, to: &Endpoint, identity: Option<[u8; 32]>) -> Verdict<Box<dyn Stream>> {
        let expected = format!("a connection to {}", to.authority());
        let connecting = async {
            let tcp = TcpStream::connect((to.host(), to.port())).await?;
            tcp.set_nodelay(true)?;
            if !to.is_secure() {
                return Ok(Box::new(tcp) as Box<dyn Stream>);
            }
            let tls = self.trust.secure(tcp, to.host(), identity).await?;
            Ok::<_, Box<dyn std::error::Error + Send + Sync>>(Box::new(tls))
        };
        self.in_time(&expected, connecting)
            .await?
            .map_err(|error| failure(&expected, error))
    }
}
