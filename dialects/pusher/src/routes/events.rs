//! `POST events` and `POST batch_events`.

use std::collections::HashSet;

use isogloss_core::http::Refusal;
use isogloss_core::{Event, Json, PublishError};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::{Answer, Call, invalid, too_large, unavailable};
use crate::channel::{self, Kind};
use crate::dialect::NAME;
use crate::encode::{self, Meta, flat};

#[derive(Deserialize)]
struct Trigger {
    name: String,
    data: String,
    channel: Option<String>,
    channels: Option<Vec<String>>,
    socket_id: Option<String>,
    info: Option<String>,
}

#[derive(Deserialize)]
struct Batch {
    batch: Vec<Trigger>,
}

impl Call<'_> {
    pub(super) async fn event(&self) -> Answer {
        let trigger: Trigger = serde_json::from_slice(&self.body).map_err(invalid)?;
        self.publish(self.events(&trigger)?).await?;
        let Some(info) = &trigger.info else {
            return Ok(json!({}));
        };
        let mut channels = Map::new();
        for channel in trigger.channels() {
            channels.insert(channel.into(), self.attributes(channel, info).await?.into());
        }
        Ok(json!({ "channels": channels }))
    }

    pub(super) async fn batch(&self) -> Answer {
        let Batch { batch } = serde_json::from_slice(&self.body).map_err(invalid)?;
        let limit = self.shared.bounds.batch_events;
        if batch.len() > limit {
            return Err(invalid(format!(
                "a batch may have {limit} events, by `pusher.batch_events`"
            )));
        }
        let mut events = Vec::with_capacity(batch.len());
        for trigger in &batch {
            if trigger.channel.is_none() || trigger.channels.is_some() {
                return Err(invalid("each event of a batch has one `channel`"));
            }
            events.extend(self.events(trigger)?);
        }
        self.publish(events).await?;
        if batch.iter().all(|trigger| trigger.info.is_none()) {
            return Ok(json!({}));
        }
        let mut answers = Vec::new();
        for Trigger { channel, info, .. } in &batch {
            let [channel, info] = [channel, info].map(|it| it.as_deref().unwrap_or_default());
            answers.push(Value::from(self.attributes(channel, info).await?));
        }
        Ok(json!({ "batch": answers }))
    }

    async fn publish(&self, events: Vec<Event>) -> Result<(), Refusal> {
        self.hub.publish(events).await.map_err(|error| match error {
            PublishError::Invalid { field, problem, .. } => {
                too_large(format!("`{field}` {problem}"))
            }
            error => unavailable(error),
        })
    }

    /// For each channel the app's event, and then the other dialects' copy if there is to be one.
    fn events(&self, trigger: &Trigger) -> Result<Vec<Event>, Refusal> {
        self.check(trigger)?;
        let sender = trigger.socket_id.as_ref().and_then(|id| id.parse().ok());
        let (meta, data, mut events) =
            (Meta::named(&trigger.name), flat(&trigger.data), Vec::new());
        let shared =
            (self.app.is_shared).then(|| Json::parse(&trigger.data).unwrap_or(data.clone()));
        for channel in trigger.channels() {
            let own = meta.event(self.app, channel, Some(data.clone()));
            events.push(sender.into_iter().fold(own, Event::without_connection));
            if let Some(data) = &shared {
                let meta =
                    json!({ "event": trigger.name, "public": Kind::of(channel) == Kind::Public });
                let copy = Event::new(channel).with_tenant(&self.app.tenant);
                events.push(
                    (copy.with_data(data.clone()).with_meta(flat(&meta))).without_dialect(NAME),
                );
            }
        }
        Ok(events)
    }

    fn check(&self, trigger: &Trigger) -> Result<(), Refusal> {
        let bounds = &self.shared.bounds;
        if trigger.data.len() > bounds.event_bytes {
            let limit = bounds.event_bytes;
            return Err(too_large(format!(
                "an event's data may be {limit} bytes, by `pusher.event_size`"
            )));
        }
        if !(1..=bounds.name_bytes).contains(&trigger.name.len())
            || encode::is_reserved(&trigger.name)
        {
            let limit = bounds.name_bytes;
            return Err(invalid(format!(
                "an event's name is 1 to {limit} bytes, and does not start with `pusher:` or `pusher_internal:`"
            )));
        }
        if !(1..=bounds.channels_per_event).contains(&trigger.channels().count()) {
            let limit = bounds.channels_per_event;
            return Err(invalid(format!(
                "an event has 1 to {limit} channels, by `pusher.channels_per_event`"
            )));
        }
        let is_number = |text: &str| !text.is_empty() && text.bytes().all(|it| it.is_ascii_digit());
        let is_id = |id: &str| {
            id.split_once('.')
                .is_some_and(|(a, b)| is_number(a) && is_number(b))
        };
        if !trigger.socket_id.as_deref().is_none_or(is_id) {
            return Err(invalid(
                "`socket_id` is two numbers with a dot between them",
            ));
        }
        (trigger.channels())
            .try_for_each(|it| channel::check(it, bounds.name_bytes).map_err(invalid))
    }
}

impl Trigger {
    /// Each once.
    fn channels(&self) -> impl Iterator<Item = &str> + Send {
        let (all, mut seen) = (self.channels.iter().flatten(), HashSet::new());
        (all.chain(&self.channel).map(String::as_str)).filter(move |it| seen.insert(*it))
    }
}
