//! What the shared cases say in this dialect.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use async_trait::async_trait;

use super::{
    wire::{is_ping, is_visit, replies},
    *,
};
use crate::cases::Client;

const CONNECT: u64 = 1;
const SUBSCRIBE: u64 = 2;
const QUESTION: u64 = 3;

pub(super) struct Speaker<'a> {
    server: Server<'a>,
    /// Read but not yet asked for, since one message may hold several.
    answers: AtomicUsize,
}

impl<'a> Speaker<'a> {
    pub(super) fn new(cx: &'a Context) -> Self {
        Self {
            server: Server::new(cx),
            answers: AtomicUsize::new(0),
        }
    }

    async fn read(&self, socket: &mut Socket, expected: &str) -> Verdict<Vec<Value>> {
        let message = socket.next(expected).await?;
        let replies = replies(&message).ok_or_else(|| failure(expected, message))?;
        let answers = replies.iter().filter(|it| it["id"] == QUESTION).count();
        self.answers.fetch_add(answers, Relaxed);
        Ok(replies)
    }
}

#[async_trait]
impl Client for Speaker<'_> {
    async fn handshake(&self) -> Verdict<Request> {
        Ok(Request::upgrade(self.server.cx.path()))
    }

    fn introduction(&self) -> Verdict<Option<Frame>> {
        let token = self.server.token(&self.server.user("ann"), json!({}))?;
        Ok(Some(Frame::text(
            json!({"id": CONNECT, "connect": {"token": token}}),
        )))
    }

    async fn greeting(&self, socket: &mut Socket) -> Verdict {
        let replies = self.read(socket, "the reply to `connect`").await?;
        includes(
            json!({"id": CONNECT, "connect": {}}),
            replies.first().unwrap_or(&Value::Null),
        )
    }

    /// A result and an error both show that it was read.
    fn question(&self) -> Frame {
        Frame::text(json!({"id": QUESTION, "unsubscribe": {"channel": "é€"}}))
    }

    async fn answer(&self, socket: &mut Socket) -> Verdict {
        const EXPECTED: &str = "the reply to `unsubscribe`";
        while self.answers.load(Relaxed) == 0 {
            for reply in self.read(socket, EXPECTED).await? {
                ensure(reply["id"] == QUESTION || is_ping(&reply), EXPECTED, &reply)?;
            }
        }
        self.answers.fetch_sub(1, Relaxed);
        Ok(())
    }

    async fn listen(&self, socket: &mut Socket) -> Verdict {
        let subscription = self
            .server
            .subscription(&self.server.user("ann"), json!({}))?;
        socket
            .send(json!({"id": SUBSCRIBE, "subscribe": subscription}))
            .await;
        let pick = |it: &Message| replies(it)?.into_iter().find(|it| it["id"] == SUBSCRIBE);
        let reply = socket.find_map("the reply to `subscribe`", pick).await?;
        includes(json!({"subscribe": {}}), &reply)
    }

    async fn emit(&self, numbers: Range<u64>, padding: usize) -> Verdict {
        self.server.emit_padded(numbers, padding).await.map(drop)
    }

    fn numbers(&self, message: &Message) -> Verdict<Vec<u64>> {
        let channel = &self.server.channel;
        let wrong = || failure(format!("numbered publications of {channel}"), message);
        let number = |reply: &Value| {
            let number = reply["push"]["pub"]["data"]["n"].as_u64();
            number
                .filter(|_| reply["push"]["channel"] == *channel)
                .ok_or_else(wrong)
        };
        let replies = replies(message).ok_or_else(wrong)?;
        replies
            .iter()
            .filter(|it| !is_ping(it) && !is_visit(&it["push"]))
            .map(number)
            .collect()
    }
}
