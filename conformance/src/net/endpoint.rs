use std::str::FromStr;

use http::{Uri, uri::Authority};

use crate::Error;

/// A server's URL.
#[derive(Clone, Debug)]
pub(crate) struct Endpoint {
    uri: Uri,
    authority: Authority,
    secure: bool,
}

impl Endpoint {
    pub(crate) fn is_secure(&self) -> bool {
        self.secure
    }

    /// The host and any port, as in a `Host` header.
    pub(crate) fn authority(&self) -> &str {
        self.authority.as_str()
    }

    pub(crate) fn host(&self) -> &str {
        self.authority.host().trim_matches(['[', ']'])
    }

    /// With brackets, if it is an IPv6 address.
    pub(crate) fn host_in_url(&self) -> &str {
        self.authority.host()
    }

    pub(crate) fn port(&self) -> u16 {
        self.authority
            .port_u16()
            .unwrap_or(if self.secure { 443 } else { 80 })
    }

    pub(crate) fn path(&self) -> &str {
        self.uri.path()
    }

    pub(crate) fn path_and_query(&self) -> &str {
        self.uri.path_and_query().map_or("/", |it| it.as_str())
    }

    pub(crate) fn origin(&self) -> String {
        format!(
            "{}://{}",
            if self.secure { "https" } else { "http" },
            self.authority
        )
    }

    /// The origin of another service on the same host.
    pub(crate) fn origin_on_another_port(&self) -> String {
        format!("http://{}:{}", self.authority.host(), self.port() ^ 1)
    }
}

impl FromStr for Endpoint {
    type Err = Error;

    fn from_str(url: &str) -> Result<Self, Error> {
        const FORM: &str = "expected the form ws://HOST:PORT, or wss, http or https";
        let uri: Uri = url.parse().map_err(|_| Error::Url(FORM))?;
        let secure = match uri.scheme_str() {
            Some("ws" | "http") => false,
            Some("wss" | "https") => true,
            _ => return Err(Error::Url(FORM)),
        };
        let authority = uri.authority().ok_or(Error::Url(FORM))?.clone();
        if authority.as_str().contains('@') {
            return Err(Error::Url("credentials belong in the target's description"));
        }
        if authority.port_u16().is_none() && authority.as_str() != authority.host() {
            return Err(Error::Url("the port is not a number up to 65535"));
        }
        Ok(Self {
            uri,
            authority,
            secure,
        })
    }
}
