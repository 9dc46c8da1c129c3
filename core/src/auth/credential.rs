//! What a client presents.

use compact_str::CompactString;

use super::Secret;

/// A secret from a client, with what is known of where it was presented.
#[derive(Debug, Clone)]
pub struct Credential {
    kind: CredentialKind,
    secret: Secret,
    name: Option<CompactString>,
    host: Option<CompactString>,
    tenant: Option<CompactString>,
    cookies: Vec<(CompactString, Secret)>,
}

/// How a secret was presented.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, serde::Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum CredentialKind {
    /// A token or key, in a header, the query or a message.
    Token,
    /// The value of the dialect's session cookie.
    Cookie,
    /// A password.
    Password,
}

impl Credential {
    /// A credential with nothing but its secret.
    pub fn new(kind: CredentialKind, secret: impl Into<Secret>) -> Self {
        Self {
            kind,
            secret: secret.into(),
            name: None,
            host: None,
            tenant: None,
            cookies: Vec::new(),
        }
    }

    /// Adds who the client claims to be.
    pub fn with_name(mut self, name: impl AsRef<str>) -> Self {
        self.name = Some(name.as_ref().into());
        self
    }

    /// Adds the `Host` that the client asked for.
    pub fn with_host(mut self, host: impl AsRef<str>) -> Self {
        self.host = Some(host.as_ref().into());
        self
    }

    /// Adds the tenant that the connection belongs to. A principal of another is then refused.
    pub fn with_tenant(mut self, tenant: impl AsRef<str>) -> Self {
        self.tenant = Some(tenant.as_ref().into());
        self
    }

    /// Adds a cookie that came with the secret, and that it may be valid only with.
    pub fn with_cookie(mut self, name: impl AsRef<str>, value: impl Into<Secret>) -> Self {
        self.cookies.reserve_exact(1);
        self.cookies.push((name.as_ref().into(), value.into()));
        self
    }

    /// How the secret was presented.
    pub fn kind(&self) -> CredentialKind {
        self.kind
    }

    /// The secret.
    pub fn secret(&self) -> &Secret {
        &self.secret
    }

    /// Who the client claims to be.
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    /// The `Host` that the client asked for.
    pub fn host(&self) -> Option<&str> {
        self.host.as_deref()
    }

    /// The tenant that the connection belongs to, where that is known before authentication.
    pub fn tenant(&self) -> Option<&str> {
        self.tenant.as_deref()
    }

    /// The names and values of the cookies that came with it. A cached verdict must depend on them.
    pub fn cookies(&self) -> impl Iterator<Item = (&str, &Secret)> {
        (self.cookies.iter()).map(|(name, value)| (name.as_str(), value))
    }
}
