//! A connection to a relay.

use anyhow::{Context, Result, bail};
use fastwebsockets::{FragmentCollector, Frame, OpCode};
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use isogloss_record::SecretKey;
use isogloss_record::wire::{ClientMessage, SUBPROTOCOL};

use super::keys;
use crate::commands::remote::RemoteArgs;
use crate::config::Config;
use crate::dialects::{DialectTable, record::RecordTable};

const BROKEN: &str = "the connection broke";

pub(super) struct Connection(FragmentCollector<TokioIo<Upgraded>>);

impl Connection {
    /// Connects, and shows a certificate for `key` if the relay asks for one.
    pub(super) async fn open(
        config: &Config,
        args: &RemoteArgs,
        key: Option<&SecretKey>,
    ) -> Result<Self> {
        let remote = args.for_clients_as(config, key.map(keys::identity).transpose()?)?;
        let default = RecordTable::default();
        let table = config.settings.record.as_ref().unwrap_or(&default);
        let offer = [("sec-websocket-protocol", SUBPROTOCOL.to_owned())];
        let socket = remote
            .websocket(args.path().unwrap_or(table.path()), &offer)
            .await?;
        Ok(Self(FragmentCollector::new(socket)))
    }

    pub(super) async fn send(&mut self, message: ClientMessage<'_>) -> Result<()> {
        let frame = Frame::binary(message.encode()?.into());
        self.0.write_frame(frame).await.context(BROKEN)
    }

    pub(super) async fn receive(&mut self) -> Result<Vec<u8>> {
        loop {
            let frame = self.0.read_frame().await.context(BROKEN)?;
            match (frame.opcode, &*frame.payload) {
                (OpCode::Binary, bytes) => return Ok(bytes.to_vec()),
                (OpCode::Close, [high, low, text @ ..]) => {
                    let code = u16::from_be_bytes([*high, *low]);
                    bail!(
                        "the relay closed the connection: {code} {:?}",
                        String::from_utf8_lossy(text)
                    )
                }
                (OpCode::Close, _) => bail!("the relay closed the connection"),
                _ => {}
            }
        }
    }

    /// The work is done by now, so a failure here is no one's concern.
    pub(super) async fn close(mut self) {
        let _ = self.0.write_frame(Frame::close(1000, b"")).await;
    }
}
