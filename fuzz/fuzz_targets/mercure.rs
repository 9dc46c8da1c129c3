//! Mercure's queries, forms and cursors. The first byte of each line says what happens:
//!
//! | Line | Effect |
//! |---|---|
//! | `?query` | An anonymous client subscribes |
//! | `^id` | The next subscriber sends this `Last-Event-ID` |
//! | `oURL` | The next subscriber sends this `Origin` |
//! | `>form` | An update is posted |
//! | `!json` | Events are published |

#![no_main]

use std::sync::LazyLock;
use std::time::Duration;

use isogloss_core::http::{HeaderMap, HeaderName, HeaderValue, Method, Route};
use isogloss_core::jwt::Keyring;
use isogloss_core::testing::{TestClient, TestServer, request};
use isogloss_core::{Dialect, Hub};
use isogloss_mercure::{Mercure, Origin, Token};

const SECRET: &str = "a secret for fuzzing, long enough";

static BEARER: LazyLock<String> = LazyLock::new(|| {
    let token = Token::new().with_publish(["*"]);
    format!("Bearer {}", token.sign(&Keyring::new(SECRET)).unwrap())
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| isogloss_fuzz::run(play(input)));

async fn play(input: &[u8]) {
    let hub = Hub::new();
    let mercure = Mercure::builder()
        .keys(Keyring::new(SECRET))
        .anonymous(true)
        .origins([Origin::LOOPBACK])
        .history_size(3)
        .build();
    let route = mercure.routes(&hub).remove(0);
    let server = TestServer::new(&hub, mercure);
    let everything = format!("{}?topic=*", Mercure::PATH);
    let mut witness = server.connect(&everything).await.unwrap();
    events(&mut witness).await;
    let (mut clients, mut headers) = (Vec::new(), HeaderMap::new());

    for line in input.split(|&byte| byte == b'\n').take(64) {
        match line.split_first() {
            Some((b'?', query)) => {
                let mut request = request("/", &[]);
                request.headers_mut().extend(std::mem::take(&mut headers));
                if let Ok(uri) = [b"/?", query].concat().try_into() {
                    *request.uri_mut() = uri;
                    clients.extend(server.connect_with(request).await);
                }
            }
            Some((verb @ (b'^' | b'o'), value)) => {
                let name = if *verb == b'^' {
                    "last-event-id"
                } else {
                    "origin"
                };
                if let Ok(value) = HeaderValue::from_bytes(value) {
                    headers.insert(HeaderName::from_static(name), value);
                }
            }
            Some((b'>', form)) => {
                let id = post(&route, form).await;
                let is_private = form_urlencoded::parse(form).any(|(name, _)| name == "private");
                let expected = Vec::from_iter(id.filter(|_| !is_private));
                assert_eq!(events(&mut witness).await, expected);
            }
            Some((b'!', body)) => {
                let batch = isogloss_fuzz::publish::parse("application/json", body);
                let batch = batch.unwrap_or_default();
                let public = batch.iter().filter(|event| event.is_public()).count();
                drop(hub.publish(batch).await);
                assert!(events(&mut witness).await.len() <= public);
            }
            _ => {}
        }
        for client in &mut clients {
            events(client).await;
        }
    }
    drop((witness, clients));
    tokio::time::sleep(Duration::from_secs(60)).await;
    assert!(hub.peers().is_empty(), "a connection outlived its client");
}

/// The update's id, if it was taken.
async fn post(route: &Route, form: &[u8]) -> Option<String> {
    let mut request = request(Mercure::PATH, &[("authorization", &BEARER)]);
    *request.method_mut() = Method::POST;
    *request.body_mut() = form.to_vec().into();
    let mut response = route.call(request).await;
    assert!(!response.status().is_server_error());
    let text = String::from_utf8(response.body_mut().read(1 << 20).await.unwrap()).unwrap();
    response.status().is_success().then_some(text)
}

/// The ids of the events that a client would fire, each of which must have only our fields.
async fn events(client: &mut TestClient) -> Vec<String> {
    let mut ids = Vec::new();
    for message in client.pending().await {
        let text = message.as_text().unwrap();
        assert!(!text.contains('\r'), "{text:?}");
        let mut lines = text.trim_end_matches('\n').split('\n').peekable();
        let [_, _, _, id] = [":", "event: ", "retry: ", "id: "]
            .map(|name| Some(&lines.next_if(|line| line.starts_with(name))?[name.len()..]));
        if lines.peek().is_some() {
            ids.push(id.expect("an event has an id").to_owned());
        }
        assert!(lines.all(|line| line.starts_with("data: ")), "{text:?}");
    }
    ids
}
