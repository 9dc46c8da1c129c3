//! Which instance a `Host` names.

use std::collections::HashMap;
use std::sync::Arc;

use isogloss_core::{Cause, Credential, CredentialKind, Denial, Event, Secret};

/// Stands for every host that is not mapped by name.
const ANY_HOST: &str = "*";

/// A host's name behind a thin pointer, since an idle connection may hold one.
pub(crate) type Host = Arc<String>;

/// A host as clients send it, by which hosts are compared: in lower case, with each international
/// label in its `xn--` form. A port stays.
///
/// ```
/// let host = isogloss_cozy::canonical_host("BÜCHER.example:8080");
/// assert_eq!(host, "xn--bcher-kva.example:8080");
/// ```
pub fn canonical_host(host: &str) -> String {
    // Encoding takes quadratic time, and no host is this long.
    if host.is_ascii() || host.len() > Event::MAX_NAME_BYTES {
        return host.to_ascii_lowercase();
    }
    let (name, port) = host.split_at(host.rfind(':').unwrap_or(host.len()));
    let labels =
        name.split('.')
            .map(str::to_lowercase)
            .map(|label| match punycode::encode(&label) {
                Ok(encoded) if !label.is_ascii() => format!("xn--{encoded}"),
                _ => label,
            });
    labels.collect::<Vec<_>>().join(".") + port
}

/// Tenants by [canonical](canonical_host) host. While it is empty, each host is its own tenant.
#[derive(Debug, Clone, Default)]
pub(crate) struct Hosts(HashMap<String, (Host, String)>);

impl Hosts {
    pub(crate) fn insert(&mut self, host: &str, tenant: String) {
        let host = canonical_host(host);
        self.0.insert(host.clone(), (host.into(), tenant));
    }

    /// A request's host, if it is served. Connections share the name of a mapped one.
    pub(crate) fn served(&self, host: Option<&str>) -> Result<Host, Denial> {
        let host = canonical_host(host.unwrap_or_default());
        if let Some((mapped, _)) = self.0.get(&host) {
            return Ok(Arc::clone(mapped));
        }
        let takes_any = self.0.is_empty() || self.0.contains_key(ANY_HOST);
        match takes_any && (1..=Event::MAX_NAME_BYTES).contains(&host.len()) {
            true => Ok(host.into()),
            false => Err(Denial::new(
                Cause::Host,
                format!("the host `{host:.100}` is not served"),
            )),
        }
    }

    /// The tenant of a host that is served.
    pub(crate) fn tenant<'a>(&'a self, host: &'a str) -> &'a str {
        let mapped = self.0.get(host).or_else(|| self.0.get(ANY_HOST));
        mapped.map_or(host, |(_, tenant)| tenant)
    }

    /// The tenant of an instance that is known by its own name, and not just through `*`.
    pub(crate) fn tenant_of(&self, domain: &str) -> Option<String> {
        let host = canonical_host(domain);
        match self.0.get(&host).filter(|_| host != ANY_HOST) {
            Some((_, tenant)) => Some(tenant.clone()),
            None => self.0.is_empty().then_some(host),
        }
    }

    /// Whether `domain` is `host`, or another name of the same instance.
    pub(crate) fn is_alias(&self, domain: &str, host: &str) -> bool {
        let domain = canonical_host(domain);
        let mapped = self.0.get(domain.as_str());
        domain == host || mapped.is_some_and(|(_, tenant)| tenant == self.tenant(host))
    }

    pub(crate) fn credential(&self, host: &str, token: Secret) -> Credential {
        Credential::new(CredentialKind::Token, token)
            .with_host(host)
            .with_tenant(self.tenant(host))
    }
}
