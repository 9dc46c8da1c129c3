//! Reaching a running gateway.

use std::fmt;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail};
use fastwebsockets::{FragmentCollector, Frame, OpCode, Role, WebSocket};
use http::Uri;
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use isogloss_core::Message;
use isogloss_core::http::{Body, Request, Response, StatusCode};
use rustls::pki_types::PrivateKeyDer;

use crate::client::{self, Client, Identity, Trust};
use crate::config::Listen;
use crate::{Config, Error};

const MAX_ANSWER_BYTES: usize = 1 << 20;

/// `--url` and `--ca`, which name a gateway other than the one that the settings describe.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Gateway")]
pub struct RemoteArgs {
    /// The gateway's URL, such as `https://realtime.example.org` [default: from the settings]
    #[arg(long, env = "ISOGLOSS_URL")]
    url: Option<Uri>,

    /// A PEM file of authorities to trust for --url, in place of the system's
    #[arg(long, value_name = "FILE", requires = "url")]
    ca: Option<PathBuf>,
}

pub(crate) struct Remote {
    client: Client,
    scheme: &'static str,
    /// With the port.
    pub(crate) host: String,
    /// The path that a proxy serves the gateway under, with no slash at its end.
    prefix: String,
}

/// A client's WebSocket, for a command.
pub struct Socket(FragmentCollector<TokioIo<Upgraded>>);

impl RemoteArgs {
    /// Opens a WebSocket at `path` of the address that clients connect to, below the path in
    /// `--url` unless that ends with it.
    ///
    /// `identity` is a certificate and its PKCS #8 key, both in DER, to show if the gateway asks.
    pub async fn connect(
        &self,
        config: &Config,
        path: &str,
        headers: &[(&str, String)],
        identity: Option<(Vec<u8>, Vec<u8>)>,
    ) -> Result<Socket, Error> {
        let identity = identity.map(|(cert, key)| (cert.into(), PrivateKeyDer::Pkcs8(key.into())));
        let remote = self.for_clients(config, identity).map_err(Error::new)?;
        remote.websocket(path, headers).await.map_err(Error::new)
    }

    /// The address that clients connect to.
    pub(crate) fn for_clients(
        &self,
        config: &Config,
        identity: Option<Identity>,
    ) -> Result<Remote> {
        let (listen, tls) = (config.settings.listen, config.settings.tls.clone());
        self.remote(config, &Listen { listen, tls }, identity)
    }

    pub(crate) fn is_given(&self) -> bool {
        self.url.is_some()
    }

    /// The address of the control API.
    pub(crate) fn for_control(&self, config: &Config) -> Result<Remote> {
        match &config.settings.control {
            Some(control) => self.remote(config, control, None),
            None => self.for_clients(config, None),
        }
    }

    /// The path in `--url`, if it has one.
    pub fn path(&self) -> Option<&str> {
        self.url
            .as_ref()
            .map(Uri::path)
            .filter(|path| path.len() > 1)
    }

    /// The console's URL, or one of the control API, names the gateway too.
    fn prefix(&self) -> &str {
        let path = self.path().unwrap_or_default();
        path.split("/_isogloss")
            .next()
            .unwrap_or(path)
            .trim_end_matches('/')
    }

    fn remote(
        &self,
        config: &Config,
        configured: &Listen,
        identity: Option<Identity>,
    ) -> Result<Remote> {
        let certificate = configured.tls.as_ref().map(|tls| config.path(&tls.cert));
        let (host, trust) = match &self.url {
            // The certificate is at hand, and is unlikely to name the address that is listened on.
            None => (
                client::reachable(configured.listen.0).to_string(),
                certificate
                    .as_deref()
                    .map_or(Trust::Nothing, Trust::Certificate),
            ),
            Some(url) => (
                url.authority().context("--url names no host")?.to_string(),
                match url.scheme_str() {
                    None | Some("http" | "ws") => Trust::Nothing,
                    Some("https" | "wss") => {
                        self.ca.as_deref().map_or(Trust::System, Trust::Authorities)
                    }
                    Some(_) => bail!("--url must start with http:// or https://"),
                },
            ),
        };
        let scheme = if matches!(trust, Trust::Nothing) {
            "http"
        } else {
            "https"
        };
        Ok(Remote {
            client: client::new(trust, identity)?,
            scheme,
            host,
            prefix: self.prefix().into(),
        })
    }
}

