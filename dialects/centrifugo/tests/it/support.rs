use std::time::{Duration, UNIX_EPOCH};

use isogloss_centrifugo::{Centrifugo, CentrifugoBuilder, Namespace, Switch};
use isogloss_core::http::Route;
use isogloss_core::jwt::{Algorithm, Keyring};
use isogloss_core::testing::{TestClient, TestServer, request};
use isogloss_core::{Dialect, Hub};
use serde_json::{Value, json};

pub(crate) struct World {
    pub(crate) hub: Hub,
    pub(crate) server: TestServer,
    routes: Vec<Route>,
}

pub(crate) struct Client {
    pub(crate) socket: TestClient,
    pub(crate) id: Value,
}

pub(crate) fn token(claims: Value) -> String {
    Keyring::new("secret")
        .sign(Algorithm::Hs384, &claims)
        .unwrap()
}

pub(crate) fn in_seconds(seconds: i64) -> i64 {
    UNIX_EPOCH.elapsed().unwrap().as_secs() as i64 + seconds
}

/// Any named user may subscribe, and it keeps 400 publications.
pub(crate) fn namespace(name: &str, switches: &[Switch]) -> Namespace {
    let open = Namespace::new(name).with([Switch::AllowSubscribeForClient]);
    (open.with(switches.iter().copied())).history(400, Duration::from_hours(1))
}

impl World {
    /// With the namespace `a`.
    pub(crate) fn new(switches: &[Switch]) -> Self {
        Self::with(|it| it.namespace(namespace("a", switches)))
    }

    pub(crate) fn with(settings: impl FnOnce(CentrifugoBuilder) -> CentrifugoBuilder) -> Self {
        let builder = Centrifugo::builder()
            .keys(Keyring::new("secret"))
            .api_key("key");
        let (hub, dialect) = (Hub::new(), settings(builder).build());
        let routes = dialect.routes(&hub);
        let server = TestServer::new(&hub, dialect);
        Self {
            hub,
            server,
            routes,
        }
    }

    pub(crate) async fn socket(&self) -> Client {
        let socket = self.server.connect("/").await.unwrap();
        Client {
            socket,
            id: Value::Null,
        }
    }

    pub(crate) async fn connect(&self, claims: Value) -> Client {
        let mut client = self.socket().await;
        client.id = client.ask("connect", json!({"token": token(claims)})).await["client"].take();
        assert!(client.id.is_string());
        client
    }

    pub(crate) async fn subscriber(&self, user: &str, channel: &str) -> Client {
        let mut client = self.connect(json!({"sub": user})).await;
        assert!(
            client
                .ask("subscribe", json!({"channel": channel}))
                .await
                .is_object()
        );
        client
    }

    pub(crate) async fn post(
        &self,
        method: &str,
        header: (&str, &str),
        body: String,
    ) -> (u16, Value) {
        let route = self
            .routes
            .iter()
            .find(|it| it.path() == format!("/api/{method}"));
        let mut request = request("/", &[header]);
        *request.body_mut() = body.into();
        let mut response = route.unwrap().call(request).await;
        let body = response.body_mut().read(usize::MAX).await.unwrap();
        (
            response.status().as_u16(),
            serde_json::from_slice(&body).unwrap_or_default(),
        )
    }

    /// The result, or the error's code.
    pub(crate) async fn call(&self, method: &str, body: Value) -> Value {
        let (status, answer) = self
            .post(method, ("x-api-key", "key"), body.to_string())
            .await;
        assert_eq!(status, 200);
        answer
            .get("result")
            .or(answer.pointer("/error/code"))
            .unwrap_or(&answer)
            .clone()
    }

    pub(crate) async fn publish(&self, channel: &str, data: usize) -> Value {
        self.call("publish", json!({"channel": channel, "data": data}))
            .await
    }
}

impl Client {
    /// The result, the error's code, or the close code. Pushes before it are passed over.
    pub(crate) async fn ask(&mut self, method: &str, request: Value) -> Value {
        self.socket
            .send(json!({"id": 7, method: request}).to_string())
            .await;
        loop {
            let reply: Value = match self.socket.recv().await {
                Ok(message) => serde_json::from_slice(message.as_bytes()).unwrap(),
                Err(close) => return close.code().into(),
            };
            if reply["id"] == 7 {
                return reply.get(method).unwrap_or(&reply["error"]["code"]).clone();
            }
        }
    }

    pub(crate) async fn pushes(&mut self) -> Vec<Value> {
        tokio::time::sleep(Duration::from_millis(1)).await;
        let messages = self.socket.pending().await;
        let push = |it: &isogloss_core::Message| {
            serde_json::from_slice::<Value>(it.as_bytes()).unwrap()["push"].take()
        };
        messages.iter().map(push).collect()
    }

    /// The data of each publication.
    pub(crate) async fn data(&mut self) -> Vec<Value> {
        self.pushes()
            .await
            .iter()
            .map(|it| it["pub"]["data"].clone())
            .collect()
    }

    /// Answers pings until something else comes: a push, or a close code.
    pub(crate) async fn idle(&mut self) -> Value {
        loop {
            match self.socket.recv().await {
                Ok(ping) if ping.as_bytes() == b"{}" => self.socket.send("{}").await,
                Ok(other) => {
                    return serde_json::from_slice::<Value>(other.as_bytes()).unwrap()["push"]
                        .take();
                }
                Err(close) => return close.code().into(),
            }
        }
    }
}

pub(crate) fn data_of(result: &Value) -> Vec<u64> {
    let publications = result["publications"].as_array().into_iter().flatten();
    publications
        .map(|it| it["data"].as_u64().unwrap())
        .collect()
}
