//! The servers that the gateway is compared with, where we have to write them. Each speaks as much
//! of Cozy's protocol as the load uses, and checks no token.

mod axum;
mod bare;

use std::net::{SocketAddr, TcpListener};

use anyhow::Result;
use serde::Deserialize;
use serde_json::value::RawValue;

pub(crate) const BUN_SOURCE: &str = include_str!("bun.ts");

const UNKNOWN_METHOD: &str = r#"{"event":"error","payload":{"status":"405 Method Not Allowed"}}"#;

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
pub(crate) enum Peer {
    Axum,
    Bare,
}

impl Peer {
    pub(crate) fn serve(self, address: SocketAddr) -> Result<()> {
        let listener = TcpListener::bind(address)?;
        socket2::SockRef::from(&listener).listen(1024)?;
        match self {
            Self::Axum => axum::serve(listener),
            Self::Bare => bare::serve(&listener),
        }
    }
}

pub(crate) fn cozy_message(op: &str, topic: &str, id: &str, data: &str) -> String {
    let verb = match op {
        "create" => "CREATED",
        "update" => "UPDATED",
        "delete" => "DELETED",
        _ => "NOTIFIED",
    };
    format!(r#"{{"event":"{verb}","payload":{{"type":"{topic}","id":"{id}","doc":{data}}}}}"#)
}

#[derive(Deserialize)]
struct Published<'a> {
    topic: &'a str,
    id: &'a str,
    op: &'a str,
    data: &'a RawValue,
}

impl Published<'_> {
    fn message(&self) -> String {
        cozy_message(self.op, self.topic, self.id, self.data.get())
    }

    /// The two channels that it goes to.
    fn channels(&self) -> [String; 2] {
        [self.topic.into(), format!("{}/{}", self.topic, self.id)]
    }
}

enum Command {
    Auth,
    Subscribe { channel: String },
    Unknown,
}

impl Command {
    fn parse(text: &str) -> Result<Self> {
        let command: serde_json::Value = serde_json::from_str(text)?;
        let field = |name| command["payload"][name].as_str();
        Ok(
            match (command["method"].as_str(), field("type"), field("id")) {
                (Some("AUTH"), ..) => Self::Auth,
                (Some("SUBSCRIBE"), Some(topic), None) => Self::Subscribe {
                    channel: topic.into(),
                },
                (Some("SUBSCRIBE"), Some(topic), Some(id)) => Self::Subscribe {
                    channel: format!("{topic}/{id}"),
                },
                _ => Self::Unknown,
            },
        )
    }
}
