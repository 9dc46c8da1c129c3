//! Which instance a `Host` names.

use std::collections::HashMap;
use std::sync::Arc;

use isogloss_core::http::{Request, RequestExt};
use isogloss_core::{Credential, CredentialKind, Event, Secret};

/// Stands for every host that is not mapped by name.
const ANY_HOST: &str = "*";

/// A host's name behind a thin pointer, since an idle connection may hold one.
pub(crate) type Host = Arc<String>;

/// Tenants by lower-case host. While it is empty, each host is its own tenant.
#[derive(Debug, Clone, Default)]
pub(crate) struct Hosts(HashMap<String, (Host, String)>);

impl Hosts {
    pub(crate) fn insert(&mut self, host: &str, tenant: String) {
        let host = host.to_ascii_lowercase();
        self.0.insert(host.clone(), (host.into(), tenant));
    }

    /// The request's host, if it is served. Connections share the name of a mapped one.
    pub(crate) fn served(&self, request: &Request) -> Option<Host> {
        let host = request.host()?.to_ascii_lowercase();
        if let Some((mapped, _)) = self.0.get(&host) {
            return Some(Arc::clone(mapped));
        }
        let takes_any = self.0.is_empty() || self.0.contains_key(ANY_HOST);
        (takes_any && (1..=Event::MAX_NAME_BYTES).contains(&host.len())).then(|| host.into())
    }

    /// The tenant of a host that is served.
    pub(crate) fn tenant<'a>(&'a self, host: &'a str) -> &'a str {
        let mapped = self.0.get(host).or_else(|| self.0.get(ANY_HOST));
        mapped.map_or(host, |(_, tenant)| tenant)
    }

    /// Whether `domain` is `host`, or another name of the same instance.
    pub(crate) fn is_alias(&self, domain: &str, host: &str) -> bool {
        let domain = domain.to_ascii_lowercase();
        let mapped = self.0.get(domain.as_str());
        domain == host || mapped.is_some_and(|(_, tenant)| tenant == self.tenant(host))
    }

    pub(crate) fn credential(&self, host: &str, token: Secret) -> Credential {
        Credential::new(CredentialKind::Token, token)
            .with_host(host)
            .with_tenant(self.tenant(host))
    }
}
