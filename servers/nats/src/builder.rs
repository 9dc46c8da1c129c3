//! Where the broker is, and how to get in.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use async_nats::ServerAddr;
use isogloss_core::{BoxError, Secret};
use nkeys::KeyPair;
use percent_encoding::percent_decode_str;

use crate::{ConnectError, Nats};

const MAX_PREFIX_BYTES: usize = 32;

/// Configures a [`Nats`].
#[derive(Clone)]
#[must_use]
pub struct NatsBuilder {
    urls: Secret,
    login: Option<Login>,
    pub(crate) root_certificates: Option<PathBuf>,
    pub(crate) client_certificate: Option<(PathBuf, PathBuf)>,
    pub(crate) prefix: String,
    pub(crate) replicas: Option<usize>,
    pub(crate) backlog_bytes: usize,
}

#[derive(Clone)]
enum Login {
    Password(String, Secret),
    Token(Secret),
    File(PathBuf),
}

/// A [`Login`], with its file read.
pub(crate) enum Credentials {
    None,
    Password(String, Secret),
    Token(Secret),
    Key {
        pair: Arc<KeyPair>,
        jwt: Option<String>,
    },
}

/// One URL, with its credentials taken out so that the rest can be shown.
pub(crate) struct Server {
    pub(crate) address: ServerAddr,
    login: Option<Login>,
}

impl NatsBuilder {
    pub(crate) fn new(urls: &str) -> Self {
        Self {
            urls: urls.into(),
            login: None,
            root_certificates: None,
            client_certificate: None,
            prefix: "isogloss".into(),
            replicas: None,
            backlog_bytes: 128 << 20,
        }
    }

    /// Starts the names of all subjects and streams, so that deployments can share a broker. Up to
    /// 32 letters, digits, `-` and `_`. Default: `isogloss`.
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.prefix = prefix.into();
        self
    }

    /// Logs in with a user name and password, in place of any in the URLs.
    pub fn password(mut self, user: impl Into<String>, password: impl Into<Secret>) -> Self {
        self.login = Some(Login::Password(user.into(), password.into()));
        self
    }

    /// Logs in with a token.
    pub fn token(mut self, token: impl Into<Secret>) -> Self {
        self.login = Some(Login::Token(token.into()));
        self
    }

    /// Logs in with a `.creds` file, or a file that holds an NKey seed. It is read anew for each
    /// connection.
    pub fn credentials_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.login = Some(Login::File(path.into()));
        self
    }

    /// Requires TLS, and trusts the authorities in this PEM file in place of the system's.
    pub fn root_certificates(mut self, path: impl Into<PathBuf>) -> Self {
        self.root_certificates = Some(path.into());
        self
    }

    /// Requires TLS, and presents this certificate. Both files are PEM.
    pub fn client_certificate(mut self, cert: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        self.client_certificate = Some((cert.into(), key.into()));
        self
    }

    /// How many NATS servers keep each stream that this node creates, from 1 to 5. Default: 3, or
    /// as many as there are.
    pub fn replicas(mut self, count: usize) -> Self {
        self.replicas = Some(count);
        self
    }

    /// How many bytes of events may wait for delivery on this node before it gives up on them and
    /// closes its clients. Publishers are told to wait at a sixty-fourth of it. Default: 128 MiB.
    pub fn backlog_bytes(mut self, bytes: usize) -> Self {
        self.backlog_bytes = bytes;
        self
    }

    /// Finds what is malformed in the settings, without connecting.
    pub fn check(&self) -> Result<(), ConnectError> {
        self.servers().map(drop)
    }

    /// Connects, trying each server once. From then on the node reconnects by itself.
    pub async fn connect(&self) -> Result<Nats, ConnectError> {
        Nats::start(self.clone()).await
    }

    pub(crate) fn servers(&self) -> Result<Vec<Server>, ConnectError> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        let length = 1..=MAX_PREFIX_BYTES;
        if !length.contains(&self.prefix.len()) || !self.prefix.bytes().all(is_plain) {
            return Err(ConnectError::Settings(format!(
                "the prefix must be 1 to {MAX_PREFIX_BYTES} letters, digits, `-` or `_`"
            )));
        }
        if self.replicas.is_some_and(|count| !(1..=5).contains(&count)) {
            return Err(ConnectError::Settings("replicas must be 1 to 5".into()));
        }
        let parse = |(url, number): (&str, usize)| {
            Server::parse(url.trim()).ok_or_else(|| {
                ConnectError::Settings(format!(
                    "broker URL {number} is not of the form nats://HOST:PORT or tls://HOST:PORT"
                ))
            })
        };
        self.urls.expose().split(',').zip(1..).map(parse).collect()
    }

    pub(crate) fn has_certificates(&self) -> bool {
        self.root_certificates.is_some() || self.client_certificate.is_some()
    }

    pub(crate) async fn credentials(&self, server: &Server) -> Result<Credentials, ConnectError> {
        Ok(
            match self.login.as_ref().or(server.login.as_ref()).cloned() {
                None => Credentials::None,
                Some(Login::Token(token)) => Credentials::Token(token),
                Some(Login::Password(user, password)) => Credentials::Password(user, password),
                Some(Login::File(path)) => {
                    let read =
                        async { Credentials::parse(&tokio::fs::read_to_string(&path).await?) };
                    read.await.map_err(|error| {
                        let path = path.display();
                        ConnectError::Settings(format!(
                            "cannot read credentials from {path}: {error}"
                        ))
                    })?
                }
            },
        )
    }
}

