//! The `[mosaic]` table.

mod focus;
mod hash_password;
mod users;

use std::time::Duration;

use isogloss_core::{BoxError, DEFAULT_TENANT, Limits, Secret, async_trait};
use isogloss_kit::{
    Auth, Config, Count, Example, Grant, Manifest, Period, Plugin, SecretSource, Setup, Watch,
    apply,
};
use isogloss_mosaic::{Mosaic, SetupError, User};
use serde::Deserialize;

use self::focus::BackendFocus;
use self::users::UserEntry;

const SAMPLE: &str = r#"{
  "topic": "update:available",
  "id": "v2.4.0",
  "op": "create",
  "data": { "version": "2.4.0" }
}"#;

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
impl Plugin for MosaicTable {
    fn manifest(&self) -> Manifest {
        let about = "Print a Mosaic user's `password_hash`, for the password on standard input";
        Manifest::new("mosaic")
            .template("# The API key of the one user, `admin`. For more, list them in `users`.\napi_key = \"<secret>\"\n")
            .reloads(&["api_key", "users"])
            .command(clap::Command::new("hash-password").about(about))
            .sample("Release notice", SAMPLE)
    }

    async fn mount(&self, setup: &mut Setup<'_>) -> Result<(), BoxError> {
        let config = setup.config();
        if self.tenant().is_empty() {
            return Err(config.error("mosaic.tenant", "is empty").into());
        }
        let mut builder = Mosaic::builder(setup.hub())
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
            let users = fresh.table::<Self>()?.users(fresh)?;
            let swap = set_users(mosaic.clone(), users);
            Ok(Box::new(|| drop(tokio::spawn(swap))))
        });
        Ok(())
    }

    fn token(&self, config: &Config, grant: &Grant) -> Result<String, BoxError> {
        let is_meant = |id: i64, name: &str| {
            grant
                .user()
                .is_none_or(|user| user == name || user == id.to_string())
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
                found.ok_or("`mosaic.users` has no such user with an `api_key`")??
            }
        };
        Ok(key.expose().into())
    }

    fn watch(&self, config: &Config, grant: &Grant, _: &str) -> Result<Watch, BoxError> {
        let key = self.token(config, grant)?;
        Ok(Watch::new("/api/ws").header("authorization", format!("Bearer {key}")))
    }

    async fn run(&self, _: &Config, _: &str, _: &clap::ArgMatches) -> Result<(), BoxError> {
        hash_password::run()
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

    fn admin_key(&self, config: &Config) -> Result<Secret, BoxError> {
        Ok(config.secret("mosaic.api_key", &self.api_key)?)
    }

    fn users(&self, config: &Config) -> Result<Vec<User>, BoxError> {
        let users = match (&self.users, &self.api_key, self.auth) {
            (None, None, Auth::Callback) => Vec::new(),
            (_, _, Auth::Callback) => {
                return Err(config
                    .error(
                        "mosaic.auth",
                        r#"must be "both" for users or a key of the gateway's own"#,
                    )
                    .into());
            }
            (Some(_), Some(_), _) => {
                return Err(config
                    .error(
                        "mosaic.api_key",
                        "cannot stand beside `users`; give it to one of them",
                    )
                    .into());
            }
            (Some(entries), ..) => {
                let users = entries
                    .iter()
                    .enumerate()
                    .map(|(index, entry)| entry.user(config, index));
                users.collect::<Result<_, _>>()?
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

    fn blame(&self, config: &Config, error: SetupError) -> BoxError {
        let of_user = |id, field| match self
            .users
            .iter()
            .find_map(|users| users.iter().rposition(|user| user.id == id))
        {
            Some(index) => format!("mosaic.users[{index}].{field}"),
            None => format!("mosaic.{field}"),
        };
        let key = match error {
            SetupError::SameUser { field, second, .. } => of_user(second, field),
            SetupError::UnusableKey(id) => of_user(id, "api_key"),
            SetupError::Topic => "mosaic.topics".into(),
            _ => return error.into(),
        };
        config.error(&key, error).into()
    }
}

async fn set_users(mosaic: Mosaic, users: Vec<User>) {
    if let Err(error) = mosaic.set_users(users).await {
        tracing::error!("the logins of Mosaic's edited users could not be deleted: {error}");
    }
}
