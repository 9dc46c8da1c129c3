//! Finding the client behind trusted proxies.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use http::HeaderMap;
use ipnet::IpNet;
use isogloss_core::http::Client;

/// An address or a block of them, parsed from `10.0.0.1`, `10.0.0.0/8` or `fd00::/8`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Network(IpNet);

/// Text that is no [`Network`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("expected an IP address, or a block such as 10.0.0.0/8")]
#[non_exhaustive]
pub struct NetworkError;

impl Network {
    /// Whether `address` is in the block.
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&address)
    }
}

impl FromStr for Network {
    type Err = NetworkError;

    fn from_str(text: &str) -> Result<Self, NetworkError> {
        let single = |_| text.parse::<IpAddr>().map(IpNet::from);
        text.parse()
            .or_else(single)
            .map(Self)
            .map_err(|_| NetworkError)
    }
}

pub(crate) fn is_trusted(address: IpAddr, proxies: &[Network]) -> bool {
    proxies.iter().any(|network| network.contains(address))
}

/// The nearest hop that is not a trusted proxy. Hops beyond it are that client's own claims.
pub(crate) fn client_behind(direct: Client, headers: &HeaderMap, proxies: &[Network]) -> Client {
    if !is_trusted(direct.address(), proxies) {
        return direct;
    }
    let mut address = direct.address();
    for hop in items(headers, "x-forwarded-for").rev().map_while(parse_hop) {
        address = hop.to_canonical();
        if !is_trusted(address, proxies) {
            break;
        }
    }
    let scheme = items(headers, "x-forwarded-proto").next();
    if scheme.is_none() && address == direct.address() {
        return direct;
    }
    let is_secure = |scheme: &[u8]| matches!(&*scheme.to_ascii_lowercase(), b"https" | b"wss");
    // The certificate, if any, was the proxy's and is left behind.
    Client::new(address).with_secure(scheme.map_or(direct.is_secure(), is_secure))
}

fn items<'a>(
    headers: &'a HeaderMap,
    name: &'static str,
) -> impl DoubleEndedIterator<Item = &'a [u8]> {
    let lists = headers.get_all(name).into_iter();
    lists
        .flat_map(|list| list.as_bytes().split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii)
}

fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = str::from_utf8(hop).ok()?;
    let with_port = || hop.parse().ok().map(|address: SocketAddr| address.ip());
    hop.trim_matches(['[', ']']).parse().ok().or_else(with_port)
}
