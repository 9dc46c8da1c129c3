//! A connection to a relay.

use anyhow::Result;
use isogloss_core::Message;
use isogloss_kit::{Config, RemoteArgs, Socket};
use isogloss_record::SecretKey;
use isogloss_record::wire::{ClientMessage, SUBPROTOCOL};

use super::keys;
use crate::record::RecordTable;

pub(super) struct Connection(Socket);

impl Connection {
    /// Connects, and shows a certificate for `key` if the relay asks for one.
    pub(super) async fn open(
        config: &Config,
        args: &RemoteArgs,
        key: Option<&SecretKey>,
    ) -> Result<Self> {
        let default = RecordTable::default();
        let path = args
            .path()
            .unwrap_or(config.table().unwrap_or(&default).path());
        let offer = [("sec-websocket-protocol", SUBPROTOCOL.to_owned())];
        let identity = key.map(keys::identity).transpose()?;
        Ok(Self(args.connect(config, path, &offer, identity).await?))
    }

    pub(super) async fn send(&mut self, message: ClientMessage<'_>) -> Result<()> {
        Ok(self
            .0
            .send(Message::Binary(message.encode()?.into()))
            .await?)
    }

    pub(super) async fn receive(&mut self) -> Result<Vec<u8>> {
        loop {
            if let Message::Binary(bytes) = self.0.receive().await? {
                return Ok(bytes.into());
            }
        }
    }

    pub(super) async fn close(self) {
        self.0.close().await;
    }
}
