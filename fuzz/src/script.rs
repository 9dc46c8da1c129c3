//! Plays a fuzzer's input against a JSON dialect. The first byte of each line says what happens:
//!
//! | Line | Effect |
//! |---|---|
//! | `@0` | Turns to that client, and connects it |
//! | `>text`, `bbytes` | The client sends a message, in which `TOKEN` stands for a valid one |
//! | `x` | The client vanishes |
//! | `!json` | Events are published, to the tenant `default` and, marked, to another |
//! | `hPOST /path body` | One of the dialect's HTTP routes is called with the token |
//! | `z30` | That many seconds pass |
//! | `ruser` | The user is revoked |

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use isogloss_core::http::{Method, Route};
use isogloss_core::testing::request;
use isogloss_core::{DEFAULT_TENANT, Hub, Json, Revocation};

use crate::stage::Stage;

const MAX_LINES: usize = 64;

pub struct Script<'a> {
    pub hub: Hub,
    pub stage: Stage,
    pub routes: Vec<Route>,
    pub token: &'a str,
    /// The dialect's own rules for what its clients are sent.
    pub check: fn(&str),
}

impl Script<'_> {
    pub async fn play(mut self, input: &[u8]) {
        // New for each input, so that the fuzzer cannot learn it.
        static PLAYS: AtomicU64 = AtomicU64::new(0);
        let foreign = format!(
            "foreign-{:016x}",
            PLAYS
                .fetch_add(1, Ordering::Relaxed)
                .wrapping_mul(0x9e37_79b9_7f4a_7c15)
                ^ u64::from(std::process::id())
        );
        self.stage.enter(0).await;
        for line in input.split(|&byte| byte == b'\n').take(MAX_LINES) {
            let Some((verb, bytes)) = line.split_first() else {
                continue;
            };
            let text = String::from_utf8_lossy(bytes);
            match verb {
                b'@' => self.stage.enter(text.parse().unwrap_or(0)).await,
                b'>' => self.stage.send(text.replace("TOKEN", self.token)).await,
                b'b' => self.stage.send(bytes.to_vec()).await,
                b'x' => self.stage.leave(),
                b'!' => self.publish(bytes, &foreign).await,
                b'h' => drop(self.call(&text).await),
                b'z' => {
                    tokio::time::sleep(Duration::from_secs(text.parse().unwrap_or(1).min(400)))
                        .await
                }
                b'r' => drop(self.hub.revoke(Revocation::new(DEFAULT_TENANT, text)).await),
                _ => continue,
            }
            for message in self.stage.settle().await {
                let text = &*String::from_utf8_lossy(message.as_bytes());
                assert!(
                    !text.contains(&foreign),
                    "another tenant's event arrived: {text}"
                );
                if self.stage.has_binary_forms() && message.as_text().is_none() {
                    continue;
                }
                crate::assert_json(message.as_text().expect("a JSON dialect sends text"));
                (self.check)(text);
            }
        }
        self.stage.finish().await;
    }

    async fn publish(&self, body: &[u8], foreign: &str) {
        let marked = Json::parse(&format!(r#"{{"name":"{foreign}"}}"#)).unwrap();
        let events = crate::publish::parse("application/json", body).unwrap_or_default();
        let copies = events.into_iter().flat_map(|event| {
            [
                event.clone().with_tenant("other").with_data(marked.clone()),
                event.with_tenant(DEFAULT_TENANT),
            ]
        });
        drop(self.hub.publish(copies.collect::<Vec<_>>()).await);
    }

    async fn call(&self, line: &str) -> Option<()> {
        let (method, rest) = line.split_once(' ')?;
        let (uri, body) = rest.split_once(' ').unwrap_or((rest, ""));
        let bearer = format!("Bearer {}", self.token);
        let mut request = request(
            "/",
            &[
                ("authorization", &bearer),
                ("x-api-key", self.token),
                ("content-type", "application/json"),
            ],
        );
        *request.method_mut() = method.parse::<Method>().ok()?;
        *request.uri_mut() = uri.parse().ok()?;
        *request.body_mut() = body.to_owned().into();
        let path = request.uri().path();
        let route = self.routes.iter().find(|route| {
            let has_path = match route.path().strip_suffix('*') {
                Some(prefix) => path.starts_with(prefix),
                None => path == route.path(),
            };
            has_path && (route.methods().is_empty() || route.methods().contains(request.method()))
        })?;
        let status = route.call(request).await.status();
        assert_ne!(status, 500, "{line}");
        Some(())
    }
}
