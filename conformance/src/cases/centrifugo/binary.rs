use std::collections::VecDeque;

use base64::{Engine, prelude::BASE64_STANDARD};

use super::{
    protobuf::{Fields, bytes, delimited, number},
    *,
};

pub(super) const PROTOBUF: Requirement = Requirement {
    name: "centrifugo.protobuf",
    summary: "The same protocol is spoken in Protobuf, with each command and reply after its length.",
    checks: checks! {
        Described by_subprotocol: "`centrifuge-protobuf` is selected, and `connect` is answered in binary.";
        Needed by_query: "`?format=protobuf` chooses Protobuf too.";
        Described commands_together: "A message may hold several commands, and an empty result is still written.";
        Described unknown_fields: "Fields that the server does not know are skipped.";
        Described error_reply: "An error has its code and a message.";
        Described any_bytes: "A publication's data may be any bytes.";
        Described both_framings: "One publication reaches a subscriber of each framing.";
        Described recovery: "What was missed is recovered, with its offsets.";
        Described truncated: "A command that is cut short closes the connection with 3501.";
    },
};

const HEADER: &str = "Sec-WebSocket-Protocol";
const SUBPROTOCOL: &str = "centrifuge-protobuf";

/// Fields of a command.
const CONNECT: u64 = 4;
const SUBSCRIBE: u64 = 5;
const UNSUBSCRIBE: u64 = 6;

/// Fields of a reply.
const ERROR: u64 = 2;
const PUSH: u64 = 4;
const CONNECTED: u64 = 5;
const SUBSCRIBED: u64 = 6;
const UNSUBSCRIBED: u64 = 7;

struct Binary<'a> {
    cx: &'a Context,
    socket: Socket,
    unread: VecDeque<Fields>,
}

impl<'a> Binary<'a> {
    async fn open(cx: &'a Context, request: Request) -> Verdict<Self> {
        Ok(Self {
            cx,
            socket: cx.connect(request).await?,
            unread: VecDeque::new(),
        })
    }

    async fn connected(server: &Server<'a>) -> Verdict<Self> {
        let mut binary = Self::open(server.cx, handshake(server.cx)).await?;
        binary.connect(server, &[]).await?;
        Ok(binary)
    }

    async fn connect(&mut self, server: &Server<'_>, more: &[u8]) -> Verdict {
        self.send(&command(
            1,
            CONNECT,
            &[more, &credentials(server)?].concat(),
        ))
        .await;
        let result = self.reply(1).await?.message(CONNECTED)?;
        ensure(
            !result.bytes(1).is_empty(),
            "a client id",
            format!("{result:?}"),
        )
    }

    async fn subscribe(
        &mut self,
        server: &Server<'_>,
        claims: Value,
        more: &[u8],
    ) -> Verdict<Fields> {
        let request = [&subscription(server, claims)?, more].concat();
        self.send(&command(2, SUBSCRIBE, &request)).await;
        self.reply(2).await?.message(SUBSCRIBED)
    }

    async fn send(&mut self, commands: &[u8]) {
        let frame = Frame::new(opcode::BINARY, commands);
        // A report would show it in hex, where a token is not recognised.
        self.cx.net.transcript.conceal(&frame.to_string());
        self.socket.send_frame(&frame).await;
    }

    /// The next reply that is neither a ping, a join nor a leave.
    async fn next(&mut self, expected: &str) -> Verdict<Fields> {
        loop {
            while let Some(reply) = self.unread.pop_front() {
                let is_visit = |push: Fields| push.message(5).or(push.message(6)).is_ok();
                if !reply.is_empty() && !reply.message(PUSH).is_ok_and(is_visit) {
                    return Ok(reply);
                }
            }
            let message = self.socket.next(expected).await?;
            let replies = match &message {
                Message::Binary(payload) => Fields::sequence(payload),
                _ => None,
            };
            self.unread
                .extend(replies.ok_or_else(|| failure(expected, message))?);
        }
    }

    async fn reply(&mut self, id: u64) -> Verdict<Fields> {
        let reply = self.next("a reply in Protobuf").await?;
        equal("the reply's id", id, reply.number(1)).map(|()| reply)
    }

    /// The data of the next push, which must be a publication of this channel.
    async fn data(&mut self, channel: &str) -> Verdict<Vec<u8>> {
        let push = self.next("a push in Protobuf").await?.message(PUSH)?;
        equal(
            "the channel",
            channel,
            &String::from_utf8_lossy(push.bytes(2)),
        )?;
        Ok(push.message(4)?.bytes(4).to_vec())
    }
}

