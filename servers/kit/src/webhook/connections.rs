//! The `[webhook]` table: word of every dialect's connections and subscriptions.

use std::path::PathBuf;
use std::time::UNIX_EPOCH;

use anyhow::{Context, Result};
use isogloss_core::presence::{Notice, Observer, Step};
use isogloss_core::{CloseReason, Json};
use serde::Deserialize;
use serde_json::json;

use super::Webhook;
use crate::callback::signature;
use crate::{SecretSource, Setup};

/// What the signature names in place of a callback.
const NAME: &str = "webhook";

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct WebhookSettings {
    url: String,
    secret: Option<SecretSource>,
    #[serde(default)]
    previous_secrets: Vec<SecretSource>,
    ca: Option<PathBuf>,
}

struct Reporter(Webhook);

pub(crate) async fn observe(settings: &WebhookSettings, setup: &mut Setup<'_>) -> Result<()> {
    let secrets = setup.live(|config| {
        let table = config.settings.webhook.as_ref();
        let table = table.context("removing [webhook] takes a restart")?;
        Ok(signature::secrets(
            config,
            NAME,
            &table.secret,
            &table.previous_secrets,
        )?)
    })?;
    let seal = move |events: &[Json]| {
        let body = format!(r#"{{"events":{}}}"#, serde_json::to_string(events)?).into_bytes();
        Ok((signature::headers(&secrets.get(), NAME, &body[..])?, body))
    };
    let ca = settings.ca.as_ref().map(|path| setup.config().path(path));
    let webhook =
        setup.webhook_trusting("webhook.url", &settings.url, ca.as_deref(), Box::new(seal))?;
    Ok(setup.hub().observe(Reporter(webhook)).await?)
}

impl Observer for Reporter {
    fn notice(&self, notice: Notice<'_>) {
        let name = match notice.step() {
            Step::Opened => "connected",
            Step::Subscribed => "subscribed",
            Step::Unsubscribed => "unsubscribed",
            Step::Closed => "disconnected",
            _ => return,
        };
        let mut event = json!({
            "event": name,
            "time_ms": UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64,
            "connection": notice.connection(),
            "dialect": notice.dialect(),
            "tenant": notice.tenant(),
            "user": notice.user(),
        });
        if let Some(key) = notice.key() {
            event[if key.is_prefix() { "prefix" } else { "topic" }] = key.name().into();
            match key.id().map(|id| str::from_utf8(id).map_err(|_| id)) {
                Some(Ok(id)) => event["id"] = id.into(),
                Some(Err(id)) => event["id_hex"] = hex::encode(id).into(),
                None => {}
            }
        }
        if notice.step() == Step::Closed {
            event["reason"] = notice
                .reason()
                .map_or("node_lost", CloseReason::name)
                .into();
        }
        self.0.send(Json::encode(&event).expect("it is flat"));
    }
}
