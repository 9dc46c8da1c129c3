//! Clients submit chat messages, which others follow, and new versions of posts.
//!
//! A record that got no verdict is submitted again, to whichever node is next.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use async_trait::async_trait;
use isogloss_record::wire::{ClientMessage, QueryId, ServerMessage, SubmissionCode};
use isogloss_record::{Filter, Kind, Record, SecretKey, Timestamp};
use parking_lot::Mutex;

use super::{Context, Workload, patiently};
use crate::check::ledger::{Effect, Entry, Id};
use crate::client::{KeptSockets, Node, Socket};

const PATH: &str = "/record";

/// How many submissions in a row share a post, if they are versions of one.
const POST_SPAN: u64 = 8;

pub(super) struct Records {
    author: SecretKey,
    epoch: Timestamp,
    count: AtomicU64,
    unanswered: Mutex<Vec<(Id, Record)>>,
    sockets: KeptSockets,
}

#[async_trait]
impl Workload for Records {
    fn name(&self) -> &'static str {
        "records"
    }

    fn config(&self) -> String {
        "[record]".into()
    }

    fn pace(&self) -> Duration {
        Duration::from_millis(800)
    }

    async fn write(&self, cx: &Context, node: &Node) -> Result<()> {
        let mut socket = patiently(self.sockets.take(node, PATH)).await?;
        let unanswered = self.unanswered.lock().pop();
        let (write, record) = unanswered.map_or_else(|| self.compose(cx, node), Ok)?;
        let sending = patiently(submit(&mut socket, &record));
        let outcome = cx.conclude(write, sending).await;
        match outcome {
            Ok(()) => self.sockets.keep(socket),
            Err(_) => self.unanswered.lock().push((write, record)),
        }
        outcome
    }

    async fn watch(&self, cx: &Context, node: &Node) -> Result<()> {
        let chat = Filter::builder().kinds([Kind::CHAT]).build()?;
        let (socket, stored) = patiently(subscribe(node, &chat)).await?;
        let follow = async |socket: &mut Socket, stream| loop {
            if let ServerMessage::Record { record, .. } =
                ServerMessage::decode(&socket.receive().await?)?
            {
                let (_, write) = content(record)?;
                cx.log.write(Entry::Received {
                    stream,
                    write,
                    part: 0,
                });
            }
        };
        let stored = stored.into_iter().map(|(_, write)| write).collect();
        cx.stream(socket, Some(stored), follow).await
    }

    async fn inspect(&self, cx: &Context, node: &Node) -> Result<()> {
        let (_, stored) = patiently(subscribe(node, &Filter::default())).await?;
        let count = stored.len();
        let values = BTreeMap::from_iter(stored);
        ensure!(values.len() == count, "an address has two records");
        let node = node.number;
        cx.log.write(Entry::Holds { node, values });
        Ok(())
    }
}

impl Records {
    pub(super) fn new() -> Self {
        Self {
            author: SecretKey::from_bytes([7; 32]),
            epoch: Timestamp::now(),
            count: AtomicU64::default(),
            unanswered: Mutex::default(),
            sockets: KeptSockets::default(),
        }
    }

    fn compose(&self, cx: &Context, node: &Node) -> Result<(Id, Record)> {
        let number = self.count.fetch_add(1, Ordering::Relaxed);
        let post = number / POST_SPAN;
        let (kind, nonce, key, events) = match fastrand::bool() {
            true => (Kind::CHAT, number, format!("chat-{number}"), 1),
            false => (Kind::BLOG_POST, post, format!("post-{post}"), 0),
        };
        let first = Record::builder(kind).nonce(nonce.to_le_bytes());
        let address = first.timestamp(self.epoch).sign(&self.author)?.address();
        let write = cx.begin(node, Effect::events(events).setting(&key));
        // Of two versions the one with the later time wins, so that must be the later write.
        let record = Record::builder(kind)
            .replaces(address)
            .timestamp(Timestamp::from_millis(self.epoch.as_millis() + write))
            .payload(serde_json::to_vec(&(key, write))?);
        Ok((write, record.sign(&self.author)?))
    }
}

async fn submit(socket: &mut Socket, record: &Record) -> Result<()> {
    let record = record.as_bytes();
    let submission = ClientMessage::Submission { record };
    socket.send(submission.encode()?).await?;
    match ServerMessage::decode(&socket.receive().await?)? {
        ServerMessage::SubmissionResult {
            code: SubmissionCode::OK | SubmissionCode::DUPLICATE,
            ..
        } => Ok(()),
        ServerMessage::SubmissionResult { code, .. } => bail!("{code:?}"),
        other => bail!("{other:?}"),
    }
}

/// Gives the socket, and the content of the stored records.
async fn subscribe(node: &Node, filter: &Filter) -> Result<(Socket, Vec<(String, Id)>)> {
    let request = ClientMessage::Subscribe {
        id: QueryId::new(1),
        limit: 0,
        filter: filter.as_bytes(),
    };
    let (mut socket, mut stored) = (node.connect(PATH).await?, Vec::new());
    socket.send(request.encode()?).await?;
    loop {
        match ServerMessage::decode(&socket.receive().await?)? {
            ServerMessage::Record { record, .. } => stored.push(content(record)?),
            ServerMessage::LocallyComplete { .. } => return Ok((socket, stored)),
            other => bail!("{other:?}"),
        }
    }
}

/// A record's key in the ledger, and the write that made it.
fn content(record: &[u8]) -> Result<(String, Id)> {
    let record = Record::parse_trusted(record)?;
    Ok(serde_json::from_slice(record.payload())?)
}
