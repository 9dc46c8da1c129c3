//! One connection in the JSON framing, where a message may hold several replies.

use std::collections::VecDeque;

use super::*;

pub(super) struct Wire {
    pub(super) socket: Socket,
    pub(super) user: String,
    /// The result of `connect`.
    pub(super) connected: Value,
    /// Pushes that came while a reply was awaited.
    pub(super) early_pushes: VecDeque<Value>,
    unread: VecDeque<Value>,
    last_id: u64,
}

impl Wire {
    pub(super) fn new(socket: Socket) -> Self {
        Self {
            socket,
            user: String::new(),
            connected: Value::Null,
            early_pushes: VecDeque::new(),
            unread: VecDeque::new(),
            last_id: 0,
        }
    }

    pub(super) fn client(&self) -> Verdict<&str> {
        text(&self.connected, "client")
    }

    /// The next reply of any kind, a ping included.
    pub(super) async fn next(&mut self, expected: &str) -> Verdict<Value> {
        loop {
            if let Some(reply) = self.unread.pop_front() {
                return Ok(reply);
            }
            let message = self.socket.next(expected).await?;
            self.unread
                .extend(replies(&message).ok_or_else(|| failure(expected, message))?);
        }
    }

    /// The next answer to a command.
    pub(super) async fn answer(&mut self, expected: &str) -> Verdict<Value> {
        loop {
            let mut reply = self.next_but_ping(expected).await?;
            if !reply["push"].is_object() {
                return Ok(reply);
            }
            self.early_pushes.push_back(reply["push"].take());
        }
    }

    /// The whole reply, which may be an error.
    pub(super) async fn call(&mut self, method: &str, parameters: Value) -> Verdict<Value> {
        self.send(method, parameters).await;
        let reply = self.answer(&format!("the reply to `{method}`")).await?;
        includes(json!({"id": self.last_id}), &reply).map(|()| reply)
    }

    pub(super) async fn result(&mut self, method: &str, parameters: Value) -> Verdict<Value> {
        object(&self.call(method, parameters).await?, method)
    }

    pub(super) async fn fails(&mut self, method: &str, parameters: Value, code: u64) -> Verdict {
        is_error(code, &self.call(method, parameters).await?)
    }

    pub(super) async fn closes(&mut self, method: &str, parameters: Value, code: u16) -> Verdict {
        self.send(method, parameters).await;
        self.closed_with(code).await
    }

    pub(super) async fn closed_with(&mut self, code: u16) -> Verdict {
        self.socket.closed_with(code).await.map(drop)
    }

    /// The next push, which must have at least what the pattern has.
    pub(super) async fn expect_push(&mut self, pattern: Value) -> Verdict<Value> {
        let push = self.push(&pattern).await?;
        includes(pattern, &push).map(|()| push)
    }

    /// The same, but past the joins and leaves that a namespace may force on every subscriber.
    pub(super) async fn expect_past_visits(&mut self, pattern: Value) -> Verdict<Value> {
        loop {
            let push = self.push(&pattern).await?;
            if !is_visit(&push) {
                return includes(pattern, &push).map(|()| push);
            }
        }
    }

    pub(super) async fn publication(&mut self, channel: &str, number: u64) -> Verdict<Value> {
        let pattern = json!({"channel": channel, "pub": {"data": {"n": number}}});
        Ok(self.expect_past_visits(pattern).await?["pub"].take())
    }

    async fn push(&mut self, pattern: &Value) -> Verdict<Value> {
        match self.early_pushes.pop_front() {
            Some(push) => Ok(push),
            None => object(
                &self
                    .next_but_ping(&format!("a push with at least {pattern}"))
                    .await?,
                "push",
            ),
        }
    }

    async fn send(&mut self, method: &str, parameters: Value) {
        self.last_id += 1;
        self.socket
            .send(json!({"id": self.last_id, method: parameters}))
            .await;
    }

    async fn next_but_ping(&mut self, expected: &str) -> Verdict<Value> {
        // Or pings would renew the socket's patience for ever.
        let (start, patience) = (tokio::time::Instant::now(), self.socket.patience);
        while start.elapsed() < patience {
            let reply = self.next(expected).await?;
            if !is_ping(&reply) {
                return Ok(reply);
            } else if self.connected["pong"] == true {
                self.socket.send(json!({})).await;
            }
        }
        Err(failure(expected, format!("only pings within {patience:?}")))
    }
}

/// `None` unless the message is text with a JSON object on each line.
pub(super) fn replies(message: &Message) -> Option<Vec<Value>> {
    let Message::Text(text) = message else {
        return None;
    };
    let parse = |line| serde_json::from_str(line).ok().filter(Value::is_object);
    text.split_terminator('\n').map(parse).collect()
}

pub(super) fn is_ping(reply: &Value) -> bool {
    *reply == json!({})
}

pub(super) fn is_visit(push: &Value) -> bool {
    push["join"].is_object() || push["leave"].is_object()
}
