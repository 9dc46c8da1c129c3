//! The `[cozy]` table.

mod feed;

use std::collections::BTreeMap;
use std::path::PathBuf;

use isogloss_core::{BoxError, Event, Limits, async_trait};
use isogloss_cozy::wire::{ClientMessage, SUBPROTOCOL, Selector};
use isogloss_cozy::{Cozy, Token, canonical_host};
use isogloss_kit::{
    Auth, Config, Count, Example, Grant, Keys, Manifest, Period, Plugin, SecretSource, Setup, Size,
    Watch, apply,
};
use serde::Deserialize;

const NAME: &str = "cozy";
const ANY_HOST: &str = "*";
const EXAMPLE_DOCTYPE: &str = "io.cozy.files";

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct CozyTable {
    secret: Option<SecretSource>,
    previous_secrets: Vec<SecretSource>,
    public_key_file: Option<PathBuf>,
    jwks_url: Option<String>,
    auth: Auth,
    cookies: Option<Vec<String>>,
    subscribe_callback: bool,
    close_on_expiry: bool,
    redis: Option<SecretSource>,
    close_on_gap: bool,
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
impl Plugin for CozyTable {
    fn manifest(&self) -> Manifest {
        let keys = Keys::new(&self.secret)
            .previous_secrets(&self.previous_secrets)
            .public_key_file(&self.public_key_file)
            .jwks_url(&self.jwks_url);
        Manifest::new(NAME).keys(keys)
    }

    async fn mount(&self, setup: &mut Setup<'_>) -> Result<(), BoxError> {
        let mut cozy = Cozy::builder()
            .close_on_expiry(self.close_on_expiry)
            .limits(|limits| self.limits(limits));
        if self.auth != Auth::Callback {
            cozy = cozy.keys(setup.keyring(NAME)?);
        }
        if self.auth != Auth::Local {
            cozy = cozy.authenticator(setup.authenticator(NAME, self.auth, |_| Ok(Vec::new()))?);
        }
        if let Some(names) = &self.cookies {
            cozy = cozy.cookies(names);
        }
        if self.subscribe_callback {
            cozy = cozy.authorizer(setup.callback("cozy.subscribe_callback")?.authorizer(NAME));
        }
        for (host, tenant) in &self.hosts {
            let is_host =
                host == ANY_HOST || canonical_host(host).parse::<http::uri::Authority>().is_ok();
            if !is_host || !(1..=Event::MAX_NAME_BYTES).contains(&tenant.len()) {
                let problem = r#"expected entries such as "alice.example:8080" = "alice""#;
                return Err(setup.config().error("cozy.hosts", problem).into());
            }
            cozy = cozy.host(host, tenant);
        }
        if let Some(doctypes) = &self.open_doctypes {
            cozy = cozy.open_doctypes(doctypes);
        }
        if let Some(Size(bytes)) = self.notification_size {
            cozy = cozy.max_notification_bytes(bytes);
        }
        let cozy = cozy.build();
        setup.mount(cozy.clone());
        let feed = feed::of(cozy).close_on_gap(self.close_on_gap);
        Ok(setup.follow_redis(NAME, &self.redis, feed).await?)
    }

    fn token(&self, config: &Config, grant: &Grant) -> Result<String, BoxError> {
        if self.auth == Auth::Callback {
            return Err("with `cozy.auth = \"callback\"`, only the backend issues tokens".into());
        }
        if grant.ttl() > Token::MAX_LIFETIME {
            return Err("a Cozy token lasts at most 7d".into());
        }
        let scope = match grant.scope() {
            [] => "*".into(),
            rules => rules.join(" "),
        };
        let token = Token::new(self.instance(grant.host(), grant.tenant())?, scope)?
            .with_user(grant.user().unwrap_or(Grant::DEMO_USER))
            .with_lifetime(grant.ttl());
        Ok(token.sign(&config.keyring(NAME)?)?)
    }

    fn watch(&self, config: &Config, grant: &Grant, topic: &str) -> Result<Watch, BoxError> {
        if topic.is_empty() {
            return Err(format!("name a doctype to watch, such as {EXAMPLE_DOCTYPE}").into());
        }
        let instance = self.instance(grant.host(), grant.tenant())?;
        Ok(Watch::new("/realtime/")
            .header("host", canonical_host(instance))
            .header("sec-websocket-protocol", SUBPROTOCOL)
            .send(ClientMessage::Auth(self.token(config, grant)?.into()).encode())
            .send(ClientMessage::Subscribe(Selector::new(topic)).encode()))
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
        let (mut hosts, wanted) = (self.hosts.iter(), canonical_host(host));
        let named =
            hosts.find_map(|(name, tenant)| (canonical_host(name) == wanted).then_some(tenant));
        let mapped = named.or(self.hosts.get(ANY_HOST)).map(String::as_str);
        mapped.or(self.hosts.is_empty().then_some(host))
    }

    /// The host to issue a token for: one of the tenant `wanted`, or else the host of that name.
    /// The gateway's own is preferred.
    fn instance<'a>(
        &'a self,
        own_host: &'a str,
        wanted: Option<&'a str>,
    ) -> Result<&'a str, BoxError> {
        let mapped = self.hosts.keys().filter(|host| *host != ANY_HOST);
        let mut hosts = [own_host].into_iter().chain(mapped.map(String::as_str));
        let of_tenant = hosts.find(|host| {
            let tenant = self.tenant(host);
            tenant.is_some() && (wanted.is_none() || tenant == wanted)
        });
        match of_tenant.or(wanted.filter(|host| self.tenant(host).is_some())) {
            Some(host) => Ok(host),
            None => Err("`cozy.hosts` has no such tenant or host".into()),
        }
    }
}