fn handshake(cx: &Context) -> Request {
    Request::upgrade(cx.path()).header(HEADER, SUBPROTOCOL)
}

fn command(id: u64, field: u64, request: &[u8]) -> Vec<u8> {
    delimited(&[number(1, id), bytes(field, request)].concat())
}

fn credentials(server: &Server<'_>) -> Verdict<Vec<u8>> {
    Ok(bytes(1, server.token(&server.user("ann"), json!({}))?))
}

fn subscription(server: &Server<'_>, claims: Value) -> Verdict<Vec<u8>> {
    let token = server.token(&server.user("ann"), server.about(claims))?;
    Ok([bytes(1, &server.channel), bytes(2, token)].concat())
}

fn is_numbered(n: u64, data: &[u8]) -> Verdict {
    let json = serde_json::from_slice(data).map_err(|_| failure("JSON data", hex::encode(data)))?;
    includes(json!({"n": n}), &json)
}

async fn by_subprotocol(cx: &Context) -> Verdict {
    let binary = Binary::connected(&Server::new(cx)).await?;
    binary.socket.response.expect_header(HEADER, SUBPROTOCOL)
}

async fn by_query(cx: &Context) -> Verdict {
    let request = Request::upgrade(format!("{}?format=protobuf", cx.path()));
    Binary::open(cx, request)
        .await?
        .connect(&Server::new(cx), &[])
        .await
}

async fn commands_together(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let mut binary = Binary::open(cx, handshake(cx)).await?;
    let commands = [
        command(1, CONNECT, &credentials(&server)?),
        command(300, UNSUBSCRIBE, &bytes(1, &server.channel)),
    ];
    binary.send(&commands.concat()).await;
    binary.reply(1).await?.message(CONNECTED)?;
    binary.reply(300).await?.message(UNSUBSCRIBED).map(drop)
}

async fn unknown_fields(cx: &Context) -> Verdict {
    let unknown = [number(900, 1 << 40), bytes(901, "from the future")].concat();
    Binary::open(cx, handshake(cx))
        .await?
        .connect(&Server::new(cx), &unknown)
        .await
}

async fn error_reply(cx: &Context) -> Verdict {
    let mut binary = Binary::connected(&Server::new(cx)).await?;
    binary
        .send(&command(
            2,
            SUBSCRIBE,
            &bytes(1, format!("unknown-{}:a", cx.tag)),
        ))
        .await;
    let fields = binary.reply(2).await?.message(ERROR)?;
    equal("the error's code", error::UNKNOWN_CHANNEL, fields.number(1))?;
    ensure(
        !fields.bytes(2).is_empty(),
        "a message",
        format!("{fields:?}"),
    )
}

async fn any_bytes(cx: &Context) -> Verdict {
    let (server, data) = (Server::new(cx), Vec::from_iter(0..=u8::MAX));
    let mut binary = Binary::connected(&server).await?;
    binary.subscribe(&server, json!({}), &[]).await?;
    server
        .api(
            "publish",
            server.about(json!({"b64data": BASE64_STANDARD.encode(&data)})),
        )
        .await?;
    equal("the data", data, binary.data(&server.channel).await?)
}

async fn both_framings(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let (mut wire, mut binary) = (
        server.subscribed().await?,
        Binary::connected(&server).await?,
    );
    binary.subscribe(&server, json!({}), &[]).await?;
    server.emit(1..4).await?;
    for n in 1..4 {
        wire.publication(&server.channel, n).await?;
        is_numbered(n, &binary.data(&server.channel).await?)?;
    }
    Ok(())
}

async fn recovery(cx: &Context) -> Verdict {
    let (server, epoch) = history::with_past(cx).await?;
    let position = [number(3, 1), bytes(6, &epoch), number(7, 2)].concat();
    let mut binary = Binary::connected(&server).await?;
    let result = binary
        .subscribe(&server, overriding(&[("force_recovery", true)]), &position)
        .await?;
    equal("`recovered`", 1, result.number(8))?;
    equal("the epoch", epoch.as_bytes(), result.bytes(6))?;
    let publications = result.messages(7)?;
    equal(
        "the offsets",
        vec![3, 4],
        publications.iter().map(|it| it.number(6)).collect(),
    )?;
    publications
        .iter()
        .try_for_each(|it| is_numbered(it.number(6), it.bytes(4)))
}

async fn truncated(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let mut binary = Binary::connected(&server).await?;
    let whole = [number(1, 2), bytes(UNSUBSCRIBE, bytes(1, &server.channel))].concat();
    binary.send(&delimited(&whole[..whole.len() - 3])).await;
    binary
        .socket
        .closed_with(close::BAD_REQUEST)
        .await
        .map(drop)
}
