//! An authenticated identity.

use std::sync::Arc;
use std::time::SystemTime;

use compact_str::CompactString;

/// A user within a tenant, and what they may do. Cloning is cheap.
///
/// The core reads the tenant, user, times, session and token version. The rest means what a
/// dialect says.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Principal(Arc<Identity>);

#[derive(Debug, Clone, Default, PartialEq, Eq)]
struct Identity {
    tenant: CompactString,
    user: CompactString,
    permissions: Box<[CompactString]>,
    issued_at: Option<SystemTime>,
    expires_at: Option<SystemTime>,
    settled: bool,
    /// Boxed, so that a connection that uses none of these does not pay for them.
    details: Option<Box<Details>>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
struct Details {
    role: Option<CompactString>,
    sites: Box<[CompactString]>,
    /// Every name of the login, the current one last.
    sessions: Box<[CompactString]>,
    token_version: Option<u64>,
}

impl Principal {
    /// A user with no role or permissions. With an empty tenant, no event reaches them.
    pub fn new(tenant: impl AsRef<str>, user: impl AsRef<str>) -> Self {
        Self(Arc::new(Identity {
            tenant: tenant.as_ref().into(),
            user: user.as_ref().into(),
            ..Identity::default()
        }))
    }

    /// No one in particular: the user is empty, and no per-user cap or audience applies.
    pub fn anonymous(tenant: impl AsRef<str>) -> Self {
        Self::new(tenant, "")
    }

    /// Sets the role.
    pub fn with_role(mut self, role: impl AsRef<str>) -> Self {
        self.details().role = Some(role.as_ref().into());
        self
    }

    /// Sets the permissions, or the rules of a scope.
    pub fn with_permissions(mut self, names: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.identity().permissions = compact(names);
        self
    }

    /// Sets the sites that the user is granted.
    pub fn with_sites(mut self, sites: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.details().sites = compact(sites);
        self
    }

    /// Names the login or key that was used, so that its connections can be found. Not a secret.
    /// A name that this one replaces can still be [revoked](crate::Revocation::with_session).
    pub fn with_session(mut self, session: impl AsRef<str>) -> Self {
        let earlier = self.sessions().filter(|name| *name != session.as_ref());
        self.details().sessions = compact(earlier.chain([session.as_ref()]));
        self
    }

    /// Sets the credential's version, which is refused if it is below the user's current one.
    pub fn with_token_version(mut self, version: u64) -> Self {
        self.details().token_version = Some(version);
        self
    }

    /// Says when the credential was issued. Without this, a revocation closes the user's
    /// connections but does not keep them out. A time over a minute ahead is refused.
    pub fn with_issued_at(mut self, time: SystemTime) -> Self {
        self.identity().issued_at = Some(time);
        self
    }

    /// Sets when the connection is closed as expired.
    pub fn with_expires_at(mut self, time: SystemTime) -> Self {
        self.identity().expires_at = Some(time);
        self
    }

    /// Says that asking again could tell nothing new, as with a signed token. The connection is
    /// then not revalidated, and does not keep the credential.
    pub fn settled(mut self) -> Self {
        self.identity().settled = true;
        self
    }

    /// The tenant.
    pub fn tenant(&self) -> &str {
        &self.0.tenant
    }

    /// The user's id; empty when anonymous.
    pub fn user(&self) -> &str {
        &self.0.user
    }

    /// The role.
    pub fn role(&self) -> Option<&str> {
        self.0.details.as_ref()?.role.as_deref()
    }

    /// The permissions.
    pub fn permissions(&self) -> impl Iterator<Item = &str> + Clone {
        self.0.permissions.iter().map(CompactString::as_str)
    }

    /// The granted sites.
    pub fn sites(&self) -> impl Iterator<Item = &str> + Clone {
        let sites = self.0.details.iter().flat_map(|details| &details.sites);
        sites.map(CompactString::as_str)
    }

    /// The login or key that was used.
    pub fn session(&self) -> Option<&str> {
        self.sessions().last()
    }

    /// The credential's version.
    pub fn token_version(&self) -> Option<u64> {
        self.0.details.as_ref()?.token_version
    }

    /// When the credential was issued.
    pub fn issued_at(&self) -> Option<SystemTime> {
        self.0.issued_at
    }

    /// When the connection is closed as expired.
    pub fn expires_at(&self) -> Option<SystemTime> {
        self.0.expires_at
    }

    pub(crate) fn sessions(&self) -> impl Iterator<Item = &str> {
        let names = self.0.details.iter().flat_map(|details| &details.sessions);
        names.map(CompactString::as_str)
    }

    pub(crate) fn is_settled(&self) -> bool {
        self.0.settled
    }

    pub(crate) fn is(&self, tenant: &str, user: &str) -> bool {
        self.tenant() == tenant && self.user() == user
    }

    fn identity(&mut self) -> &mut Identity {
        Arc::make_mut(&mut self.0)
    }

    fn details(&mut self) -> &mut Details {
        self.identity().details.get_or_insert_default()
    }
}

fn compact(names: impl IntoIterator<Item = impl AsRef<str>>) -> Box<[CompactString]> {
    names.into_iter().map(|name| name.as_ref().into()).collect()
}
