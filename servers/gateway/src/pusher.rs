//! The `[pusher]` table.

use std::time::Duration;

use isogloss_core::{BoxError, DEFAULT_TENANT, Event, Limits, async_trait};
use isogloss_kit::{
    Config, Count, Example, Grant, Manifest, Parsed, Period, Plugin, SecretSource, Setup, Size,
    Watch, apply,
};
use isogloss_pusher::{App, Pusher, PusherBuilder};
use serde::Deserialize;
use serde_json::{Value, json};

const NAME: &str = "pusher";

const TEMPLATE: &str = r#"# Your backend's SDK takes all three, and its clients take the key.
apps = [{ id = "1", key = "app-key", secret = "<secret>" }]
"#;

const SAMPLE: &str = r#"{
  "topic": "private-orders",
  "data": { "id": 7 },
  "meta": { "event": "shipped" }
}"#;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct PusherTable {
    apps: Vec<AppTable>,
    connections: Option<Count>,
    connections_per_user: Option<Count>,
    subscriptions: Option<Count>,
    event_size: Option<Size>,
    name_length: Option<Count>,
    channels_per_event: Option<Count>,
    batch_events: Option<Count>,
    members: Option<Count>,
    member_size: Option<Size>,
    user_id_length: Option<Count>,
    client_events_per_second: Option<Count>,
    cache_age: Option<Period>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct AppTable {
    /// Ids are often written as numbers.
    id: Parsed<String>,
    key: String,
    secret: SecretSource,
    tenant: Option<String>,
    #[serde(default)]
    client_events: bool,
    #[serde(default)]
    subscription_count: bool,
    #[serde(default)]
    share: bool,
    #[serde(default)]
    webhooks: Vec<String>,
}

#[async_trait]
impl Plugin for PusherTable {
    fn manifest(&self) -> Manifest {
        Manifest::new(NAME)
            .template(TEMPLATE)
            .token_flag("app", "ID", "The Pusher app to watch [default: the first]")
            .sample("Private channel", SAMPLE)
    }

    async fn mount(&self, setup: &mut Setup<'_>) -> Result<(), BoxError> {
        self.check(setup.config())?;
        if self.apps.is_empty() {
            return Ok(());
        }
        let mut pusher = self.builder();
        for (index, table) in self.apps.iter().enumerate() {
            let mut app = table.app(setup.config(), index)?;
            for (place, url) in table.webhooks.iter().enumerate() {
                let (key, signer) = (
                    key(index, &format!("webhooks[{place}]")),
                    app.signer().clone(),
                );
                let webhook = setup.webhook(&key, url, move |events| signer.webhook(events))?;
                app = app.webhook(move |event| webhook.send(event));
            }
            pusher = pusher.app(app);
        }
        let pusher = pusher.build();
        setup.mount(pusher.clone());
        setup.after_drain("Pusher's webhooks", Duration::from_secs(5), async move {
            pusher.finish_webhooks().await;
            Ok(())
        });
        Ok(())
    }

    fn watch(&self, config: &Config, grant: &Grant, topic: &str) -> Result<Watch, BoxError> {
        let is_wanted = |app: &AppTable| grant.values("app").iter().all(|id| *id == app.id.0);
        let index = self.apps.iter().position(is_wanted);
        let index = index.ok_or("[pusher] has no such app")?;
        if topic.is_empty() {
            return Err("name a channel to watch".into());
        }
        let (table, channel) = (&self.apps[index], topic.to_owned());
        let signer = table.app(config, index)?.signer().clone();
        let member = json!({ "user_id": grant.user().unwrap_or(Grant::DEMO_USER) }).to_string();
        let subscribe = move |frame: &[u8]| {
            let frame: Value = serde_json::from_slice(frame).ok()?;
            let is_greeting = frame["event"] == "pusher:connection_established";
            let data = frame["data"].as_str().filter(|_| is_greeting)?;
            let data: Value = serde_json::from_str(data).ok()?;
            let auth = signer.authorize(data["socket_id"].as_str()?, &channel, Some(&member));
            let data = json!({ "channel": channel, "auth": auth, "channel_data": member });
            Some(json!({ "event": "pusher:subscribe", "data": data }).to_string())
        };
        Ok(Watch::new(format!("/app/{}", table.key)).reply(subscribe))
    }

