//! The cases that every WebSocket dialect shares: the WebSocket layer, and delivery.

mod delivery;
mod frames;
mod handshake;

use std::ops::Range;

use async_trait::async_trait;

use super::prelude::*;

pub(crate) const REQUIREMENTS: &[Requirement] = &[
    handshake::HANDSHAKE,
    frames::FRAGMENTS,
    frames::CONTROL,
    frames::VIOLATIONS,
    frames::LIMITS,
    delivery::DELIVERY,
];

/// The little that the shared cases must be able to say in a dialect.
#[async_trait]
pub(crate) trait Client: Send + Sync {
    /// A handshake that the server accepts.
    async fn handshake(&self) -> Verdict<Request>;

    /// What the client must send before anything else.
    fn introduction(&self) -> Verdict<Option<Frame>> {
        Ok(None)
    }

    /// Reads what the server says before anything else.
    async fn greeting(&self, _socket: &mut Socket) -> Verdict {
        Ok(())
    }

    /// A message that changes nothing.
    fn question(&self) -> Frame;

    /// Shows that the server has understood the question.
    async fn answer(&self, socket: &mut Socket) -> Verdict;

    /// Subscribes to this case's numbered events, and returns once the server has done so.
    async fn listen(&self, socket: &mut Socket) -> Verdict;

    /// Causes numbered events, each with `padding` bytes more.
    async fn emit(&self, numbers: Range<u64>, padding: usize) -> Verdict;

    /// The numbers of the events in a message; none if it is other traffic that a client expects.
    fn numbers(&self, message: &Message) -> Verdict<Vec<u64>>;
}

fn client(cx: &Context) -> Box<dyn Client + '_> {
    let client = cx.dialect.protocol().client;
    client.expect("the shared cases run only where there is one")(cx)
}

/// A socket that is ready for commands, opened with this handshake.
async fn open_with(cx: &Context, client: &dyn Client, handshake: Request) -> Verdict<Socket> {
    let introduction = client.introduction()?;
    let mut socket = cx.connect(handshake).await?;
    socket.send_together(introduction.as_slice()).await;
    client.greeting(&mut socket).await?;
    Ok(socket)
}

async fn open(cx: &Context, client: &dyn Client) -> Verdict<Socket> {
    open_with(cx, client, client.handshake().await?).await
}

async fn converse(client: &dyn Client, socket: &mut Socket) -> Verdict {
    socket.send_frame(&client.question()).await;
    client.answer(socket).await
}

/// The number that `pointer` leads to in a JSON message that fits the pattern.
pub(super) fn number_in(message: &Message, pattern: Value, pointer: &str) -> Verdict<Vec<u64>> {
    let json = message.json().filter(|json| fits(&pattern, json));
    let number = json.and_then(|json| json.pointer(pointer)?.as_u64());
    let missing = || {
        failure(
            format!("at least {pattern}, with a number at {pointer}"),
            message,
        )
    };
    number.map(|number| vec![number]).ok_or_else(missing)
}
