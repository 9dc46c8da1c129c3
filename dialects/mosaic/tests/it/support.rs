use std::sync::LazyLock;

use isogloss_core::http::{HeaderMap, Method, Refusal, Response, Route};
use isogloss_core::testing::{TestClient, TestServer, request};
use isogloss_core::{CloseFrame, Dialect, Event, Hub, Json};
use isogloss_mosaic::{Mosaic, MosaicBuilder, PasswordHash, User};
use serde_json::{Value, json};

pub(crate) type Header<'a> = (&'a str, &'a str);

pub(crate) const PASSWORD: &str = "correct horse";
pub(crate) const ALICE: Header = ("authorization", "Bearer alice-key");
pub(crate) const BOB: Header = ("authorization", "Bearer bob-key");
pub(crate) const OWN_ORIGIN: Header = ("origin", "http://localhost");

pub(crate) struct Site {
    pub(crate) hub: Hub,
    pub(crate) mosaic: Mosaic,
    server: TestServer,
    routes: Vec<Route>,
}

#[derive(Debug)]
pub(crate) struct Reply {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Value,
}

pub(crate) fn users() -> [User; 2] {
    static HASH: LazyLock<PasswordHash> = LazyLock::new(|| PasswordHash::new(PASSWORD));
    let user = |id, name: &str| {
        User::new(id, name)
            .with_api_key(format!("{name}-key"))
            .with_password(HASH.clone())
    };
    [user(1, "alice").with_admin(true), user(2, "bob")]
}

impl Site {
    pub(crate) async fn new() -> Self {
        Self::with(|builder| builder).await
    }

    pub(crate) async fn with(adjust: impl FnOnce(MosaicBuilder) -> MosaicBuilder) -> Self {
        let hub = Hub::new();
        let builder = Mosaic::builder(&hub)
            .users(users())
            .topics(["news", "log:*"]);
        let mosaic = adjust(builder).build().await.unwrap();
        let (server, routes) = (TestServer::new(&hub, mosaic.clone()), mosaic.routes(&hub));
        Self {
            hub,
            mosaic,
            server,
            routes,
        }
    }

    pub(crate) async fn connect(&self, headers: &[Header<'_>]) -> TestClient {
        self.try_connect("/api/ws", headers).await.unwrap()
    }

    pub(crate) async fn try_connect(
        &self,
        uri: &str,
        headers: &[Header<'_>],
    ) -> Result<TestClient, Refusal> {
        self.server.connect_with(request(uri, headers)).await
    }

    pub(crate) async fn refusal(&self, headers: &[Header<'_>]) -> Reply {
        reply(
            self.try_connect("/api/ws", headers)
                .await
                .unwrap_err()
                .into_response(),
        )
        .await
    }

    pub(crate) async fn call(
        &self,
        method: Method,
        path: &str,
        headers: &[Header<'_>],
        body: impl ToString,
    ) -> Reply {
        let mut request = request(path, headers).map(|_| body.to_string().into());
        *request.method_mut() = method;
        let route = self.routes.iter().find(|route| route.path() == path);
        reply(route.unwrap().call(request).await).await
    }

    pub(crate) async fn post(
        &self,
        path: &str,
        headers: &[Header<'_>],
        body: impl ToString,
    ) -> Reply {
        self.call(Method::POST, path, headers, body).await
    }

    pub(crate) async fn try_login(&self, name: &str, password: &str) -> Reply {
        self.post(
            "/api/login",
            &[OWN_ORIGIN],
            json!({"username": name, "password": password}),
        )
        .await
    }

    /// Gives the value of a `Cookie` header.
    pub(crate) async fn login(&self, name: &str) -> String {
        let reply = self.try_login(name, PASSWORD).await;
        reply.headers["set-cookie"]
            .to_str()
            .unwrap()
            .split(';')
            .next()
            .unwrap()
            .into()
    }

    pub(crate) async fn focus(&self, user: Header<'_>, focus: Value) {
        assert_eq!(
            self.post("/api/inspector/focus", &[user], focus).await.body,
            json!({"ok": true})
        );
    }
}

impl Reply {
    pub(crate) fn error(&self) -> (u16, &str) {
        (self.status, self.body["error"].as_str().unwrap_or_default())
    }
}

pub(crate) fn event(topic: &str, data: Value) -> Event {
    Event::new(topic).with_data(Json::encode(&data).unwrap())
}

pub(crate) fn frame(topic: &str, payload: Value) -> Value {
    json!({"type": topic, "payload": payload})
}

pub(crate) async fn pending(client: &mut TestClient) -> Vec<Value> {
    let messages = client.pending().await.into_iter();
    messages
        .map(|message| serde_json::from_str(message.as_text().unwrap()).unwrap())
        .collect()
}

pub(crate) fn revoked() -> CloseFrame {
    CloseFrame::new(1008, "session revoked")
}

pub(crate) fn is_open(client: &TestClient) -> bool {
    client.peer().close_reason().is_none()
}

async fn reply(response: Response) -> Reply {
    let (head, mut body) = response.into_parts();
    let body = serde_json::from_slice(&body.read(usize::MAX).await.unwrap()).unwrap_or_default();
    Reply {
        status: head.status.as_u16(),
        headers: head.headers,
        body,
    }
}
