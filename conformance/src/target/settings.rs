//! The keys of a target's description. None of these types is `Debug`, since they hold secrets.

use std::path::PathBuf;

use serde::Deserialize;

use crate::net::Endpoint;

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    pub(crate) enforce_choices: bool,
    pub(crate) events: Option<HookSettings>,
    pub(crate) revoke: Option<HookSettings>,
    /// Only a gateway's config gives it.
    #[serde(skip)]
    pub(crate) control: Option<ControlAddress>,
    pub(crate) tls: Tls,
    pub(crate) cozy: Cozy,
    pub(crate) freesdn: FreeSdn,
    pub(crate) mosaic: Mosaic,
    pub(crate) synapse: Synapse,
}

impl Settings {
    pub(crate) fn secrets(&self) -> Vec<String> {
        let Self {
            cozy,
            freesdn,
            synapse,
            ..
        } = self;
        let users = self
            .mosaic
            .users
            .iter()
            .flat_map(|user| [&user.api_key, &user.password]);
        let hooks = self
            .events
            .iter()
            .chain(&self.revoke)
            .map(|hook| &hook.bearer);
        [
            &cozy.secret,
            &cozy.token,
            &freesdn.secret,
            &freesdn.token,
            &synapse.password,
        ]
        .into_iter()
        .chain(users)
        .chain(hooks)
        .flatten()
        .cloned()
        .collect()
    }
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct HookSettings {
    pub(crate) url: Option<String>,
    pub(crate) bearer: Option<String>,
    pub(crate) command: Option<Vec<String>>,
}

/// A gateway's separate address for its control API.
#[derive(Clone)]
pub(crate) struct ControlAddress {
    pub(crate) listen: String,
    pub(crate) secure: bool,
}

impl ControlAddress {
    /// The host is the server's own, unless the address names one.
    pub(crate) fn endpoint(&self, server: &Endpoint) -> Option<Endpoint> {
        let (host, port) = self.listen.rsplit_once(':')?;
        let host = if matches!(host, "0.0.0.0" | "[::]") {
            server.host_in_url()
        } else {
            host
        };
        format!(
            "{}://{host}:{port}",
            if self.secure { "https" } else { "http" }
        )
        .parse()
        .ok()
    }
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Tls {
    pub(crate) certificates: Vec<PathBuf>,
    pub(crate) client_certificates: bool,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Cozy {
    pub(crate) secret: Option<String>,
    pub(crate) token: Option<String>,
    pub(crate) host: Option<String>,
    pub(crate) tenant: Option<String>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct FreeSdn {
    pub(crate) secret: Option<String>,
    pub(crate) token: Option<String>,
    pub(crate) organization: Option<String>,
    /// With none, the server must accept users that the suite makes up.
    pub(crate) users: Vec<FreeSdnUser>,
    pub(crate) sites: Option<[String; 2]>,
    /// The claim that lists a user's site grants, where a token can carry them.
    pub(crate) grants_claim: Option<String>,
    pub(crate) allowed_origin: Option<String>,
    pub(crate) max_connections: Option<usize>,
    pub(crate) max_connections_per_user: Option<usize>,
    pub(crate) max_subscriptions: Option<usize>,
    pub(crate) messages_per_second: Option<usize>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct FreeSdnUser {
    pub(crate) id: String,
    #[serde(default)]
    pub(crate) token_version: u32,
    /// The suite may revoke this user, and uses them for nothing else.
    #[serde(default)]
    pub(crate) disposable: bool,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Mosaic {
    pub(crate) users: Vec<MosaicUser>,
    pub(crate) tenant: Option<String>,
    pub(crate) own_ticks: bool,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct MosaicUser {
    pub(crate) id: i64,
    pub(crate) name: String,
    pub(crate) api_key: Option<String>,
    pub(crate) password: Option<String>,
    /// The suite may replace this user's key, change the password and back, and revoke them.
    #[serde(default)]
    pub(crate) disposable: bool,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Synapse {
    pub(crate) password: Option<String>,
    pub(crate) tenant: Option<String>,
    /// Whether the server runs torrents or refuses to. Unknown if absent.
    pub(crate) commands: Option<bool>,
}

impl FreeSdn {
    pub(crate) fn lasting_users(&self) -> impl Iterator<Item = &FreeSdnUser> {
        self.users.iter().filter(|user| !user.disposable)
    }

    pub(super) fn check(&self) -> Result<(), &'static str> {
        if self.users.is_empty() {
            Ok(())
        } else if self.lasting_users().next().is_none() {
            Err("`freesdn.users` needs one who is not disposable")
        } else if self.organization.is_none() {
            Err("`freesdn.users` needs `freesdn.organization`")
        } else {
            Ok(())
        }
    }
}

impl MosaicUser {
    /// A disposable user's key may have been replaced by an earlier run.
    pub(crate) fn lasting_key(&self) -> Option<&str> {
        self.api_key
            .as_deref()
            .filter(|_| !(self.disposable && self.password.is_some()))
    }
}
