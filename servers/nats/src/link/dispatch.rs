//! Hands each thing that the server sends to its owner, one at a time and in order.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;

use bytes::Bytes;
use isogloss_core::{BoxError, Unavailable};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{LAME_DUCK, Link, NodeId, neighbours, questions, random};
use crate::socket::{Incoming, Lost, Message, Reader, Sid};
use crate::wire::{self, Signal};
use crate::{events, history};

const SIGNALS: Sid = 0;
const PULSES: Sid = 1;
const REPLIES: Sid = 2;

/// The subscriptions from this one on are to events.
pub(crate) const FIRST_EVENT_SID: Sid = 3;

/// Open requests by their reply subjects. Each gets its reply, or learns that no one listened.
#[derive(Default)]
pub(super) struct Requests(Mutex<HashMap<String, oneshot::Sender<Option<Bytes>>>>);

struct OpenRequest<'a>(&'a Requests, String);

impl Link {
    pub(super) async fn listen(&self) -> Result<(), Unavailable> {
        let subjects = &self.local.subjects;
        for (subject, sid) in [
            (subjects.node(self.id), SIGNALS),
            (subjects.pulse(), PULSES),
            (subjects.reply(self.id, "*"), REPLIES),
        ] {
            self.require(self.socket.subscribe(&subject, sid)).await?;
        }
        Ok(())
    }

    /// Waits for `node` to reply, or tells at once that our server knows no way to it.
    pub(super) async fn request(&self, node: NodeId, signal: &Signal) -> Result<bool, Unavailable> {
        Ok(self.exchange(node, signal).await?.is_some())
    }

    /// As [`request`](Self::request), and gives the reply.
    pub(super) async fn exchange(
        &self,
        node: NodeId,
        signal: &Signal,
    ) -> Result<Option<Bytes>, Unavailable> {
        let subjects = &self.local.subjects;
        let reply = subjects.reply(self.id, &format!("{:x}", random()));
        let (answer, answered) = oneshot::channel();
        self.requests.0.lock().insert(reply.clone(), answer);
        let open = OpenRequest(&self.requests, reply);
        let (to, payload) = (subjects.node(node), wire::encode(signal));
        let sent = self.socket.request(&to, &open.1, payload);
        self.require(sent).await?;
        self.require(answered).await
    }
}

impl Drop for OpenRequest<'_> {
    fn drop(&mut self) {
        self.0.0.lock().remove(&self.1);
    }
}

pub(super) async fn run(link: &Arc<Link>, mut reader: Reader) -> Result<Infallible, BoxError> {
    loop {
        let incoming = reader.next().await.map_err(|_| Lost)?;
        link.check()?;
        match incoming {
            Incoming::Message(message) => match message.sid {
                SIGNALS => on_signal(link, message)?,
                PULSES => neighbours::on_pulse(link, &message)?,
                REPLIES => on_reply(link, &message),
                _ => events::on_event(link, &message)?,
            },
            Incoming::Error(error) if link.subscriptions.takes_refusal(&error) => {}
            Incoming::Error(error) => return Err(format!("server error: {error}").into()),
            // Its JetStream has stopped already, so there is nothing to stay for.
            Incoming::Info(info) if info.is_lame_duck => return Err(LAME_DUCK.into()),
            Incoming::Ping => link.socket.pong(),
            Incoming::Info(_) | Incoming::Assent => {}
        }
    }
}

fn on_reply(link: &Link, message: &Message) {
    if let Some(answer) = link.requests.0.lock().remove(&message.subject) {
        // The asker may have given up.
        let _ = answer.send((!message.has_headers).then(|| message.payload.clone()));
    }
}

fn on_signal(link: &Arc<Link>, message: Message) -> Result<(), BoxError> {
    match wire::decode(&message.payload)?.0 {
        Signal::Echo(number) => link.echoed.send_modify(|last| *last = number.max(*last)),
        Signal::Pause(by) => link.outlet.pause(by),
        Signal::Resume(by) => link.outlet.resume(by),
        Signal::Ping => neighbours::answer(link, message, Vec::new(), 0),
        Signal::Ask(question) => questions::answer(link, message, question),
        Signal::Reach(stream, position) => {
            let journals = link.local.journals_of(&stream);
            if journals.is_empty() && history::is_log(&link.local.subjects, &stream) {
                let link = Arc::clone(link);
                tokio::spawn(async move {
                    history::join_in(&link.local, position).await;
                    neighbours::answer(&link, message, Vec::new(), 0);
                });
            } else {
                neighbours::answer(link, message, journals, position);
            }
        }
    }
    Ok(())
}
