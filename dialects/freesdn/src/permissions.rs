//! Who may subscribe to what.

use std::collections::HashMap;

use isogloss_core::Principal;

const MAX_PATTERN_CHARS: usize = 200;

const SUPER_ADMIN: &str = "super_admin";

/// Families of events that no permission opens.
const FOR_SUPER_ADMINS: [&str; 2] = ["admin", "system"];

const FAMILIES: [(&str, &str); 13] = [
    ("alert", "alert:read"),
    ("audit", "audit:read"),
    ("camera", "device:read"),
    ("controller", "controller:read"),
    ("device", "device:read"),
    ("discovery", "device:read"),
    ("nvr", "device:read"),
    ("pbx", "device:read"),
    ("security", "audit:read"),
    ("settings", "settings:read"),
    ("sla", "analytics:read"),
    ("user", "user:read"),
    ("vpn", "vpn:read"),
];

/// Each role's permissions are the first few of these.
const ROLE_PERMISSIONS: [&str; 8] = [
    "device:read",
    "alert:read",
    "analytics:read",
    "audit:read",
    "controller:read",
    "vpn:read",
    "settings:read",
    "user:read",
];

/// The permission that each family of events needs. A family is the name before the first dot.
#[derive(Debug, Clone)]
pub(crate) struct PermissionMap(HashMap<String, String>);

impl PermissionMap {
    pub(crate) fn insert(&mut self, family: String, permission: String) {
        self.0.insert(family, permission);
    }

    pub(crate) fn allows(&self, principal: &Principal, pattern: &str) -> bool {
        if pattern.chars().count() > MAX_PATTERN_CHARS {
            return false;
        }
        let is_super_admin = principal.role() == Some(SUPER_ADMIN);
        match pattern
            .strip_prefix("*.")
            .unwrap_or(pattern)
            .split_once('.')
        {
            Some((family, _)) if FOR_SUPER_ADMINS.contains(&family) => is_super_admin,
            Some((family, _)) => {
                (self.0.get(family)).is_some_and(|needed| holds(principal, needed))
            }
            None => pattern == "*" && is_super_admin,
        }
    }
}

impl Default for PermissionMap {
    fn default() -> Self {
        Self(HashMap::from(FAMILIES.map(|(k, v)| (k.into(), v.into()))))
    }
}

/// Whether the user sees only the sites that they are granted.
pub(crate) fn is_site_limited(principal: &Principal) -> bool {
    principal.sites().next().is_some()
        && !matches!(principal.role(), Some(SUPER_ADMIN | "org_admin"))
}

fn holds(principal: &Principal, needed: &str) -> bool {
    let of_role = match principal.role().unwrap_or("viewer") {
        SUPER_ADMIN => &["*"][..],
        "admin" | "org_admin" | "site_admin" => &ROLE_PERMISSIONS[..],
        "operator" | "viewer" => &ROLE_PERMISSIONS[..6],
        "guest" => &ROLE_PERMISSIONS[..1],
        _ => &[],
    };
    let resource = needed.split(':').next();
    let mut held = principal.permissions().chain(of_role.iter().copied());
    held.any(|held| held == needed || held == "*" || held.strip_suffix(":*") == resource)
}