impl fmt::Debug for NatsBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NatsBuilder")
            .field("prefix", &self.prefix)
            .finish_non_exhaustive()
    }
}

impl Server {
    fn parse(url: &str) -> Option<Self> {
        let mut url = url.parse::<ServerAddr>().ok()?.into_inner();
        let decode = |text| Some(percent_decode_str(text).decode_utf8().ok()?.into_owned());
        let login = match (url.username(), url.password()) {
            ("", None) => None,
            (token, None) => Some(Login::Token(decode(token)?.into())),
            (user, Some(password)) => {
                Some(Login::Password(decode(user)?, decode(password)?.into()))
            }
        };
        // These fail on a URL with no host.
        url.set_username("").ok()?;
        url.set_password(None).ok()?;
        let is_bare = url.path().len() <= 1 && url.query().is_none() && url.fragment().is_none();
        let address = ServerAddr::from_url(url).ok()?;
        (is_bare && !address.is_websocket()).then_some(Self { address, login })
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.address.as_url_str())
    }
}

impl Credentials {
    /// Reads a bare seed, or a `.creds` file, which has a JWT and a seed among its comments.
    fn parse(text: &str) -> Result<Self, BoxError> {
        let lines = text.trim_start_matches('\u{feff}').lines().map(str::trim);
        let find = |start| lines.clone().find(|line| line.starts_with(start));
        let pair = find("SU").and_then(|seed| KeyPair::from_seed(seed).ok());
        Ok(Self::Key {
            pair: Arc::new(pair.ok_or("it holds no valid NKey seed of a user")?),
            jwt: find("eyJ").map(String::from),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn takes_credentials_out_of_urls() {
        let settings = Nats::builder("nats://ann:p%40ss@a:1, tls://t0ken@[::1]:2,b");
        let servers = settings.servers().unwrap();
        let shown: Vec<_> = servers.iter().map(Server::to_string).collect();
        assert_eq!(shown, ["nats://a:1", "tls://[::1]:2", "nats://b"]);
        let Some(Login::Password(user, password)) = &servers[0].login else {
            panic!("the first URL has a password");
        };
        assert_eq!((user.as_str(), password.expose()), ("ann", "p@ss"));
        assert!(matches!(&servers[1].login, Some(Login::Token(token)) if token.matches("t0ken")));
        assert!(!format!("{settings:?}").contains("t0ken"));
    }

    #[test]
    fn refuses_malformed_settings_without_quoting_them() {
        for urls in ["", "a,", "redis://hush@a", "ws://a", "nats://a:1/hush@b"] {
            let error = Nats::builder(urls).check().unwrap_err().to_string();
            assert!(error.contains("nats://HOST:PORT") && !error.contains("hush"));
        }
        for prefix in ["", "a.b", "a b", "*", &"a".repeat(33)] {
            assert!(Nats::builder("a").prefix(prefix).check().is_err());
        }
        assert!(Nats::builder("a").replicas(0).check().is_err());
    }
}
