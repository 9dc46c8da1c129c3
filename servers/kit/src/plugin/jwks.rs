//! Fetching an identity provider's keys.

use std::net::IpAddr;

use anyhow::{Result, ensure};
use http::Uri;
use isogloss_core::http::{Body, StatusCode, header};
use isogloss_core::jwt::{KeySource, PublicKeys};
use isogloss_core::{BoxError, async_trait};

use crate::client::{self, Client, Trust};
use crate::{Error, text};

const MAX_BYTES: usize = 1 << 20;

pub(super) struct Jwks {
    table: String,
    url: Uri,
    client: Client,
}

impl Jwks {
    pub(super) fn new(table: &str, url: &str) -> Result<Self, Error> {
        let has_no_password =
            |url: &Uri| url.authority().is_some_and(|it| !it.as_str().contains('@'));
        let url = url.parse().ok().filter(has_no_password);
        let url = url.ok_or_else(|| Error::new("expected an https:// URL with no password"))?;
        // Whoever could alter the answer on its way could admit anyone.
        let trust = match url.scheme_str() {
            Some("https") => Trust::System,
            Some("http") if url.host().is_some_and(is_loopback) => Trust::Nothing,
            _ => {
                return Err(Error::new(
                    "expected an https:// URL; http:// is taken only on loopback",
                ));
            }
        };
        Ok(Self {
            table: table.into(),
            url,
            client: client::unpooled(client::connector(trust, None).map_err(Error::new)?),
        })
    }

    async fn get(&self) -> Result<PublicKeys> {
        let request = http::Request::get(&self.url)
            .header(header::ACCEPT, "application/jwk-set+json, application/json")
            .header(header::USER_AGENT, client::USER_AGENT)
            .body(Body::default())?;
        let response = self.client.request(request).await?;
        let status = response.status();
        ensure!(status == StatusCode::OK, "the provider answered {status}");
        let body = Body::new(response.into_body()).read(MAX_BYTES).await?;
        Ok(PublicKeys::parse(&text::decode(&body)?)?)
    }
}

#[async_trait]
impl KeySource for Jwks {
    async fn fetch(&self) -> Result<PublicKeys, BoxError> {
        let keys = self.get().await;
        keys.map_err(|error| format!("{}.jwks_url: {}", self.table, error.root_cause()).into())
    }
}

fn is_loopback(host: &str) -> bool {
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    host.eq_ignore_ascii_case("localhost") || address.is_ok_and(|address| address.is_loopback())
}
