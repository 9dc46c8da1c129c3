use isogloss_core::http::{HeaderMap, Method, Refusal, Route};
use isogloss_core::jwt::{Algorithm, Keyring};
use isogloss_core::testing::{TestClient, TestServer, request};
use isogloss_core::{Dialect, Event, Hub, Json};
use isogloss_mercure::{Mercure, MercureBuilder};
use serde_json::{Value, json};

pub(crate) type Pairs<'a> = &'a [(&'a str, &'a str)];

pub(crate) struct Stage {
    pub(crate) hub: Hub,
    server: TestServer,
    route: Route,
}

pub(crate) struct Reply {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) text: String,
}

impl Stage {
    pub(crate) fn new() -> Self {
        Self::with(|builder| builder)
    }

    /// Anonymous subscribers are let in, unless `configure` says otherwise.
    pub(crate) fn with(configure: impl FnOnce(MercureBuilder) -> MercureBuilder) -> Self {
        let hub = Hub::new();
        let mercure = configure(
            Mercure::builder()
                .keys(Keyring::new("secret"))
                .anonymous(true),
        )
        .build();
        Self {
            route: mercure.routes(&hub).remove(0),
            server: TestServer::new(&hub, mercure),
            hub,
        }
    }

    pub(crate) async fn get(
        &self,
        query: Pairs<'_>,
        headers: Pairs<'_>,
    ) -> Result<TestClient, Refusal> {
        let uri = format!("{}?{}", Mercure::PATH, form(query));
        let mut client = self.server.connect_with(request(&uri, headers)).await?;
        assert_eq!(client.text().await, ":\nretry: 3000\n\n");
        Ok(client)
    }

    pub(crate) async fn refusal(&self, query: Pairs<'_>, headers: Pairs<'_>) -> Reply {
        Reply::of(self.get(query, headers).await.unwrap_err().into_response()).await
    }

    /// With a token that grants `granted`, if that is not empty.
    pub(crate) async fn subscribe(&self, wanted: &[&str], granted: &[&str]) -> TestClient {
        let token = token(json!({"mercure": {"subscribe": granted}}));
        let mut query: Vec<_> = wanted.iter().map(|topic| ("topic", *topic)).collect();
        query.extend((!granted.is_empty()).then_some(("authorization", &*token)));
        self.get(&query, &[]).await.unwrap()
    }

    pub(crate) async fn call(&self, method: Method, headers: Pairs<'_>, body: &str) -> Reply {
        let mut request = request(Mercure::PATH, headers).map(|_| body.to_owned().into());
        *request.method_mut() = method;
        Reply::of(self.route.call(request).await).await
    }

    pub(crate) async fn post_as(&self, claims: Value, body: &str) -> Reply {
        let bearer = format!("Bearer {}", token(claims));
        self.call(Method::POST, &[("authorization", &bearer)], body)
            .await
    }

    pub(crate) async fn post(&self, body: &str) -> Reply {
        self.post_as(json!({"mercure": {"publish": ["*"]}}), body)
            .await
    }

    /// Gives the id.
    pub(crate) async fn publish(&self, body: &str) -> String {
        let reply = self.post(body).await;
        assert_eq!(reply.status, 200, "{}", reply.text);
        reply.text
    }
}

impl Reply {
    async fn of(response: isogloss_core::http::Response) -> Self {
        let (head, mut body) = response.into_parts();
        Self {
            status: head.status.as_u16(),
            headers: head.headers,
            text: String::from_utf8(body.read(1 << 20).await.unwrap()).unwrap(),
        }
    }
}

pub(crate) fn form(pairs: Pairs<'_>) -> String {
    form_urlencoded::Serializer::new(String::new())
        .extend_pairs(pairs)
        .finish()
}

pub(crate) fn token(claims: Value) -> String {
    Keyring::new("secret")
        .sign(Algorithm::Hs256, &claims)
        .unwrap()
}

pub(crate) fn outside(topic: &str, data: Value) -> Event {
    Event::new(topic).with_data(Json::encode(&data).unwrap())
}

pub(crate) fn public(event: Event) -> Event {
    event.with_meta(Json::parse(r#"{"public":true}"#).unwrap())
}

/// All that has been sent so far.
pub(crate) async fn blocks(client: &mut TestClient) -> Vec<String> {
    let messages = client.pending().await;
    messages
        .iter()
        .map(|it| it.as_text().unwrap().to_owned())
        .collect()
}

/// The lines of data that have been sent so far.
pub(crate) async fn data(client: &mut TestClient) -> Vec<String> {
    let text = blocks(client).await.concat();
    text.lines()
        .filter_map(|line| line.strip_prefix("data: "))
        .map(Into::into)
        .collect()
}
