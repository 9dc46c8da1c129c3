//! The `[cozy]` table.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use isogloss_core::{Event, Limits, async_trait};
use isogloss_cozy::wire::{ClientMessage, SUBPROTOCOL, Selector};
use isogloss_cozy::{Cozy, Token};
use serde::Deserialize;

use super::keys::Keys;
use super::{DEMO_USER, DialectTable, Example, Grant, Watch, apply};
use crate::config::{Config, Count, Period, SecretSource, Size};
use crate::server::{Auth, Setup};

const NAME: &str = "cozy";
const ANY_HOST: &str = "*";
const EXAMPLE_DOCTYPE: &str = "io.cozy.files";

const KEYS: Keys = Keys {
    table: NAME,
    find: |settings| {
        let table = settings.cozy.as_ref()?;
        Some((&table.secret, &table.previous_secrets))
    },
};

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct CozyTable {
    secret: Option<SecretSource>,
    previous_secrets: Vec<SecretSource>,
    auth: Auth,
    hosts: BTreeMap<String, String>,
    open_doctypes: Option<Vec<String>>,
    auth_timeout: Option<Period>,
    revalidate_every: Option<Period>,
    connections: Option<Count>,
    connections_per_user: Option<Count>,
    subscriptions: Option<Count>,
    message_size: Option<Size>,
    notification_size: Option<Size>,
}

#[async_trait]
impl DialectTable for CozyTable {
    fn name(&self) -> &'static str {
        NAME
    }

    fn path(&self) -> &str {
        "/realtime/"
    }

    async fn mount(&self, setup: &mut Setup<'_>) -> Result<()> {
        let mut cozy = Cozy::builder().limits(|limits| self.limits(limits));
        if self.auth != Auth::Callback {
            cozy = cozy.keys(KEYS.live(setup)?);
        }
        if self.auth != Auth::Local {
            cozy = cozy.authenticator(setup.authenticator(NAME, self.auth, |_| Ok(Vec::new()))?);
        }
        for (host, tenant) in &self.hosts {
            let is_host = host == ANY_HOST || host.parse::<http::uri::Authority>().is_ok();
            if !is_host || !(1..=Event::MAX_NAME_BYTES).contains(&tenant.len()) {
                let problem = r#"expected entries such as "alice.example:8080" = "alice""#;
                bail!(setup.config.error("cozy.hosts", problem));
            }
            cozy = cozy.host(host, tenant);
        }
        if let Some(doctypes) = &self.open_doctypes {
            cozy = cozy.open_doctypes(doctypes);
        }
        if let Some(Size(bytes)) = self.notification_size {
            cozy = cozy.max_notification_bytes(bytes);
        }
        setup.mount(cozy.build());
        Ok(())
    }

    fn token(&self, config: &Config, host: &str, grant: &Grant) -> Result<String> {
        ensure!(
            self.auth != Auth::Callback,
            "with `cozy.auth = \"callback\"`, only the backend issues tokens"
        );
        ensure!(
            grant.ttl() <= Token::MAX_LIFETIME,
            "a Cozy token lasts at most 7d"
        );
        let scope = match grant.scope.as_slice() {
            [] => "*".into(),
            rules => rules.join(" "),
        };
        let token = Token::new(self.instance(host, grant.tenant.as_deref())?, scope)?
            .with_user(grant.user.as_deref().unwrap_or(DEMO_USER))
            .with_lifetime(grant.ttl());
        Ok(token.sign(&KEYS.load(config)?)?)
    }

    fn watch(&self, config: &Config, host: &str, grant: &Grant, topic: &str) -> Result<Watch> {
        ensure!(
            !topic.is_empty(),
            "name a doctype to watch, such as {EXAMPLE_DOCTYPE}"
        );
        let instance = self.instance(host, grant.tenant.as_deref())?;
        Ok(Watch {
            headers: vec![
                ("host", instance.into()),
                ("sec-websocket-protocol", SUBPROTOCOL.into()),
            ],
            messages: vec![
                ClientMessage::Auth(self.token(config, host, grant)?.into()).encode(),
                ClientMessage::Subscribe(Selector::new(topic)).encode(),
            ],
        })
    }

    fn example(&self, host: &str) -> Option<Example> {
        let tenant = self.tenant(self.instance(host, None).ok()?)?;
        let event = [
            "--topic",
            EXAMPLE_DOCTYPE,
            "--id",
            "report",
            "--op",
            "create",
        ];
        let data = ["--data", r#"{"name":"report.pdf"}"#];
        let publish = [&["publish", "--tenant", tenant][..], &event, &data].concat();
        let example = Example::new(&["watch", NAME, EXAMPLE_DOCTYPE], &publish);
        (self.auth != Auth::Callback).then_some(example)
    }
}

impl CozyTable {
    fn limits(&self, mut limits: Limits) -> Limits {
        limits = apply(limits, Limits::auth_timeout, self.auth_timeout);
        limits = apply(limits, Limits::revalidate_every, self.revalidate_every);
        limits = apply(limits, Limits::connections, self.connections);
        limits = apply(
            limits,
            Limits::connections_per_user,
            self.connections_per_user,
        );
        limits = apply(limits, Limits::subscriptions, self.subscriptions);
        apply(limits, Limits::message_bytes, self.message_size)
    }

    /// The tenant of a host, if it is served.
    fn tenant<'a>(&'a self, host: &'a str) -> Option<&'a str> {
        let mut hosts = self.hosts.iter();
        let named =
            hosts.find_map(|(name, tenant)| name.eq_ignore_ascii_case(host).then_some(tenant));
        let mapped = named.or(self.hosts.get(ANY_HOST)).map(String::as_str);
        mapped.or(self.hosts.is_empty().then_some(host))
    }

    /// The host to issue a token for: one of the tenant `wanted`, or else the host of that name.
    /// The gateway's own is preferred.
    fn instance<'a>(&'a self, own_host: &'a str, wanted: Option<&'a str>) -> Result<&'a str> {
        let mapped = self.hosts.keys().filter(|host| *host != ANY_HOST);
        let mut hosts = [own_host].into_iter().chain(mapped.map(String::as_str));
        let of_tenant = hosts.find(|host| {
            let tenant = self.tenant(host);
            tenant.is_some() && (wanted.is_none() || tenant == wanted)
        });
        match of_tenant.or(wanted.filter(|host| self.tenant(host).is_some())) {
            Some(host) => Ok(host),
            None => bail!("`cozy.hosts` has no such tenant or host"),
        }
    }
}
