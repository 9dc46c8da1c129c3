//! The binary record protocol.
//!
//! Each case signs with keys of its own, so that what earlier runs have stored never matches.

mod access;
mod filters;
mod queries;
mod refusals;
mod settings;
mod submission;
mod subscriptions;
mod transport;
mod wire;

use std::{
    ops::Range,
    sync::atomic::{AtomicU16, Ordering::Relaxed},
};

use async_trait::async_trait;
use ed25519_dalek::SigningKey;
use wire::{Draft, Record, Reply, code, filter, flag, message};

use super::{prelude::*, shared::Client};

pub(super) const PROTOCOL: Protocol = Protocol {
    name: "record",
    title: "Record",
    default_path: "/",
    table: Some(Reader::of::<settings::Settings>()),
    client: Some(|cx| Box::new(Relay::new(cx))),
    abilities: &[
        Ability::Subscriptions,
        Ability::LargeEvents,
        Ability::Floods,
    ],
    requirements: REQUIREMENTS,
};

const REQUIREMENTS: &[Requirement] = &[
    transport::HANDSHAKE,
    transport::MESSAGES,
    submission::SUBMISSION,
    submission::VALIDATION,
    submission::REPLACEMENT,
    queries::GET,
    queries::QUERY,
    filters::FILTERS,
    subscriptions::SUBSCRIBE,
    subscriptions::UNSUBSCRIBE,
    access::ACCESS,
    refusals::REFUSALS,
];

const SUBPROTOCOL: &str = "mosaic2024";
/// A query ID whose two bytes differ, so that swapping them shows.
const Q: u16 = 0x0201;
/// IDs from here on are for queries that are asked only to see them answered.
const FIRST_PROBE: u16 = 0x8000;

pub(super) struct Relay<'a> {
    cx: &'a Context,
    key: SigningKey,
    /// A minute ago, so that later timestamps are not in the future.
    epoch: u64,
}

impl<'a> Relay<'a> {
    pub(super) fn new(cx: &'a Context) -> Self {
        Self {
            cx,
            key: wire::new_key(),
            epoch: wire::now() - 60_000,
        }
    }

    fn upgrade(&self) -> Request {
        Request::upgrade(self.cx.path()).header("Sec-WebSocket-Protocol", SUBPROTOCOL)
    }

    async fn open(&self) -> Verdict<Peer> {
        self.cx.connect(self.upgrade()).await.map(Peer)
    }

    /// A socket through which these records have been stored.
    async fn holding(&self, records: &[&Record]) -> Verdict<Peer> {
        let mut peer = self.open().await?;
        peer.store(records).await?;
        Ok(peer)
    }

    /// A record of this case's author, `offset` milliseconds after the epoch.
    fn draft(&self, offset: u64) -> Draft {
        Draft::new(&self.key, self.epoch + offset)
    }

    /// Records from the oldest to the newest.
    fn records<const N: usize>(&self) -> [Record; N] {
        std::array::from_fn(|index| self.draft(index as u64).sign())
    }

    /// The filter for this case's author.
    fn mine(&self) -> Vec<u8> {
        filter::listing(filter::AUTHORS, &[&wire::public(&self.key)])
    }
}

/// A socket that speaks the protocol.
struct Peer(Socket);

impl Peer {
    async fn send(&mut self, message: Vec<u8>) {
        self.0
            .send_frame(&Frame::new(opcode::BINARY, message))
            .await;
    }

    async fn reply(&mut self, expected: &str) -> Verdict<Reply> {
        reply(&self.0.next(expected).await?, expected)
    }

    async fn expect(&mut self, expected: Reply) -> Verdict {
        let received = self.reply(&format!("{expected:x?}")).await?;
        ensure(
            received == expected,
            format!("{expected:x?}"),
            format!("{received:x?}"),
        )
    }

    async fn expect_record(&mut self, query: u16, record: &Record) -> Verdict {
        self.expect(Reply::Record {
            query,
            record: record.clone(),
        })
        .await
    }

    async fn expect_result(&mut self, record: &Record, codes: &[u8]) -> Verdict {
        let id = hex::encode(record.id().get(..32).unwrap_or(&[0; 32]));
        let expected = format!("a Submission Result for {id}, with a code among {codes:x?}");
        match self.reply(&expected).await? {
            Reply::SubmissionResult { code, prefix } if codes.contains(&code) && prefix == id => {
                Ok(())
            }
            other => Err(failure(expected, format!("{other:x?}"))),
        }
    }

    async fn submit(&mut self, record: &Record, code: u8) -> Verdict {
        self.send(message::submission(record)).await;
        self.expect_result(record, &[code]).await
    }

    async fn store(&mut self, records: &[&Record]) -> Verdict {
        for record in records {
            self.submit(record, code::OK).await?;
        }
        Ok(())
    }

