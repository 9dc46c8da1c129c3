//! Mosaic: its users from the config file, and its focus changes to the backend.

use std::io::{IsTerminal, Read, Write, stdin, stdout};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use isogloss_core::http::StatusCode;
use isogloss_core::{DEFAULT_TENANT, Principal, Secret, async_trait};
use isogloss_mosaic::wire::Focus;
use isogloss_mosaic::{ApiError, FocusObserver, Mosaic, PasswordHash, SetupError, User};
use serde::Deserialize;
use serde_json::json;

use super::{DialectTable, Example, Grant, Watch};
use crate::callback::{Callback, Reply};
use crate::config::{Config, Count, Period, SecretSource};
use crate::server::{Auth, Setup};
use crate::text;

/// The `[mosaic]` table.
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

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct UserEntry {
    id: i64,
    name: String,
    #[serde(default)]
    role: Role,
    api_key: Option<SecretSource>,
    password_hash: Option<SecretSource>,
    #[serde(default)]
    disabled: bool,
}

#[derive(Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Role {
    Admin,
    #[default]
    User,
}

struct BackendFocus(Callback);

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
            .topics(&self.topics);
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
        if let Some(Period(interval)) = self.revalidate_every {
            builder = builder.limits(|limits| limits.revalidate_every(interval));
        }
        if let Some(Count(cap)) = self.connections {
            builder = builder.limits(|limits| limits.connections(cap));
        }
        if let Some(Count(cap)) = self.connections_per_user {
            builder = builder.limits(|limits| limits.connections_per_user(cap));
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

/// `isogloss hash-password`.
pub(crate) fn hash_password() -> Result<()> {
    let mut bytes = Vec::new();
    if stdin().is_terminal() {
        eprint!("Password (it will show): ");
        bytes = stdin()
            .lines()
            .next()
            .transpose()?
            .unwrap_or_default()
            .into();
    } else {
        stdin().read_to_end(&mut bytes)?;
    }
    let text = text::decode(&bytes)?;
    let password = text.trim_end_matches(['\r', '\n']);
    ensure!(
        !password.is_empty() && !password.contains('\n'),
        "expected one line, the password, on standard input"
    );
    Ok(writeln!(
        stdout(),
        "{}",
        PasswordHash::new(password).as_str()
    )?)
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

impl UserEntry {
    fn key(&self, config: &Config, index: usize) -> Result<Option<Secret>> {
        let read = |source| config.read_secret(&format!("mosaic.users[{index}].api_key"), source);
        self.api_key.as_ref().map(read).transpose()
    }

    fn user(&self, config: &Config, index: usize) -> Result<User> {
        let mut user = User::new(self.id, &self.name)
            .with_admin(self.role == Role::Admin)
            .with_disabled(self.disabled);
        if let Some(key) = self.key(config, index)? {
            user = user.with_api_key(key);
        }
        if let Some(source) = &self.password_hash {
            let key = format!("mosaic.users[{index}].password_hash");
            let unreadable =
                |error| config.error(&key, format!("{error}; `isogloss hash-password` makes one"));
            let hash = config
                .read_secret(&key, source)?
                .expose()
                .parse::<PasswordHash>();
            user = user.with_password(hash.map_err(unreadable)?);
        }
        Ok(user)
    }
}

async fn set_users(mosaic: Mosaic, users: Vec<User>) {
    if let Err(error) = mosaic.set_users(users).await {
        tracing::error!("the logins of Mosaic's edited users could not be deleted: {error}");
    }
}

#[async_trait]
impl FocusObserver for BackendFocus {
    async fn focus(&self, user: &Principal, focus: Option<&Focus>) -> Result<(), ApiError> {
        let change = json!({
            "tenant": user.tenant(),
            "user": user.user(),
            "role": user.role(),
            "id": focus.map(|focus| &focus.id),
            "tabs": focus.map_or(&[][..], |focus| &focus.tabs),
        });
        let try_again = |_| {
            ApiError::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "the backend cannot be reached; try again",
            )
        };
        let reply = self
            .0
            .post("mosaic/focus", &change)
            .await
            .map_err(try_again)?;
        match reply.status {
            status if status.is_success() => Ok(()),
            // The front end would take a 401 to be about its user, where it is about the gateway.
            status if status.is_client_error() && status != StatusCode::UNAUTHORIZED => {
                Err(refusal(&reply))
            }
            status => Err(try_again(
                self.0
                    .complain(anyhow!("the backend answered {status} to a Mosaic focus")),
            )),
        }
    }
}

fn refusal(reply: &Reply) -> ApiError {
    #[derive(Deserialize)]
    struct Problem {
        error: String,
    }

    let problem = serde_json::from_str::<Problem>(&text::decode(&reply.body).unwrap_or_default());
    ApiError::new(
        reply.status,
        problem.map_or("the backend refused".into(), |problem| problem.error),
    )
}
