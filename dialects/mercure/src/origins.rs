//! The pages that may use the hub from a browser.

use std::net::IpAddr;
use std::str::FromStr;

use isogloss_core::http::{HeaderMap, HeaderValue, Request, RequestExt, header};

/// Pages that may use the hub, parsed from one of these:
///
/// | Text | Pages |
/// |---|---|
/// | `https://app.example` | Those of this scheme, host and port |
/// | `loopback` | Those of `localhost` and of loopback addresses, on any port |
/// | `*` | All, but without cookies |
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Origin(Pages);

/// Text that is no [`Origin`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error(r#"expected an origin with no path, such as "https://app.example", or "loopback" or "*""#)]
#[non_exhaustive]
pub struct OriginError;

#[derive(Debug, Clone, PartialEq, Eq)]
enum Pages {
    Of(Site),
    Loopback,
    All,
}

#[derive(Debug, Clone, PartialEq, Eq)]
struct Site {
    scheme: String,
    host: String,
    /// `None` for the scheme's default.
    port: Option<u16>,
}

pub(crate) struct Origins(pub(crate) Vec<Origin>);

impl Origin {
    /// The pages of `localhost` and of loopback addresses, on any port.
    pub const LOOPBACK: Self = Self(Pages::Loopback);
}

impl FromStr for Origin {
    type Err = OriginError;

    fn from_str(text: &str) -> Result<Self, OriginError> {
        Ok(Self(match (text, Site::split(text)) {
            ("*", _) => Pages::All,
            ("loopback", _) => Pages::Loopback,
            (_, Some((site, "" | "/"))) => Pages::Of(site),
            _ => return Err(OriginError),
        }))
    }
}

impl Origins {
    /// Whether the request comes from a page whose cookies count. A browser adds them to a forged
    /// request too.
    pub(crate) fn vouch_for(&self, request: &Request) -> bool {
        page_of(request).is_some_and(|url| self.list(url))
    }

    /// The CORS headers for any answer to `request`.
    pub(crate) fn headers(&self, request: &Request) -> HeaderMap {
        let mut headers = HeaderMap::new();
        let Some(origin) = request.header(header::ORIGIN) else {
            return headers;
        };
        let fixed = HeaderValue::from_static;
        let allowed = match HeaderValue::from_str(origin) {
            Ok(echo) if self.list(origin) => {
                headers.insert(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, fixed("true"));
                echo
            }
            _ if self.0.contains(&Origin(Pages::All)) => fixed("*"),
            _ => return headers,
        };
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, allowed);
        headers.insert(
            header::ACCESS_CONTROL_EXPOSE_HEADERS,
            fixed("Last-Event-ID"),
        );
        headers.insert(header::VARY, fixed("Origin"));
        headers
    }

    fn list(&self, url: &str) -> bool {
        let Some((site, _)) = Site::split(url) else {
            return false;
        };
        self.0.iter().any(|Origin(pages)| match pages {
            Pages::Of(listed) => *listed == site,
            Pages::Loopback => site.is_loopback(),
            Pages::All => false,
        })
    }
}

/// The `Origin`, or failing that the `Referer` up to its path.
pub(crate) fn page_of(request: &Request) -> Option<&str> {
    if request.headers().contains_key(header::ORIGIN) {
        return request.header(header::ORIGIN);
    }
    let referer = request.header(header::REFERER)?;
    referer.strip_suffix(Site::split(referer)?.1)
}

impl Site {
    /// The site of a URL, and what follows it.
    fn split(url: &str) -> Option<(Self, &str)> {
        let (scheme, rest) = url.split_once("://")?;
        let (authority, rest) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let (host, port) = match authority.rsplit_once(':') {
            Some((host, port)) if !port.ends_with(']') => (host, Some(port.parse().ok()?)),
            _ => (authority, None),
        };
        let is_word = |text: &str, signs: &str| {
            let is_allowed = |it: char| it.is_ascii_alphanumeric() || signs.contains(it);
            !text.is_empty() && text.chars().all(is_allowed)
        };
        let scheme = scheme.to_ascii_lowercase();
        let site = Self {
            port: port.filter(|port| !matches!((&*scheme, port), ("http", 80) | ("https", 443))),
            host: host.to_ascii_lowercase(),
            scheme,
        };
        (is_word(&site.scheme, "+-.") && is_word(host, "-._[:]")).then_some((site, rest))
    }

    fn is_loopback(&self) -> bool {
        let address = self.host.trim_matches(['[', ']']).parse::<IpAddr>();
        self.host.rsplit('.').next() == Some("localhost")
            || address.is_ok_and(|address| address.is_loopback())
    }
}