    /// The records that come for a query, and the message after them.
    async fn results(&mut self, id: u16) -> Verdict<(Vec<Record>, Reply)> {
        let mut records = Vec::new();
        loop {
            match self
                .reply("a Record, or the end of the stored results")
                .await?
            {
                Reply::Record { query, record } if query == id => records.push(record),
                end => return Ok((records, end)),
            }
        }
    }

    /// Sends a Get or a Query with the ID [`Q`], and reads its records up to Query Closed.
    async fn ask(&mut self, request: Vec<u8>) -> Verdict<Vec<Record>> {
        self.send(request).await;
        match self.results(Q).await? {
            (records, Reply::QueryClosed { query: Q, .. }) => Ok(records),
            (_, other) => Err(failure(
                "a Record or Query Closed for the query",
                format!("{other:x?}"),
            )),
        }
    }

    async fn gets(&mut self, references: &[&[u8]], expected: &[&Record]) -> Verdict {
        let records = self.ask(message::get(Q, references)).await?;
        equal("the records", expected, &records.iter().collect::<Vec<_>>())
    }

    async fn finds(&mut self, filter: &[u8], expected: &[&Record]) -> Verdict {
        let records = self.ask(message::query(Q, 0, filter)).await?;
        equal("the records", expected, &records.iter().collect::<Vec<_>>())
    }

    async fn subscribe(
        &mut self,
        query: u16,
        limit: u32,
        filter: &[u8],
        stored: &[&Record],
    ) -> Verdict {
        self.send(message::subscribe(query, limit, filter)).await;
        for record in stored {
            self.expect_record(query, record).await?;
        }
        self.expect(Reply::LocallyComplete { query }).await
    }

    /// Shows that the socket works, and that nothing else was waiting to be read.
    async fn is_quiet(&mut self) -> Verdict {
        self.send(probe()).await;
        probe_answered(&mut self.0).await
    }
}

fn reply(message: &Message, expected: &str) -> Verdict<Reply> {
    let Message::Binary(bytes) = message else {
        return Err(failure(expected, message));
    };
    Reply::parse(bytes).ok_or_else(|| failure(expected, format!("no valid layout: {message}")))
}

/// A Get of no record. Each has its own query ID, since reusing an open one may end that query.
fn probe() -> Vec<u8> {
    static PROBES: AtomicU16 = AtomicU16::new(0);
    message::get(FIRST_PROBE | PROBES.fetch_add(1, Relaxed), &[&[0; 48]])
}

async fn probe_answered(socket: &mut Socket) -> Verdict {
    const EXPECTED: &str = "Query Closed for the last Get";
    let reply = reply(&socket.next(EXPECTED).await?, EXPECTED)?;
    ensure(
        matches!(
            reply,
            Reply::QueryClosed {
                query: FIRST_PROBE..,
                ..
            }
        ),
        EXPECTED,
        format!("{reply:x?}"),
    )
}

#[async_trait]
impl Client for Relay<'_> {
    async fn handshake(&self) -> Verdict<Request> {
        Ok(self.upgrade())
    }

    fn question(&self) -> Frame {
        Frame::new(opcode::BINARY, probe())
    }

    async fn answer(&self, socket: &mut Socket) -> Verdict {
        probe_answered(socket).await
    }

    async fn listen(&self, socket: &mut Socket) -> Verdict {
        socket
            .send_frame(&Frame::new(
                opcode::BINARY,
                message::subscribe(Q, 0, &self.mine()),
            ))
            .await;
        let complete = Reply::LocallyComplete { query: Q };
        socket
            .pluck("Locally Complete", |it| {
                reply(it, "").is_ok_and(|it| it == complete)
            })
            .await
    }

    /// The records are ephemeral, so that floods leave nothing on the server's disk.
    async fn emit(&self, numbers: Range<u64>, padding: usize) -> Verdict {
        let mut peer = Peer(
            self.cx
                .net
                .connect(&self.cx.run.control, self.upgrade())
                .await?,
        );
        for n in numbers {
            let payload = [n.to_le_bytes().to_vec(), vec![0; padding]].concat();
            peer.store(&[&Draft {
                flags: flag::EPHEMERAL,
                payload,
                ..self.draft(n)
            }
            .sign()])
                .await?;
        }
        Ok(())
    }

    fn numbers(&self, message: &Message) -> Verdict<Vec<u64>> {
        const EXPECTED: &str = "a Record for the subscription";
        let Reply::Record { query: Q, record } = reply(message, EXPECTED)? else {
            return Err(failure(EXPECTED, message));
        };
        let number = record
            .0
            .get(wire::HEADER..)
            .and_then(|payload| payload.first_chunk());
        Ok(vec![u64::from_le_bytes(
            *number.ok_or_else(|| failure(EXPECTED, message))?,
        )])
    }
}
