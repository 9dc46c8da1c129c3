//! A feed's URL. No error here repeats any of it, since it may hold a password.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use redis::{ConnectionInfo, IntoConnectionInfo, RedisConnectionInfo};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use tokio_rustls::TlsConnector;

use crate::client::{self, Trust};
use crate::{Config, files};

const FORMS: &str = "expected redis://HOST:PORT, rediss://HOST:PORT, unix:///PATH or \
    redis+sentinel://HOST:PORT,HOST:PORT/MASTER, with a password as :PASSWORD@ before the host, \
    percent-encoded";

pub(super) struct Address {
    /// Redis itself, or its sentinels. Each has Redis's own user and password.
    pub(super) servers: Vec<ConnectionInfo>,
    pub(super) sentinel: Option<Sentinel>,
    pub(super) tls: Option<TlsPaths>,
}

#[derive(Default)]
pub(super) struct Sentinel {
    pub(super) master: String,
    pub(super) login: RedisConnectionInfo,
}

#[derive(Default)]
pub(super) struct TlsPaths {
    ca: Option<PathBuf>,
    cert: Option<PathBuf>,
    key: Option<PathBuf>,
}

impl Address {
    pub(super) fn parse(url: &str, config: &Config) -> Result<Self> {
        let (scheme, rest) = url.trim().split_once("://").context(FORMS)?;
        let (is_secure, has_sentinels) = match scheme {
            "redis" => (false, false),
            "rediss" => (true, false),
            "redis+sentinel" => (false, true),
            "rediss+sentinel" => (true, true),
            "unix" if cfg!(unix) => {
                let servers = vec![server(url.trim())?];
                return Ok(Self {
                    servers,
                    sentinel: None,
                    tls: None,
                });
            }
            _ => bail!(FORMS),
        };
        let (rest, options) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        // These mean that a password was cut short, and its start would be taken for a host.
        ensure!(!path.contains('@') && !rest.contains('#'), FORMS);
        let (login, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
        let servers = hosts.split(',').map(|host| {
            let has_port = host.rsplit(']').next().is_some_and(|end| end.contains(':'));
            let port = if has_sentinels && !has_port {
                ":26379"
            } else {
                ""
            };
            server(&format!("redis://{login}{host}{port}"))
        });
        let mut address = Self {
            servers: servers.collect::<Result<_>>()?,
            sentinel: has_sentinels.then(Sentinel::default),
            tls: is_secure.then(TlsPaths::default),
        };
        // A database's number may follow, which means nothing to a subscriber.
        let database = match &mut address.sentinel {
            Some(sentinel) => {
                let (master, database) = path.split_once('/').unwrap_or((path, ""));
                ensure!(
                    !master.is_empty(),
                    "the master's name must follow the sentinels, as in /mymaster"
                );
                sentinel.master = master.into();
                database
            }
            None => path,
        };
        ensure!(database.bytes().all(|byte| byte.is_ascii_digit()), FORMS);
        ensure!(has_sentinels || address.servers.len() == 1, FORMS);
        for (name, value) in form_urlencoded::parse(options.replace('+', "%2B").as_bytes()) {
            address.set(&name, &value, config)?;
        }
        address.tls.as_ref().map(TlsPaths::connector).transpose()?;
        Ok(address)
    }

    fn set(&mut self, option: &str, value: &str, config: &Config) -> Result<()> {
        let path = || Some(config.path(value.as_ref()));
        match (option, &mut self.tls, &mut self.sentinel) {
            ("ca", Some(tls), _) => tls.ca = path(),
            ("cert", Some(tls), _) => tls.cert = path(),
            ("key", Some(tls), _) => tls.key = path(),
            ("sentinel_user", _, Some(Sentinel { login, .. })) => {
                *login = login.clone().set_username(value);
            }
            ("sentinel_password", _, Some(Sentinel { login, .. })) => {
                *login = login.clone().set_password(value);
            }
            _ => bail!(
                "the options after ? are ca, cert and key for rediss, and sentinel_user and \
                 sentinel_password for +sentinel"
            ),
        }
        Ok(())
    }
}

impl TlsPaths {
    /// Made for each connection, so that renewed files are taken.
    pub(super) fn connector(&self) -> Result<TlsConnector> {
        let builder =
            client::trusting(self.ca.as_deref().map_or(Trust::System, Trust::Authorities))?;
        let config = match (&self.cert, &self.key) {
            (None, None) => builder.with_no_client_auth(),
            (Some(cert), Some(key)) => {
                let key =
                    PrivateKeyDer::from_pem_slice(files::read_secret(key)?.expose().as_bytes());
                let key = key
                    .ok()
                    .context("`key` is not an unencrypted private key in PEM form")?;
                builder.with_client_auth_cert(client::certificates(cert)?, key)?
            }
            _ => bail!("it needs both `cert` and `key`, or neither"),
        };
        Ok(Arc::new(config).into())
    }
}

fn server(url: &str) -> Result<ConnectionInfo> {
    url.into_connection_info().ok().context(FORMS)
}
