//! `publish` and `broadcast`.

use std::collections::BTreeMap;
use std::time::Duration;

use isogloss_core::Json;
use serde::Deserialize;
use serde_json::json;

use super::{Api, Outcome, wrap, write};
use crate::codes::Code;
use crate::dialect::NAME;
use crate::publication::{Meta, log_of};
use crate::token::payload;
use crate::wire::Error;

const KEY_MEMORY: Duration = Duration::from_mins(5);
const MAX_KEY_BYTES: usize = 1024;
const MAX_CHANNELS: usize = 100_000;

/// A broadcast holds a copy of its data for each channel, so it goes out in parts of this size.
const PART_BYTES: usize = 4 << 20;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Publish {
    channel: String,
    channels: Vec<String>,
    data: Option<Json>,
    b64data: Option<String>,
    skip_history: Option<bool>,
    tags: Option<BTreeMap<String, String>>,
    idempotency_key: Option<String>,
}

/// What a request sends to each of its channels.
struct Content {
    data: Vec<u8>,
    meta: Meta,
    key: Option<String>,
}

impl Api {
    pub(super) async fn publish(&self, mut request: Publish) -> Outcome {
        let channel = std::mem::take(&mut request.channel);
        let mut results = self.send(&[channel], &request.content()?).await;
        write(&results.pop().ok_or(Code::Internal)??)
    }

    pub(super) async fn broadcast(&self, mut request: Publish) -> Outcome {
        let channels = std::mem::take(&mut request.channels);
        if !(1..=MAX_CHANNELS).contains(&channels.len()) {
            return Err(
                Code::BadRequest.because(format_args!("give 1 to {MAX_CHANNELS} `channels`"))
            );
        }
        let (content, mut responses) = (request.content()?, Vec::new());
        let tags = content
            .meta
            .tags
            .iter()
            .map(|(name, value)| name.len() + value.len());
        let at_once = match content.key {
            Some(_) => 1,
            None => PART_BYTES / (content.data.len() + tags.sum::<usize>() + 256) + 1,
        };
        for part in channels.chunks(at_once) {
            let results = self.send(part, &content).await.into_iter();
            responses
                .extend(results.map(|result| wrap("result", result.and_then(|it| write(&it)))));
        }
        Ok(wrap("responses", write(&responses)))
    }

    /// With an idempotency key there is one channel.
    async fn send(&self, channels: &[String], content: &Content) -> Vec<Result<Json, Error>> {
        let (Some(key), [channel]) = (&content.key, channels) else {
            return self.send_now(channels, content).await;
        };
        if let Err(code) = self.shared.namespaces.of(channel) {
            return vec![Err(code.into())];
        }
        let key = json!([NAME, self.shared.tenant, channel, key]).to_string();
        let work = async { self.send_now(channels, content).await.remove(0) };
        vec![self.hub.once(&key, KEY_MEMORY, work).await]
    }

    async fn send_now(&self, channels: &[String], content: &Content) -> Vec<Result<Json, Error>> {
        let mut events = Vec::new();
        let mut add = |channel: &String| {
            self.shared.namespaces.of(channel)?;
            let (event, place) = (
                self.shared.event(channel, &content.data, &content.meta)?,
                events.len(),
            );
            let copy = self
                .shared
                .is_shared
                .then(|| event.clone().without_dialect(NAME));
            events.extend([event.with_dialect(NAME)].into_iter().chain(copy));
            Ok::<_, Error>(place)
        };
        let places: Vec<_> = channels.iter().map(&mut add).collect();
        let receipts = self
            .hub
            .publish_with_receipts(events)
            .await
            .map_err(Error::from);
        let result = |(place, channel): (Result<usize, Error>, &String)| {
            let place = place?;
            let position =
                receipts.as_ref().map_err(Error::clone)?[place].position_in(&log_of(channel));
            let result = position
                .map(|at| json!({ "offset": at.offset(), "epoch": at.epoch().to_string() }));
            Json::encode(&result.unwrap_or(json!({}))).map_err(|_| Code::Internal.into())
        };
        places.into_iter().zip(channels).map(result).collect()
    }
}

impl Publish {
    fn content(self) -> Result<Content, Error> {
        let data = payload(&self.data, &self.b64data).filter(|it| !it.is_empty());
        let key = self.idempotency_key.filter(|it| !it.is_empty());
        if key.as_ref().is_some_and(|it| it.len() > MAX_KEY_BYTES) {
            return Err(Code::BadRequest.because(format_args!(
                "`idempotency_key` may be {MAX_KEY_BYTES} bytes"
            )));
        }
        Ok(Content {
            data: data.ok_or(Code::BadRequest)?,
            meta: Meta {
                tags: self.tags.unwrap_or_default(),
                skip_history: self.skip_history.unwrap_or_default(),
                client: None,
            },
            key,
        })
    }
}
