use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use hmac::{Hmac, KeyInit, Mac};
use isogloss_core::http::Route;
use isogloss_core::testing::{TestClient, TestServer, request};
use isogloss_core::{Dialect, Hub};
use isogloss_pusher::{App, Pusher, PusherBuilder};
use md5::{Digest, Md5};
use parking_lot::Mutex;
use serde_json::{Value, json};

/// The app `1`, with the key `key`, beside the app `2` of the same tenant. Both have the secret `secret`.
pub(crate) struct World {
    pub(crate) hub: Hub,
    pub(crate) server: TestServer,
    api: Route,
    hooks: Arc<Mutex<Vec<Value>>>,
}

pub(crate) struct Client {
    pub(crate) socket: TestClient,
    pub(crate) id: String,
    key: &'static str,
}

pub(crate) fn sign(text: &str) -> String {
    let mac = Hmac::<sha2::Sha256>::new_from_slice(b"secret").unwrap();
    hex::encode(mac.chain_update(text).finalize().into_bytes())
}

impl World {
    pub(crate) fn new() -> Self {
        Self::with(|it| it, |it| it)
    }

    pub(crate) fn with(app: fn(App) -> App, settings: fn(PusherBuilder) -> PusherBuilder) -> Self {
        let (hub, hooks) = (Hub::new(), Arc::new(Mutex::new(Vec::new())));
        let sink = Arc::clone(&hooks);
        let first = App::new("1", "key", "secret").client_events(true);
        let first = first.webhook(move |event| sink.lock().push(event.decode().unwrap()));
        let apps = Pusher::builder()
            .app(app(first))
            .app(App::new("2", "other", "secret"));
        let pusher = settings(apps).build();
        let api = pusher.routes(&hub).remove(0);
        let server = TestServer::new(&hub, pusher);
        Self {
            hub,
            server,
            api,
            hooks,
        }
    }

    pub(crate) async fn connect(&self, key: &'static str) -> Client {
        let mut socket = self
            .server
            .connect(&format!("/app/{key}?protocol=7"))
            .await
            .unwrap();
        let greeting: Value = socket.json().await;
        let data: Value = serde_json::from_str(greeting["data"].as_str().unwrap()).unwrap();
        assert_eq!(data["activity_timeout"], 30);
        let id = data["socket_id"].as_str().unwrap().into();
        Client { socket, id, key }
    }

    /// A client of the first app that is in a channel, and has read all that it was sent.
    pub(crate) async fn subscriber(&self, channel: &str, user: Option<&str>) -> Client {
        let mut client = self.connect("key").await;
        let member = user.map(|id| json!({"user_id": id}));
        let answers = client.subscribe(channel, member).await;
        assert_eq!(
            answers[0]["event"],
            "pusher_internal:subscription_succeeded"
        );
        client
    }

    /// Signs a request to the first app. `route` may have a query, whose names sort after `body_md5`.
    pub(crate) async fn call(&self, route: &str, body: Option<Value>) -> (u16, Value) {
        let method = if body.is_some() { "POST" } else { "GET" };
        let body = body.map(|it| it.to_string()).unwrap_or_default();
        let (path, more) = route.split_once('?').unwrap_or((route, ""));
        let (time, md5) = (
            UNIX_EPOCH.elapsed().unwrap().as_secs(),
            hex::encode(Md5::digest(&body)),
        );
        let query =
            format!("auth_key=key&auth_timestamp={time}&auth_version=1.0&body_md5={md5}&{more}");
        let query = query.trim_end_matches('&');
        let signature = sign(&format!(
            "{method}\n/apps/1/{path}\n{}",
            query.replace("%2C", ",")
        ));
        self.request(
            method,
            &format!("/apps/1/{path}?{query}&auth_signature={signature}"),
            &body,
        )
        .await
    }

    pub(crate) async fn request(&self, method: &str, uri: &str, body: &str) -> (u16, Value) {
        let mut request = request(uri, &[]);
        (*request.method_mut(), *request.body_mut()) =
            (method.parse().unwrap(), body.to_owned().into());
        let mut response = self.api.call(request).await;
        let text = String::from_utf8(response.body_mut().read(usize::MAX).await.unwrap()).unwrap();
        (
            response.status().as_u16(),
            serde_json::from_str(&text).unwrap_or(text.into()),
        )
    }

    pub(crate) async fn trigger(&self, channel: &str, data: &str) {
        let event = json!({"name": "e", "channel": channel, "data": data});
        assert_eq!(self.call("events", Some(event)).await, (200, json!({})));
    }

    /// The webhooks of the next seconds, each as its name and its user or count.
    pub(crate) async fn hooks_within(&self, seconds: u64) -> Vec<String> {
        let describe = |it: Value| {
            let detail = it.get("user_id").or(it.get("subscription_count"));
            format!("{} {}", it["name"], detail.unwrap_or(&json!("")))
                .replace('"', "")
                .trim()
                .into()
        };
        self.whole_hooks(seconds)
            .await
            .into_iter()
            .map(describe)
            .collect()
    }

    pub(crate) async fn whole_hooks(&self, seconds: u64) -> Vec<Value> {
        tokio::time::sleep(Duration::from_secs(seconds)).await;
        std::mem::take(&mut self.hooks.lock())
    }
}

impl Client {
    /// Sends a frame, and gives all that has come by then.
    pub(crate) async fn say(&mut self, frame: Value) -> Vec<Value> {
        self.socket.send(frame.to_string()).await;
        self.frames().await
    }

    pub(crate) async fn frames(&mut self) -> Vec<Value> {
        tokio::time::sleep(Duration::from_millis(1)).await;
        let messages = self.socket.pending().await;
        (messages
            .iter()
            .map(|it| serde_json::from_slice(it.as_bytes()).unwrap()))
        .collect()
    }

    /// The `data` of each frame.
    pub(crate) async fn data(&mut self) -> Vec<Value> {
        self.frames()
            .await
            .into_iter()
            .map(|it| it["data"].clone())
            .collect()
    }

    pub(crate) async fn subscribe(&mut self, channel: &str, member: Option<Value>) -> Vec<Value> {
        let member = member.map(|it| it.to_string());
        let more = member
            .as_ref()
            .map(|it| format!(":{it}"))
            .unwrap_or_default();
        let auth = format!(
            "{}:{}",
            self.key,
            sign(&format!("{}:{channel}{more}", self.id))
        );
        let data = json!({"channel": channel, "auth": auth, "channel_data": member});
        self.say(json!({"event": "pusher:subscribe", "data": data}))
            .await
    }

    pub(crate) async fn sign_in(&mut self, user: &str) -> Value {
        let user = json!({"id": user, "user_info": [1]}).to_string();
        let auth = format!(
            "{}:{}",
            self.key,
            sign(&format!("{}::user::{user}", self.id))
        );
        let data = json!({"auth": auth, "user_data": user});
        self.say(json!({"event": "pusher:signin", "data": data}))
            .await
            .remove(0)
    }
}