impl Remote {
    pub(crate) fn url(&self, path: &str) -> String {
        // `--url` may be the whole URL of what is asked for.
        let prefix = self.prefix.strip_suffix(path.trim_end_matches('/'));
        format!(
            "{}://{}{}{path}",
            self.scheme,
            self.host,
            prefix.unwrap_or(&self.prefix)
        )
    }

    /// Makes a request. Any status but `expected` is an error, in the gateway's words.
    pub(crate) async fn send(&self, request: Request, expected: StatusCode) -> Result<Response> {
        let response = self.client.request(request).await.map_err(|error| {
            let error = anyhow::Error::from(error);
            anyhow!(
                "cannot reach a gateway at {}: {}",
                self.url(""),
                error.root_cause()
            )
        })?;
        let (status, response) = (response.status(), response.map(Body::new));
        if status == expected {
            return Ok(response);
        }
        let text = answer_text(response).await.unwrap_or_default();
        let json = serde_json::from_str::<serde_json::Value>(&text).unwrap_or_default();
        bail!(
            "the gateway answered {status}: {}",
            json["error"].as_str().unwrap_or(text.trim())
        )
    }

    pub(crate) async fn websocket(&self, path: &str, headers: &[(&str, String)]) -> Result<Socket> {
        let mut request = http::Request::get(self.url(path))
            .header("connection", "upgrade")
            .header("upgrade", "websocket")
            .header("sec-websocket-version", "13")
            .header(
                "sec-websocket-key",
                fastwebsockets::handshake::generate_key(),
            );
        for (name, value) in headers {
            request = request.header(*name, value);
        }
        let request = request.body(Body::default())?;
        let response = self.send(request, StatusCode::SWITCHING_PROTOCOLS).await?;
        let stream = TokioIo::new(hyper::upgrade::on(response).await?);
        let socket = WebSocket::after_handshake(stream, Role::Client);
        Ok(Socket(FragmentCollector::new(socket)))
    }
}

impl Socket {
    /// Sends a message.
    pub async fn send(&mut self, message: impl Into<Message>) -> Result<(), Error> {
        let frame = match message.into() {
            Message::Text(text) => Frame::text(text.into_bytes().into()),
            Message::Binary(bytes) => Frame::binary(Vec::from(bytes).into()),
        };
        self.0.write_frame(frame).await.map_err(broken)
    }

    /// The next message. A close is an error, with its code and text.
    pub async fn receive(&mut self) -> Result<Message, Error> {
        const CLOSED: &str = "the gateway closed the connection";
        loop {
            let frame = self.0.read_frame().await.map_err(broken)?;
            return match (frame.opcode, &*frame.payload) {
                (OpCode::Text, text) => Ok(Message::Text(String::from_utf8_lossy(text).into())),
                (OpCode::Binary, bytes) => Ok(Message::Binary(bytes.to_vec().into())),
                (OpCode::Close, [high, low, text @ ..]) => {
                    let code = u16::from_be_bytes([*high, *low]);
                    let text = String::from_utf8_lossy(text).replace(char::is_control, " ");
                    Err(Error::new(format!("{CLOSED}: {code} {text}")))
                }
                (OpCode::Close, _) => Err(Error::new(CLOSED)),
                _ => continue,
            };
        }
    }

    /// Says goodbye. The work is done by now, so a failure is no one's concern.
    pub async fn close(mut self) {
        let _ = self.0.write_frame(Frame::close(1000, b"")).await;
    }
}

impl fmt::Debug for Socket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Socket").finish_non_exhaustive()
    }
}

fn broken(cause: impl fmt::Display) -> Error {
    Error::new(format!("the connection broke: {cause}"))
}

pub(crate) async fn answer_text(mut response: Response) -> Result<String> {
    let body = response.body_mut().read(MAX_ANSWER_BYTES).await?;
    Ok(String::from_utf8_lossy(&body).into_owned())
}
