//! Everything that one case can reach.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::AtomicUsize},
    time::Duration,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use parking_lot::Mutex;
use serde_json::Value;

use crate::{
    Dialect,
    case::Running,
    check::{Stop, Verdict, failure, need},
    net::{Endpoint, Network, Request, Response, Socket},
    target::{Hook, Settings},
};

#[derive(Clone)]
pub(crate) struct Context {
    pub(crate) run: Arc<Run>,
    pub(crate) net: Network,
    pub(crate) dialect: Dialect,
    /// Random, and part of every name that the case makes up, so that runs never meet.
    pub(crate) tag: String,
    cleanups: Arc<Mutex<Vec<Running<'static>>>>,
}

/// What the cases of one run share.
pub(crate) struct Run {
    pub(crate) dialect: Dialect,
    pub(crate) server: Endpoint,
    /// Where events are caused: the server itself, or another node of its cluster.
    pub(crate) control: Endpoint,
    pub(crate) settings: Settings,
    pub(crate) events: Option<Hook>,
    pub(crate) revoke: Option<Hook>,
    /// Login cookies by user name. Servers limit logins, so cases share them.
    pub(crate) logins: Mutex<HashMap<String, String>>,
    /// How many of FreeSDN's disposable users have been handed out.
    pub(crate) spent_users: AtomicUsize,
}

impl Context {
    pub(crate) fn new(run: Arc<Run>, net: Network) -> Self {
        Self {
            dialect: run.dialect,
            run,
            net,
            tag: hex::encode(random::<6>()),
            cleanups: Arc::default(),
        }
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.run.settings
    }

    /// The path of the dialect's socket.
    pub(crate) fn path(&self) -> &str {
        match self.run.server.path() {
            path if path != "/" && self.dialect == self.run.dialect => path,
            _ => self.dialect.protocol().default_path,
        }
    }

    /// The `Origin` of a page that the server itself has served.
    pub(crate) fn origin(&self) -> String {
        self.run.server.origin()
    }

    /// An `Authorization` header for Basic auth.
    pub(crate) fn basic(&self, user: &str, password: &str) -> String {
        let encoded = BASE64_STANDARD.encode(format!("{user}:{password}"));
        self.net.transcript.conceal(&encoded);
        format!("Basic {encoded}")
    }

    pub(crate) async fn http(&self, request: Request) -> Verdict<Response> {
        self.net.http(&self.run.server, request).await
    }

    /// A socket, or the response that refused it.
    pub(crate) async fn upgrade(&self, request: Request) -> Verdict<Result<Socket, Response>> {
        self.net.upgrade(&self.run.server, request).await
    }

    pub(crate) async fn connect(&self, request: Request) -> Verdict<Socket> {
        self.net.connect(&self.run.server, request).await
    }

    /// Expects the handshake to be refused.
    pub(crate) async fn refusal(&self, request: Request) -> Verdict<Response> {
        match self.upgrade(request).await? {
            Ok(_) => Err(failure("a refused handshake", "status 101")),
            Err(response) => Ok(response),
        }
    }

    pub(crate) fn can_cause_events(&self) -> bool {
        self.run.events.is_some()
    }

    /// Has the server emit these events, in order.
    pub(crate) async fn cause(&self, events: impl IntoIterator<Item = Value>) -> Verdict {
        let hook = need(self.run.events.as_ref(), "way to cause events (`events`)")?;
        hook.call(&self.net, Value::Array(events.into_iter().collect()))
            .await
    }

    pub(crate) async fn revoke(&self, revocation: Value) -> Verdict {
        let hook = need(self.run.revoke.as_ref(), "way to revoke a user (`revoke`)")?;
        hook.call(&self.net, revocation).await
    }

    /// Undoes something on the server once the case has ended, however it ends.
    pub(crate) fn afterwards(&self, cleanup: impl Future<Output = Verdict> + Send + 'static) {
        self.cleanups.lock().push(Box::pin(cleanup));
    }

    pub(crate) async fn clean_up(&self) -> Verdict {
        let cleanups = std::mem::take(&mut *self.cleanups.lock());
        let mut verdict = Ok(());
        for cleanup in cleanups.into_iter().rev() {
            verdict = verdict.and(cleanup.await);
        }
        verdict
    }

    /// Repeats `attempt` until it passes, for what takes effect without a signal.
    pub(crate) async fn eventually<T, F>(&self, attempt: impl Fn() -> F) -> Verdict<T>
    where
        F: Future<Output = Verdict<T>>,
    {
        let deadline = tokio::time::Instant::now() + self.net.timeout;
        let mut pause = Duration::from_millis(5);
        loop {
            match attempt().await {
                Err(Stop::Failed { .. }) if tokio::time::Instant::now() < deadline => {}
                verdict => return verdict,
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(Duration::from_millis(500));
        }
    }
}

pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the system has a source of randomness");
    bytes
}
