//! Reading credentials and provenance from a request.

use std::borrow::Cow;
use std::net::{IpAddr, Ipv4Addr};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::{self, AsHeaderName};

/// Who is at the other end. The listener puts one in each request's extensions.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Client {
    address: IpAddr,
    secure: bool,
    public_key: Option<[u8; 32]>,
}

impl Client {
    /// A client at `address`, without TLS.
    pub fn new(address: IpAddr) -> Self {
        Self {
            address: address.to_canonical(),
            secure: false,
            public_key: None,
        }
    }

    /// Says whether the client speaks TLS, to us or to a trusted proxy.
    pub fn with_secure(mut self, secure: bool) -> Self {
        self.secure = secure;
        self
    }

    /// Adds the Ed25519 key that the client has proved to hold.
    pub fn with_public_key(mut self, key: [u8; 32]) -> Self {
        self.public_key = Some(key);
        self
    }

    /// The address; `0.0.0.0` when it is not known.
    pub fn address(&self) -> IpAddr {
        self.address
    }

    /// The address to key a limit by: an IPv6 client holds its whole /64.
    pub fn network(&self) -> IpAddr {
        match self.address {
            IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
            address => address,
        }
    }

    /// Whether the client speaks TLS.
    pub fn is_secure(&self) -> bool {
        self.secure
    }

    /// The Ed25519 key of the client's certificate.
    pub fn public_key(&self) -> Option<[u8; 32]> {
        self.public_key
    }
}

/// What dialects read from a request.
pub trait RequestExt: sealed::Sealed {
    /// Who sent it.
    fn client(&self) -> Client;

    /// A header's first value, if that is UTF-8.
    fn header(&self, name: impl AsHeaderName) -> Option<&str>;

    /// The host and port that were asked for.
    fn host(&self) -> Option<&str>;

    /// The first query parameter of this name, form-decoded.
    fn query(&self, name: &str) -> Option<Cow<'_, str>>;

    /// The first cookie of this name, from any `Cookie` header.
    fn cookie(&self, name: &str) -> Option<&str> {
        (self.cookies()).find_map(|(key, value)| (key == name).then_some(value))
    }

    /// The names and values of all cookies that are UTF-8, in order.
    fn cookies(&self) -> impl Iterator<Item = (&str, &str)>;

    /// The token of `Authorization: Bearer`.
    fn bearer(&self) -> Option<&str> {
        authorization(self.header(header::AUTHORIZATION)?, "Bearer")
    }

    /// The user name and password of `Authorization: Basic`.
    fn basic_auth(&self) -> Option<(String, String)> {
        let encoded = authorization(self.header(header::AUTHORIZATION)?, "Basic")?;
        let decoded = String::from_utf8(STANDARD.decode(encoded).ok()?).ok()?;
        let (user, password) = decoded.split_once(':')?;
        Some((user.to_owned(), password.to_owned()))
    }

    /// Whether `url`, an `Origin` or a `Referer`, names this request's host and port. Case and
    /// scheme are ignored, and so is a port that is the scheme's default.
    fn is_own_origin(&self, url: &str) -> bool {
        let (Some(host), Some((scheme, rest))) = (self.host(), url.split_once("://")) else {
            return false;
        };
        let authority = rest.split(['/', '?', '#']).next().unwrap_or(rest);
        let is_secure = matches!(&*scheme.to_ascii_lowercase(), "https" | "wss");
        let default_port = if is_secure { ":443" } else { ":80" };
        let [host, authority] =
            [host, authority].map(|name| name.strip_suffix(default_port).unwrap_or(name));
        host.eq_ignore_ascii_case(authority)
    }

    /// Whether there is an `Origin` and it is not this request's own. `null` is foreign.
    fn is_cross_origin(&self) -> bool;
}

impl<B> RequestExt for http::Request<B> {
    fn client(&self) -> Client {
        let unknown = || Client::new(Ipv4Addr::UNSPECIFIED.into());
        self.extensions().get().copied().unwrap_or_else(unknown)
    }

    fn header(&self, name: impl AsHeaderName) -> Option<&str> {
        str::from_utf8(self.headers().get(name)?.as_bytes()).ok()
    }

    fn host(&self) -> Option<&str> {
        let from_uri = || Some(self.uri().authority()?.as_str());
        self.header(header::HOST).or_else(from_uri)
    }

    fn query(&self, name: &str) -> Option<Cow<'_, str>> {
        let mut pairs = form_urlencoded::parse(self.uri().query()?.as_bytes());
        pairs.find_map(|(key, value)| (key == name).then_some(value))
    }

    fn cookies(&self) -> impl Iterator<Item = (&str, &str)> {
        // Split as bytes: another site's cookie on the same host need not be UTF-8.
        let headers = self.headers().get_all(header::COOKIE).iter();
        headers
            .flat_map(|header| header.as_bytes().split(|&byte| byte == b';'))
            .filter_map(|pair| str::from_utf8(pair).ok()?.split_once('='))
            .map(|(name, value)| {
                let value = value.trim();
                let unquoted = value.strip_prefix('"').and_then(|v| v.strip_suffix('"'));
                (name.trim(), unquoted.unwrap_or(value))
            })
    }

    fn is_cross_origin(&self) -> bool {
        let mut origins = self.headers().get_all(header::ORIGIN).iter();
        origins.any(|origin| !origin.to_str().is_ok_and(|url| self.is_own_origin(url)))
    }
}

fn authorization<'a>(header: &'a str, scheme: &str) -> Option<&'a str> {
    let (given, value) = header.split_once(' ')?;
    given.eq_ignore_ascii_case(scheme).then_some(value.trim())
}

mod sealed {
    pub trait Sealed {}
    impl<B> Sealed for http::Request<B> {}
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(headers: &[(&str, &[u8])]) -> http::Request<()> {
        let start = http::Request::get("/?a=1&token=x%2By+z").header("host", "App.example:443");
        let add = |request: http::request::Builder, &(k, v): &(&str, &[u8])| request.header(k, v);
        headers.iter().fold(start, add).body(()).unwrap()
    }

    #[test]
    fn finds_a_cookie_among_odd_neighbours() {
        let request = request(&[("cookie", b"a=\xff; xid=0"), ("cookie", b"flag;id=\"a=b\"")]);
        assert_eq!(request.cookie("id"), Some("a=b"));
        assert_eq!(request.query("token").unwrap(), "x+y z");
    }

    #[test]
    fn a_password_may_hold_colons() {
        let request = request(&[("authorization", b"basic dTpwOnE=")]);
        assert_eq!(request.basic_auth(), Some(("u".into(), "p:q".into())));
        assert_eq!(request.bearer(), None);
    }

    #[test]
    fn tells_own_origins_from_foreign_ones() {
        let is_foreign = |origin: &[u8]| request(&[("origin", origin)]).is_cross_origin();
        assert!(!request(&[]).is_cross_origin());
        assert!(!is_foreign(b"https://app.example"));
        assert!(!is_foreign(b"http://app.example:443"));
        assert!(is_foreign(b"http://app.example"));
        assert!(is_foreign(b"https://app.example.org"));
        assert!(is_foreign(b"null"));
        assert!(is_foreign(b"\xff"));
    }
}
