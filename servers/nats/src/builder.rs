//! Where the broker is, and how to get in.

use std::path::PathBuf;
use std::time::Duration;
use std::{fmt, io};

use async_nats::{Client, ConnectErrorKind, ConnectOptions, Event, ServerAddr};
use isogloss_core::Secret;
use percent_encoding::percent_decode_str;

use crate::link::Fault;
use crate::{ConnectError, Nats};

const MAX_PREFIX_BYTES: usize = 32;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// The least `max_payload` that leaves room for an event beside our own headers.
const MIN_PAYLOAD: usize = 16 << 10;

/// Configures a [`Nats`].
#[derive(Clone)]
#[must_use]
pub struct NatsBuilder {
    urls: Secret,
    login: Option<Login>,
    root_certificates: Option<PathBuf>,
    client_certificate: Option<(PathBuf, PathBuf)>,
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

/// One URL, with its credentials taken out so that the rest can be shown.
pub(crate) struct Server {
    address: ServerAddr,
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

    /// How many NATS servers keep each stream that this node creates, from 1 to 5. Default: 3 if
    /// the server is part of a cluster, and otherwise 1.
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

    /// Makes one connection, whose troubles are reported to `fault`.
    pub(crate) async fn dial(&self, server: &Server, fault: Fault) -> Result<Client, ConnectError> {
        let options = self.options(server).await?.event_callback(move |event| {
            match event {
                Event::Disconnected | Event::Closed => fault.raise("the connection was lost"),
                // A refused subscription is reported only in this way.
                Event::ServerError(_) | Event::SlowConsumer(_) => fault.raise(event),
                _ => {}
            }
            async {}
        });
        let client = options.connect(&server.address).await.map_err(|error| {
            let message = format!("cannot connect to NATS at {server}: {error}");
            match error.kind() {
                _ if is_tls_failure(&error) => ConnectError::Refused(message),
                ConnectErrorKind::Dns | ConnectErrorKind::Io | ConnectErrorKind::TimedOut => {
                    ConnectError::Unreachable(message)
                }
                _ => ConnectError::Refused(message),
            }
        })?;
        let lack = if !client.server_info().jetstream {
            "has no JetStream: start it with --jetstream".into()
        } else if client.max_payload() < MIN_PAYLOAD {
            format!("needs a max_payload of {MIN_PAYLOAD} or more")
        } else {
            return Ok(client);
        };
        Err(ConnectError::Refused(format!("NATS at {server} {lack}")))
    }

    async fn options(&self, server: &Server) -> Result<ConnectOptions, ConnectError> {
        let mut options = match self.login.as_ref().or(server.login.as_ref()) {
            None => ConnectOptions::new(),
            Some(Login::Token(token)) => ConnectOptions::with_token(token.expose().into()),
            Some(Login::Password(user, password)) => {
                ConnectOptions::with_user_and_password(user.clone(), password.expose().into())
            }
            Some(Login::File(path)) => {
                let text = tokio::fs::read_to_string(path).await;
                text.and_then(|text| credentials(&text)).map_err(|error| {
                    let path = path.display();
                    ConnectError::Settings(format!("cannot read credentials from {path}: {error}"))
                })?
            }
        };
        if let Some(path) = &self.root_certificates {
            options = options.add_root_certificates(path.clone());
        }
        if let Some((cert, key)) = self.client_certificate.clone() {
            options = options.add_client_certificate(cert, key);
        }
        Ok(options
            .name(&self.prefix)
            .custom_inbox_prefix(format!("{}.reply", self.prefix))
            .connection_timeout(HANDSHAKE_TIMEOUT)
            // A lost connection is replaced whole. These make the abandoned client end soon.
            .max_reconnects(1)
            .ping_interval(HANDSHAKE_TIMEOUT)
            .ignore_discovered_servers())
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

/// The client reports a bad certificate as an I/O error.
fn is_tls_failure(error: &async_nats::ConnectError) -> bool {
    let cause = std::error::Error::source(error).and_then(|it| it.downcast_ref::<io::Error>());
    let cause = cause.and_then(io::Error::get_ref);
    cause.is_some_and(|cause| cause.is::<async_nats::rustls::Error>())
}

fn credentials(text: &str) -> io::Result<ConnectOptions> {
    let text = text.trim_start_matches('\u{feff}').replace('\r', "");
    match text.trim() {
        seed if seed.starts_with("SU") => Ok(ConnectOptions::with_nkey(seed.into())),
        creds => ConnectOptions::with_credentials(&format!("{creds}\n")),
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