    fn example(&self, _: &str) -> Option<Example> {
        let (tenant, channel) = (self.apps.first()?.tenant(), "private-news");
        let publish = [
            "publish",
            "--tenant",
            tenant,
            "--topic",
            channel,
            "--data",
            r#"{"n":1}"#,
        ];
        Some(Example::new(&["watch", NAME, channel], &publish))
    }
}

impl PusherTable {
    fn check(&self, config: &Config) -> Result<(), BoxError> {
        let longest = Event::MAX_NAME_BYTES;
        for (name, length) in [
            ("name_length", self.name_length),
            ("user_id_length", self.user_id_length),
        ] {
            if length.is_some_and(|Count(length)| length > longest) {
                let problem = format!("may be {longest} at most");
                return Err(config.error(&format!("{NAME}.{name}"), problem).into());
            }
        }
        for (index, app) in self.apps.iter().enumerate() {
            let refuse = |name, problem: &str| Err(config.error(&key(index, name), problem).into());
            let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
            for (name, text) in [("id", &app.id.0), ("key", &app.key)] {
                if !(1..=128).contains(&text.len()) || !text.bytes().all(is_plain) {
                    return refuse(name, "expected 1 to 128 letters, digits, `-`, `_` or `.`");
                }
            }
            let earlier = &self.apps[..index];
            if earlier.iter().any(|other| other.id.0 == app.id.0) {
                return refuse("id", "another app has it");
            } else if earlier.iter().any(|other| other.key == app.key) {
                return refuse("key", "another app has it");
            } else if !(1..=longest).contains(&app.tenant().len()) {
                return refuse(
                    "tenant",
                    &format!("expected a name of 1 to {longest} bytes"),
                );
            }
        }
        Ok(())
    }

    fn builder(&self) -> PusherBuilder {
        let mut pusher = Pusher::builder().limits(|limits| {
            let limits = apply(limits, Limits::connections, self.connections);
            let limits = apply(limits, Limits::subscriptions, self.subscriptions);
            apply(
                limits,
                Limits::connections_per_user,
                self.connections_per_user,
            )
        });
        pusher = apply(pusher, PusherBuilder::max_event_bytes, self.event_size);
        pusher = apply(pusher, PusherBuilder::max_name_bytes, self.name_length);
        pusher = apply(
            pusher,
            PusherBuilder::max_channels_per_event,
            self.channels_per_event,
        );
        pusher = apply(pusher, PusherBuilder::max_batch_events, self.batch_events);
        pusher = apply(pusher, PusherBuilder::max_members, self.members);
        pusher = apply(pusher, PusherBuilder::max_member_bytes, self.member_size);
        pusher = apply(
            pusher,
            PusherBuilder::max_user_id_bytes,
            self.user_id_length,
        );
        pusher = apply(
            pusher,
            PusherBuilder::client_events_per_second,
            self.client_events_per_second,
        );
        apply(pusher, PusherBuilder::cache_age, self.cache_age)
    }
}

impl AppTable {
    fn app(&self, config: &Config, index: usize) -> Result<App, BoxError> {
        let secret = config.read_secret(&key(index, "secret"), &self.secret)?;
        Ok(App::new(&self.id.0, &self.key, secret)
            .tenant(self.tenant())
            .client_events(self.client_events)
            .subscription_count(self.subscription_count)
            .share(self.share))
    }

    fn tenant(&self) -> &str {
        self.tenant.as_deref().unwrap_or(DEFAULT_TENANT)
    }
}

fn key(app: usize, name: &str) -> String {
    format!("{NAME}.apps[{app}].{name}")
}
