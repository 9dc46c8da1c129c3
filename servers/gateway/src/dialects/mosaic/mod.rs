//! The `[mosaic]` table.

mod focus;
mod users;

use std::time::Duration;

use anyhow::{Context, Result};
use isogloss_core::{DEFAULT_TENANT, Limits, Secret, async_trait};
use isogloss_mosaic::{Mosaic, SetupError, User};
use serde::Deserialize;

use self::focus::BackendFocus;
use self::users::UserEntry;
use super::{DialectTable, Example, Grant, Watch, apply};
use crate::config::{Config, Count, Period, SecretSource};
use crate::server::{Auth, Setup};

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct MosaicTable {
    tenant: Option<String>,
    users: Option<Vec<UserEntry>>,
    /// The key of `admin`, the one user that there is without `users`.
    api_key: Option<SecretSource>,
    topics: Vec<String>,
    auth: Auth,
    focus_callback: bool,
    login_lifetime: Option<Period>,
    password_attempts: Option<Count>,
    revalidate_every: Option<Period>,
    connections: Option<Count>,
    connections_per_user: Option<Count>,
}

#[async_trait]
impl DialectTable for MosaicTable {
    fn name(&self) -> &'static str {
        "mosaic"
    }

    fn path(&self) -> &str {
        "/api/ws"
    }

    async fn mount(&self, setup: &mut Setup<'_>) -> Result<()> {
        let config = setup.config;
        if self.tenant().is_empty() {
            return Err(config.error("mosaic.tenant", "is empty"));
        }
        let mut builder = Mosaic::builder(setup.hub)
            .tenant(self.tenant())
            .users(self.users(config)?)
            .topics(&self.topics)
            .limits(|limits| apply(limits, Limits::revalidate_every, self.revalidate_every))
            .limits(|limits| apply(limits, Limits::connections, self.connections))
            .limits(|limits| {
                apply(
                    limits,
                    Limits::connections_per_user,
                    self.connections_per_user,
                )
            });
        if self.auth != Auth::Local {
            builder =
                builder.authenticator(
                    setup.authenticator("mosaic", Auth::Callback, |_| Ok(Vec::new()))?,
                );
        }
        if self.focus_callback {
            builder =
                builder.focus_observer(BackendFocus(setup.callback("mosaic.focus_callback")?));
        }
        if let Some(Period(lifetime)) = self.login_lifetime {
            builder = builder.login_lifetime(lifetime);
        }
        if let Some(Count(burst)) = self.password_attempts {
            builder = builder.password_attempts(burst.try_into()?, Duration::from_secs(12));
        }
        let mosaic = builder
            .build()
            .await
            .map_err(|error| self.blame(config, error))?;
        setup.mount(mosaic.clone());
        setup.on_reload(move |fresh| {
            let table = fresh.settings.mosaic.as_ref();
            let users = table
                .context("removing [mosaic] takes a restart")?
                .users(fresh)?;
            let swap = set_users(mosaic.clone(), users);
            Ok(Box::new(|| drop(tokio::spawn(swap))))
        });
        Ok(())
    }

    fn token(&self, config: &Config, _: &str, grant: &Grant) -> Result<String> {
        let is_meant = |id: i64, name: &str| {
            grant
                .user
                .as_ref()
                .is_none_or(|user| user == name || *user == id.to_string())
        };
        let key = match &self.users {
            None if self.auth != Auth::Callback && is_meant(1, "admin") => {
                self.admin_key(config)?
            }
            users => {
                let users = users.iter().flatten().enumerate();
                let mut meant =
                    users.filter(|(_, user)| is_meant(user.id, &user.name) && !user.disabled);
                let found = meant.find_map(|(index, user)| user.key(config, index).transpose());
                found.context("`mosaic.users` has no such user with an `api_key`")??
            }
        };
        Ok(key.expose().into())
    }

    fn watch(&self, config: &Config, host: &str, grant: &Grant, _: &str) -> Result<Watch> {
        let key = self.token(config, host, grant)?;
        Ok(Watch {
            headers: vec![("authorization", format!("Bearer {key}"))],
            ..Watch::default()
        })
    }

    fn example(&self, _: &str) -> Option<Example> {
        let mut publish = vec![
            "publish",
            "--topic",
            "stats:tick",
            "--data",
            r#"{"total_torrents":3}"#,
        ];
        publish.extend(self.tenant.iter().flat_map(|tenant| ["--tenant", tenant]));
        let has_key = match &self.users {
            Some(users) => users
                .iter()
                .any(|user| user.api_key.is_some() && !user.disabled),
            None => self.auth != Auth::Callback,
        };
        has_key.then(|| Example::new(&["watch", "mosaic"], &publish))
    }
}

impl MosaicTable {
    fn tenant(&self) -> &str {
        self.tenant.as_deref().unwrap_or(DEFAULT_TENANT)
    }

    fn admin_key(&self, config: &Config) -> Result<Secret> {
        config.secret("mosaic.api_key", &self.api_key)
    }

    fn users(&self, config: &Config) -> Result<Vec<User>> {
        let users = match (&self.users, &self.api_key, self.auth) {
            (None, None, Auth::Callback) => Vec::new(),
            (_, _, Auth::Callback) => {
                return Err(config.error(
                    "mosaic.auth",
                    r#"must be "both" for users or a key of the gateway's own"#,
                ));
            }
            (Some(_), Some(_), _) => {
                return Err(config.error(
                    "mosaic.api_key",
                    "cannot stand beside `users`; give it to one of them",
                ));
            }
            (Some(entries), ..) => {
                let users = entries
                    .iter()
                    .enumerate()
                    .map(|(index, entry)| entry.user(config, index));
                users.collect::<Result<_>>()?
            }
            (None, ..) => vec![
                User::new(1, "admin")
                    .with_admin(true)
                    .with_api_key(self.admin_key(config)?),
            ],
        };
        User::validate(&users).map_err(|error| self.blame(config, error))?;
        Ok(users)
    }

    fn blame(&self, config: &Config, error: SetupError) -> anyhow::Error {
        let of_user = |id, field| match self
            .users
            .iter()
            .find_map(|users| users.iter().rposition(|user| user.id == id))
        {
            Some(index) => format!("mosaic.users[{index}].{field}"),
            None => format!("mosaic.{field}"),
        };
        match error {
            SetupError::SameUser { field, second, .. } => {
                config.error(&of_user(second, field), error)
            }
            SetupError::UnusableKey(id) => config.error(&of_user(id, "api_key"), error),
            SetupError::Topic => config.error("mosaic.topics", error),
            _ => error.into(),
        }
    }
}

async fn set_users(mosaic: Mosaic, users: Vec<User>) {
    if let Err(error) = mosaic.set_users(users).await {
        tracing::error!("the logins of Mosaic's edited users could not be deleted: {error}");
    }
}
