//! A socket that numbers its requests.

use crate::cases::prelude::*;

pub(super) struct Rpc {
    pub(super) socket: Socket,
    /// Real clients start at 0.
    next_serial: u64,
}

impl Rpc {
    pub(super) async fn greeted(mut socket: Socket) -> Verdict<Self> {
        socket.expect(json!({"type": "RPC_VERSION"})).await?;
        Ok(Self {
            socket,
            next_serial: 0,
        })
    }

    /// Sends a request, and returns its serial.
    pub(super) async fn send(&mut self, kind: &str, fields: Value) -> u64 {
        let serial = self.next_serial;
        self.next_serial += 1;
        self.socket
            .send(with(json!({"type": kind, "serial": serial}), fields))
            .await;
        serial
    }

    /// Expects the next message to be of this type and serial.
    pub(super) async fn reply(&mut self, kind: &str, serial: u64) -> Verdict<Value> {
        self.socket
            .expect(json!({"type": kind, "serial": serial}))
            .await
    }

    pub(super) async fn call(&mut self, kind: &str, fields: Value, reply: &str) -> Verdict<Value> {
        let serial = self.send(kind, fields).await;
        self.reply(reply, serial).await
    }

    /// Sends a request, and waits for the first message with its serial, however late that comes.
    pub(super) async fn ask(&mut self, kind: &str, fields: Value) -> Verdict<Value> {
        let serial = self.send(kind, fields).await;
        self.socket.find(json!({"serial": serial})).await
    }

    /// Expects the request to get this error.
    pub(super) async fn fails(&mut self, kind: &str, fields: Value, error: &str) -> Verdict {
        let serial = self.send(kind, fields).await;
        // The resources that were found may come before the error about the others, or after it.
        let is_verdict = |it: &Value| {
            it["serial"] == serial && (kind != "GET_RESOURCES" || it["type"] != "UPDATE_RESOURCES")
        };
        let expected = format!("{error} with the serial {serial}");
        let pick = |message: &Message| message.json().filter(is_verdict);
        let verdict = self.socket.find_map(&expected, pick).await?;
        includes(json!({"type": error}), &verdict)?;
        shaped(&[(Text, "reason")], &verdict)?;
        self.drain().await.map(drop)
    }

    pub(super) async fn get(&mut self, id: &str) -> Verdict<Value> {
        let mut reply = self
            .call("GET_RESOURCES", json!({"ids": [id]}), "UPDATE_RESOURCES")
            .await?;
        includes(json!({"resources": [{"id": id}]}), &reply)?;
        Ok(reply["resources"][0].take())
    }

    /// Subscribes to a resource, and returns it.
    pub(super) async fn subscribe(&mut self, id: &str) -> Verdict<Value> {
        self.send("SUBSCRIBE", json!({"ids": [id]})).await;
        let pattern = json!({"type": "UPDATE_RESOURCES", "resources": [{"id": id}]});
        Ok(self.socket.find(pattern).await?["resources"][0].take())
    }

    /// Opens a filter, and returns its serial and the ids that match, sorted.
    pub(super) async fn filter(
        &mut self,
        kind: &str,
        criteria: &[Value],
    ) -> Verdict<(u64, Vec<String>)> {
        let serial = self
            .send(
                "FILTER_SUBSCRIBE",
                json!({"kind": kind, "criteria": criteria}),
            )
            .await;
        Ok((serial, ids(&self.reply("RESOURCES_EXTANT", serial).await?)?))
    }

    /// The ids that match now, sorted.
    pub(super) async fn search(&mut self, kind: &str, criteria: &[Value]) -> Verdict<Vec<String>> {
        let (serial, ids) = self.filter(kind, criteria).await?;
        self.send("FILTER_UNSUBSCRIBE", json!({"filter_serial": serial}))
            .await;
        Ok(ids)
    }

    /// The first resource that matches.
    pub(super) async fn first(&mut self, kind: &str, criteria: &[Value]) -> Verdict<Value> {
        let ids = self.search(kind, criteria).await?;
        self.get(
            ids.first()
                .ok_or_else(|| failure(format!("a {kind} resource"), "none"))?,
        )
        .await
    }

    /// Changes fields of a resource, and waits until the server has read the request.
    pub(super) async fn update(&mut self, id: &str, fields: Value) -> Verdict {
        self.send(
            "UPDATE_RESOURCE",
            json!({"resource": with(json!({"id": id}), fields)}),
        )
        .await;
        self.no_errors().await
    }

    /// Waits for an entry of UPDATE_RESOURCES that fits the pattern.
    pub(super) async fn pushed(&mut self, pattern: Value) -> Verdict<Value> {
        let pick = |message: &Message| {
            entries(&message.json()?)
                .find(|it| fits(&pattern, it))
                .cloned()
        };
        self.socket
            .find_map(&format!("UPDATE_RESOURCES with at least {pattern}"), pick)
            .await
    }

    /// Everything that the server sends before it answers a request made now.
    pub(super) async fn drain(&mut self) -> Verdict<Vec<Value>> {
        let answer = json!({"type": "UPDATE_RESOURCES", "serial": self.probe().await});
        let mut messages = Vec::new();
        loop {
            match self.socket.json(&answer.to_string()).await? {
                message if fits(&answer, &message) => return Ok(messages),
                message => messages.push(message),
            }
        }
    }

    pub(super) async fn is_quiet(&mut self) -> Verdict {
        same(json!([]), &self.drain().await?.into())
    }

    pub(super) async fn no_errors(&mut self) -> Verdict {
        let error = self
            .drain()
            .await?
            .into_iter()
            .find(|it| it.get("reason").is_some());
        error.map_or(Ok(()), |error| Err(failure("no error", error)))
    }

    async fn probe(&mut self) -> u64 {
        self.send("GET_RESOURCES", json!({"ids": []})).await
    }
}

pub(super) fn entries(message: &Value) -> impl Iterator<Item = &Value> {
    let is_update = message["type"] == "UPDATE_RESOURCES";
    message["resources"]
        .as_array()
        .filter(|_| is_update)
        .into_iter()
        .flatten()
}

/// The `ids` of a message, sorted.
pub(super) fn ids(message: &Value) -> Verdict<Vec<String>> {
    let ids = list(message, "ids")?
        .iter()
        .map(|id| id.as_str().map(str::to_owned));
    let mut ids: Vec<_> = ids
        .collect::<Option<_>>()
        .ok_or_else(|| failure("ids as strings", message))?;
    ids.sort();
    Ok(ids)
}
