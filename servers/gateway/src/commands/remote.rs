//! Reaching a running gateway.

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail};
use fastwebsockets::{Role, WebSocket};
use http::Uri;
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use isogloss_core::http::{Body, Request, Response, StatusCode};

use crate::client::{self, Client, Identity, Trust};
use crate::config::{Config, Listen};

const MAX_ANSWER_BYTES: usize = 1 << 20;

/// Names a gateway other than the one that the settings describe.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Gateway")]
pub(crate) struct RemoteArgs {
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
}

impl RemoteArgs {
    /// The address that clients connect to.
    pub(crate) fn for_clients(&self, config: &Config) -> Result<Remote> {
        self.for_clients_as(config, None)
    }

    pub(crate) fn for_clients_as(
        &self,
        config: &Config,
        identity: Option<Identity>,
    ) -> Result<Remote> {
        let (listen, tls) = (config.settings.listen, config.settings.tls.clone());
        self.remote(config, &Listen { listen, tls }, identity)
    }

    /// The address of the control API.
    pub(crate) fn for_control(&self, config: &Config) -> Result<Remote> {
        match &config.settings.control {
            Some(control) => self.remote(config, control, None),
            None => self.for_clients(config),
        }
    }

    /// The path in `--url`, if it has one.
    pub(crate) fn path(&self) -> Option<&str> {
        self.url
            .as_ref()
            .map(Uri::path)
            .filter(|path| path.len() > 1)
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
        })
    }
}

impl Remote {
    pub(crate) fn url(&self, path: &str) -> String {
        format!("{}://{}{path}", self.scheme, self.host)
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

    pub(crate) async fn websocket(
        &self,
        path: &str,
        headers: &[(&str, String)],
    ) -> Result<WebSocket<TokioIo<Upgraded>>> {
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
        Ok(WebSocket::after_handshake(stream, Role::Client))
    }
}

pub(super) async fn answer_text(mut response: Response) -> Result<String> {
    let body = response.body_mut().read(MAX_ANSWER_BYTES).await?;
    Ok(String::from_utf8_lossy(&body).into_owned())
}
