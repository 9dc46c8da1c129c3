//! Synapse RPC.

mod adding;
mod changes;
mod commands;
mod connection;
mod criteria;
mod downloads;
mod filters;
mod fixtures;
mod limits;
mod resources;
mod rpc;
mod settings;
mod shapes;
mod updates;
mod uploads;

use std::ops::Range;

use async_trait::async_trait;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use rpc::Rpc;

use super::{prelude::*, shared::Client};

pub(super) const PROTOCOL: Protocol = Protocol {
    name: "synapse",
    title: "Synapse",
    default_path: "/",
    table: Some(Reader::of::<settings::Settings>()),
    client: Some(|cx| Box::new(Synapse::new(cx))),
    abilities: &[Ability::TextCommands, Ability::Subscriptions],
    requirements: REQUIREMENTS,
};

const REQUIREMENTS: &[Requirement] = &[
    connection::CONNECTION,
    connection::ERRORS,
    resources::RESOURCES,
    resources::GET,
    updates::SUBSCRIBE,
    updates::UPDATE,
    filters::FILTERS,
    criteria::CRITERIA,
    adding::ADDING,
    commands::COMMANDS,
    changes::CHANGES,
    uploads::UPLOADS,
    downloads::DOWNLOADS,
    limits::LIMITS,
];

/// The id of no resource.
const UNKNOWN: &str = "FFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFF";

#[derive(Clone, Copy)]
pub(super) struct Synapse<'a> {
    cx: &'a Context,
}

impl<'a> Synapse<'a> {
    pub(super) fn new(cx: &'a Context) -> Self {
        Self { cx }
    }

    fn password(self) -> Verdict<&'a str> {
        need(self.cx.synapse().password.as_deref(), "`synapse.password`")
    }

    fn by_query(self, password: &str) -> Request {
        let encoded = escaped(password);
        self.cx.net.transcript.conceal(&encoded);
        Request::upgrade(format!("{}?password={encoded}", self.cx.path()))
    }

    fn upgrade(self) -> Request {
        self.password()
            .map_or_else(|_| Request::upgrade(self.cx.path()), |it| self.by_query(it))
    }

    async fn open(self) -> Verdict<Rpc> {
        Rpc::greeted(self.cx.connect(self.handshake().await?).await?).await
    }

    /// The criterion that this case's torrents meet, and no others.
    fn mine(self) -> Value {
        criterion("name", "like", format!("%{}-%", self.cx.tag))
    }

    /// The start of the ids of numbered torrents, whose last 8 digits are the number.
    fn id_prefix(self) -> String {
        format!("{:F<32}", self.cx.tag.to_uppercase())
    }
}

fn escaped(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

fn criterion(field: &str, op: &str, value: impl Into<Value>) -> Value {
    json!({"field": field, "op": op, "value": value.into()})
}

#[async_trait]
impl Client for Synapse<'_> {
    async fn handshake(&self) -> Verdict<Request> {
        // Without a password the server may be open, or the target may just not say.
        if self.password().is_err()
            && self
                .cx
                .upgrade(self.upgrade())
                .await?
                .is_err_and(|it| it.status == 401)
        {
            self.password()?;
        }
        Ok(self.upgrade())
    }

    async fn greeting(&self, socket: &mut Socket) -> Verdict {
        socket
            .expect(json!({"type": "RPC_VERSION"}))
            .await
            .map(drop)
    }

    fn question(&self) -> Frame {
        let criteria = [criterion("name", "==", format!("é€{}", self.cx.tag))];
        // Each question needs a serial of its own, or it would replace the last filter silently.
        let serial = u32::from_le_bytes(random());
        Frame::text(json!({"type": "FILTER_SUBSCRIBE", "serial": serial, "criteria": criteria}))
    }

    async fn answer(&self, socket: &mut Socket) -> Verdict {
        socket
            .expect(json!({"type": "RESOURCES_EXTANT", "ids": []}))
            .await
            .map(drop)
    }

    async fn listen(&self, socket: &mut Socket) -> Verdict {
        socket
            .send(json!({"type": "FILTER_SUBSCRIBE", "serial": 0, "criteria": [self.mine()]}))
            .await;
        socket
            .send(json!({"type": "GET_RESOURCES", "serial": 1, "ids": []}))
            .await;
        socket
            .pluck_json(json!({"type": "UPDATE_RESOURCES", "serial": 1}))
            .await
    }

    async fn emit(&self, numbers: Range<u64>, _padding: usize) -> Verdict {
        let torrent = |n| {
            let id = format!("{}{n:08}", self.id_prefix());
            fixtures::torrent_resource(&id, &format!("{}-{n}", self.cx.tag), 1)
        };
        self.publish(numbers.map(torrent).collect()).await
    }

    fn numbers(&self, message: &Message) -> Verdict<Vec<u64>> {
        const EXPECTED: &str = "RESOURCES_EXTANT for the filter, with ids of this case";
        let notice = message
            .json()
            .filter(|it| fits(&json!({"type": "RESOURCES_EXTANT", "serial": 0}), it));
        let number = |id: &Value| id.as_str()?.strip_prefix(&self.id_prefix())?.parse().ok();
        let numbers = notice.and_then(|it| it["ids"].as_array()?.iter().map(number).collect());
        let mut numbers: Vec<u64> = numbers.ok_or_else(|| failure(EXPECTED, message))?;
        // The ids within one message are in no order.
        numbers.sort_unstable();
        Ok(numbers)
    }
}

/// Adds a torrent through Synapse, for a server that shows the same engine in another dialect.
pub(super) async fn add_torrent(cx: &Context, name: &str) -> Verdict {
    let mut cx = cx.clone();
    cx.dialect = crate::Dialect::Synapse;
    let synapse = Synapse::new(&cx);
    synapse.needs_commands()?;
    synapse.torrent(name, 100).await.map(drop)
}
